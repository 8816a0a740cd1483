/* The kernels of one level of the multigrid hierarchy, on vectors in the order of layout.py.
 *
 * They go through each zone in tiles, with all its species at once. A stencil that several species share is then
 * read from memory once, and what one part of a kernel hands to the next stays in the first-level cache. */

#define TILE 64 /* nodes */

typedef struct {
    int64_t offset, coarse_offset, length; /* of its part of a vector, here and on the next level */
    int64_t packed;                        /* where it starts in a packed vector, or -1 if it does not move */
    const int32_t *parent;                 /* for each slot, that of its aggregate, or -1 */
    Stencil stencil;
} Species;

/* A species in a zone: its number, its first slot there, its place in the order of elimination, and
 * its diagonal entry. */
typedef struct {
    int64_t species, slot, place, diagonal;
} Member;

/* Operations of elimination.py */
typedef struct {
    int64_t count;
    const int32_t (*table)[3];
} Program;

typedef struct {
    int64_t nodes, count, entries;
    double *block;          /* for each entry, a row of nodal values */
    const Member *members;  /* `count` of them: first the `moving` ones, by their stencils */
    int64_t moving;
    Program factor, solve, among_moving, to_still;
} Zone;

typedef struct {
    int64_t count, zone_count;
    const Species *species;
    const Zone *zones;
    const double *factor; /* of each species' stencil */
} Level;

#define TILES(level, z, first, n)                                                                             \
    for (const Zone *z = (level)->zones; z < (level)->zones + (level)->zone_count; z++)                       \
        for (int64_t first = 0, n; (n = z->nodes - first < TILE ? z->nodes - first : TILE) > 0; first += TILE)
#define BETWEEN(z, m, from, to) for (const Member *m = z->members + (from); m < z->members + (to); m++)
#define MEMBERS(z, m) BETWEEN(z, m, 0, z->count)
#define MOVING(z, m) BETWEEN(z, m, 0, z->moving)
#define STILL(z, m) BETWEEN(z, m, z->moving, z->count)
#define ALONG(j) for (int j = 0; j < n; j += SLICE)
#define IN(vector, m) ((vector) + level->species[(m)->species].offset + (m)->slot + first) /* the tile's part */
#define DIAGONAL(z, m) (z->block + (m)->diagonal * z->nodes + first)
#define SCRATCH(r, z) double r[z->count + 1][TILE] __attribute__((aligned(64)))
#define OF(level, p, numbers) (numbers)[p - (level)->species]

/* Set r to a tile of each moving species' product (see `multiply`), times its factor. */
static inline __attribute__((always_inline)) void products(const Level *level, const Zone *z, int64_t first, int64_t n,
                                                           const int exact, const double *x, double (*r)[TILE])
{
    for (const Member *m = z->members, *end = m + z->moving; m < end;) {
        const Stencil *stencil = &level->species[m->species].stencil;
        const double *parts[4];
        int count = 0;
        for (; count < 4 && m + count < end; count++) {
            if (level->species[m[count].species].stencil.start != stencil->start) break;
            parts[count] = x + level->species[m[count].species].offset;
        }
        EACH(known, 5) if (known && known == count) ALONG(j) {
            slice sum[4];
            multiply(stencil, m->slot + first + j, known, exact, parts, sum);
            EACH(s, known) AT(r[m[s].place] + j) = level->factor[m[s].species] * sum[s];
        }
        m += count;
    }
}

/* Follow operations on a tile of blocks, whose right-hand sides are in x. A pivot of zero marks a value that is no
 * unknown, and gives the solution zero. */
static inline void eliminate(const Zone *z, int64_t first, int64_t n, Program program, double (*x)[TILE])
{
#define ROW(e) ((e) < z->entries ? z->block + (e) * z->nodes + first : x[(e) - z->entries])
    for (const int32_t *op = program.table[0]; op < program.table[program.count]; op += 3) {
        double *t = ROW(op[0]);
        const double *a = op[1] < 0 ? t : ROW(op[1]), *b = op[2] < 0 ? t : ROW(op[2]);
        if (op[2] >= 0) ALONG(j) AT(t + j) -= AT(a + j) * AT(b + j);
        else if (op[1] >= 0) ALONG(j) AT(t + j) *= AT(a + j);
        else for (int j = 0; j < n; j++) t[j] = (t[j] != 0) / (t[j] + (t[j] == 0));
    }
}

/* Turn the blocks into the factors of B. */
void factorise(const Level *level)
{
    TILES(level, z, first, n) {
        MEMBERS(z, m) {
            const Stencil *stencil = &level->species[m->species].stencil;
            const double *own = stencil->diagonal + m->slot + first, *more = stencil->surplus + m->slot + first;
            ALONG(j) {
                volatile slice term = level->factor[m->species] * (AT(own + j) + AT(more + j)); /* not fused */
                AT(DIAGONAL(z, m) + j) += term;
            }
        }
        eliminate(z, first, n, z->factor, 0);
    }
}

/* Add a multiple of x to the diagonal of the blocks. */
void add_diagonal(const Level *level, const double *x, double factor)
{
    TILES(level, z, first, n) MEMBERS(z, m) ALONG(j) AT(DIAGONAL(z, m) + j) += factor * AT(IN(x, m) + j);
}

/* u = B^-1 u, for the `whole` vector or for its moving species */
void relax(const Level *level, int64_t whole, double *u)
{
    TILES(level, z, first, n) {
        SCRATCH(r, z);
        BETWEEN(z, m, 0, whole ? z->count : z->moving) ALONG(j) AT(r[m->place] + j) = AT(IN(u, m) + j);
        eliminate(z, first, n, whole ? z->solve : z->among_moving, r);
        BETWEEN(z, m, 0, whole ? z->count : z->moving) ALONG(j) AT(IN(u, m) + j) = AT(r[m->place] + j);
    }
}

/* u = x - B^-1 N x */
void relax_product(const Level *level, const double *x, double *u)
{
    TILES(level, z, first, n) {
        SCRATCH(r, z);
        products(level, z, first, n, 0, x, r);
        eliminate(z, first, n, z->among_moving, r);
        MOVING(z, m) ALONG(j) AT(IN(u, m) + j) = AT(IN(x, m) + j) - AT(r[m->place] + j);
    }
}

/* Given a tile r of a change in the moving species, add to `out` the change that this brings about in the others. */
static inline void follow(const Level *level, const Zone *z, int64_t first, int64_t n, double (*r)[TILE], double *out)
{
    STILL(z, m) ALONG(j) AT(r[m->place] + j) = (slice){0};
    eliminate(z, first, n, z->to_still, r);
    STILL(z, m) ALONG(j) AT(IN(out, m) + j) += AT(r[m->place] + j);
}

/* x = u + B^-1 N x, where later tiles see the new values of earlier ones, as in Gauss and Seidel's method. The result
 * also goes to u, or times each species' `scale` to a `packed` vector if there is one. */
void sweep(const Level *level, int64_t whole, double *x, double *u, const double *scale, double *packed)
{
    TILES(level, z, first, n) {
        SCRATCH(r, z);
        products(level, z, first, n, 0, x, r);
        eliminate(z, first, n, z->among_moving, r);
        MOVING(z, m) {
            const double *own = r[m->place], *base = IN(u, m), factor = packed ? scale[m->species] : 1;
            double *next = IN(x, m), *out = packed ? packed + level->species[m->species].packed + m->slot + first : IN(u, m);
            ALONG(j) AT(out + j) = factor * (AT(next + j) = AT(base + j) + AT(own + j));
        }
        if (whole) follow(level, z, first, n, r, u);
    }
}

/* out += x for the moving species, and what follows for the others */
void complete(const Level *level, const double *x, double *out)
{
    TILES(level, z, first, n) {
        SCRATCH(r, z);
        MOVING(z, m) ALONG(j) AT(IN(out, m) + j) += AT(r[m->place] + j) = AT(IN(x, m) + j);
        follow(level, z, first, n, r, out);
    }
}

/* out -= K c */
void diffuse(const Level *level, const double *c, double *out)
{
    TILES(level, z, first, n) {
        SCRATCH(r, z);
        products(level, z, first, n, 1, c, r);
        MOVING(z, m) ALONG(j) AT(IN(out, m) + j) += AT(r[m->place] + j);
    }
}

void residual(const Level *level, const double *c, const double *base, const double *mass, double factor,
              const double *f, double *out)
{
    for (const Species *p = level->species; p < level->species + level->count; p++)
        for (int64_t i = p->offset; i < p->offset + p->length; i += SLICE)
            AT(out + i) = factor * AT(mass + i) * (AT(c + i) - AT(base + i)) - AT(f + i);
}

/* Add N x to the parents in `coarse`. */
void descend(const Level *level, const double *x, double *coarse)
{
    TILES(level, z, first, n) {
        SCRATCH(r, z);
        products(level, z, first, n, 0, x, r);
        MOVING(z, m) if (level->factor[m->species]) {
            const int32_t *parent = level->species[m->species].parent + m->slot + first;
            double *sums = coarse + level->species[m->species].coarse_offset;
            /* Neighbours often have the same parent, and a stride keeps them from waiting for each other. */
            ROWS(lane) ALONG(j) if (parent[j + lane] >= 0) sums[parent[j + lane]] += r[m->place][j + lane];
        }
    }
}

/* out = x + the parents' values in `coarse`. Only N will read it, so immobile species are left out. */
void ascend(const Level *level, const double *x, const double *coarse, double *restrict out)
{
    for (const Species *p = level->species; p < level->species + level->count; p++)
        for (int64_t i = 0; i < p->length && OF(level, p, level->factor); i++) {
            const int32_t parent = p->parent[i];
            out[p->offset + i] = x[p->offset + i] + (parent < 0 ? 0 : coarse[p->coarse_offset + parent]);
        }
}

#define PACKED(level, p, i)                                                                                   \
    for (const Species *p = level->species; p < level->species + level->count; p++)                           \
        for (int64_t i = 0; i < p->length && p->packed >= 0; i += SLICE)

void pack(const Level *level, const double *x, const double *scale, double *packed)
{
    PACKED(level, p, i) AT(packed + p->packed + i) = OF(level, p, scale) * AT(x + p->offset + i);
}

void unpack(const Level *level, const double *packed, const double *scale, double *x)
{
    PACKED(level, p, i) AT(x + p->offset + i) = OF(level, p, scale) * AT(packed + p->packed + i);
}

/* The largest magnitude of x, less `base` unless that is NULL, for each species. NaN counts as infinite. */
void largest(const Level *level, const double *x, const double *base, double *out)
{
    for (const Species *p = level->species; p < level->species + level->count; p++) {
        int64_t top = 0, bits; /* magnitudes are ordered as their bits are */
        for (int64_t i = p->offset; i < p->offset + p->length; i++) {
            const double magnitude = fabs(base ? x[i] - base[i] : x[i]);
            memcpy(&bits, &magnitude, 8);
            top = bits > top ? bits : top;
        }
        memcpy(&OF(level, p, out), &top, 8);
        if (isnan(OF(level, p, out))) OF(level, p, out) = INFINITY;
    }
}

/* Sum each of `rows` rows of nodal values over the aggregates. */
void sum_rows(int64_t rows, int64_t nodes, const int32_t *parent, const double *fine, int64_t stride,
              double *restrict coarse, int64_t coarse_stride)
{
    for (int64_t row = 0; row < rows; row++, fine += stride, coarse += coarse_stride)
        for (int64_t i = 0; i < nodes; i++) if (parent[i] >= 0) coarse[parent[i]] += fine[i];
}
