/* The kernels of one level of the multigrid hierarchy, on vectors in the order of layout.py.
 *
 * They go through each zone in tiles, with all its species at once. A stencil that several species share is then
 * read from memory once, and what one part of a kernel hands to the next stays in the first-level cache. */

typedef struct {
    int64_t packed;        /* where it starts in a packed vector, or -1 if it does not move */
    const int32_t *parent; /* for each slot, that of its aggregate, or -1, which is a spare one */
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
    const int32_t *parent;  /* for each node, the place of its aggregate in the same zone, or -1 */
    int64_t own;            /* nodes, without the padding */
    int64_t moving;
    Program factor, solve, among_moving, to_still;
} Zone;

/* Values that are added to some entries of the blocks, times a factor. */
typedef struct Addition {
    int64_t count;
    double *const *entries;
    const double *values, *factor;
    const struct Addition *next;
} Addition;

typedef struct Level {
    const Layout *layout;
    int64_t zone_count;
    const Species *species;
    const Zone *zones;
    const double *factor; /* of each species' stencil */
    double *u, *x;
    const Addition *additions;
    int64_t cleared_count;
    double *const *cleared; /* the entries in the rows and columns of Dirichlet values */
    const struct Level *coarse;
} Level;

#define ZONES(level, z) for (const Zone *z = (level)->zones; z < (level)->zones + (level)->zone_count; z++)
#define WIDTH(z, first) (z->nodes - first < TILE ? z->nodes - first : TILE)
#define TILES(level, z, first, n) ZONES(level, z) for (int64_t first = 0, n; (n = WIDTH(z, first)) > 0; first += TILE)
#define TILES_BACKWARD(level, z, first, n)                                                                    \
    for (const Zone *z = (level)->zones + (level)->zone_count; z-- > (level)->zones;)                         \
        for (int64_t first = (z->nodes + TILE - 1) / TILE * TILE, n; first -= TILE, n = WIDTH(z, first), first >= 0;)
#define BETWEEN(z, m, from, to) for (const Member *m = z->members + (from); m < z->members + (to); m++)
#define MEMBERS(z, m) BETWEEN(z, m, 0, z->count)
#define MOVING(z, m) BETWEEN(z, m, 0, z->moving)
#define STILL(z, m) BETWEEN(z, m, z->moving, z->count)
#define ALONG(j) for (int j = 0; j < n; j += SLICE)
#define IN(vector, m) ((vector) + level->layout->start[(m)->species] + (m)->slot + first) /* the tile's part */
#define PACKED(vector, m) ((vector) + level->species[(m)->species].packed + (m)->slot + first)
#define DIAGONAL(z, m) (z->block + (m)->diagonal * z->nodes + first)
#define SCRATCH(r, z) double r[z->count + 1][TILE] __attribute__((aligned(64)))

/* Set r to a tile of each moving species' product (see `multiply`), times its factor. */
static void products(const Level *level, const Zone *z, int64_t first, int64_t n, Terms terms, const double *x,
                     double (*restrict r)[TILE])
{
    for (const Member *m = z->members, *end = m + z->moving; m < end;) {
        const Stencil stencil = level->species[m->species].stencil;
        const double *parts[4];
        double factor[4], *out[4];
        int count = 0;
        for (; count < 4 && m + count < end; count++) {
            const int64_t s = m[count].species;
            if (level->species[s].stencil.start != stencil.start) break;
            parts[count] = x + level->layout->start[s], factor[count] = level->factor[s], out[count] = r[m[count].place];
        }
        const int64_t slot = m->slot + first;
        EACH(exact, 2) EACH(known, 5) if (exact == (terms == EXACT) && known && known == count) ALONG(j) {
            slice sum[4];
            multiply(&stencil, slot + j, known, exact, terms, parts, sum);
            EACH(s, known) AT(out[s] + j) = factor[s] * sum[s];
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

static void clear_held(const Level *level)
{
    for (int64_t k = 0; k < level->cleared_count; k++) *level->cleared[k] = 0;
}

/* Finish the blocks with the level's additions, and with a multiple of the `mass` unless that is NULL. */
static void finish_blocks(const Level *level, const double *mass, double factor)
{
    if (mass) TILES(level, z, first, n) MEMBERS(z, m) ALONG(j) AT(DIAGONAL(z, m) + j) += factor * AT(IN(mass, m) + j);
    for (const Addition *a = level->additions; a; a = a->next)
        for (int64_t k = 0; k < a->count; k++) *a->entries[k] += *a->factor * a->values[k];
    clear_held(level);
}

static void zero_blocks(const Level *level)
{
    ZONES(level, z) memset(z->block, 0, z->entries * z->nodes * sizeof(double));
}

/* Give each aggregate the sum of its nodes' blocks. */
static void restrict_blocks(const Level *level)
{
    const Zone *coarse = level->coarse->zones;
    zero_blocks(level->coarse);
    ZONES(level, z) {
        const Zone fine = *z;
        double *restrict sums = coarse->block;
        for (int64_t i = 0, stride = coarse->nodes; i < fine.own; i++) if (fine.parent[i] >= 0)
            for (int64_t e = 0; e < fine.entries; e++) sums[e * stride + fine.parent[i]] += fine.block[e * fine.nodes + i];
        coarse++;
    }
}

/* Turn the blocks into the factors of B. */
static void factorise(const Level *level)
{
    TILES(level, z, first, n) {
        MEMBERS(z, m) {
            const Stencil *stencil = &level->species[m->species].stencil;
            const double *own = stencil->diagonal + m->slot + first, *more = stencil->surplus + m->slot + first;
            ALONG(j) AT(DIAGONAL(z, m) + j) += level->factor[m->species] * (AT(own + j) + AT(more + j));
        }
        eliminate(z, first, n, z->factor, 0);
    }
    clear_held(level);
}

/* Set a tile of x to B^-1 (u + N x), for the `whole` of it or for its moving species. */
static inline void smooth(const Level *level, const Zone *z, int64_t first, int64_t n, Terms terms, int whole)
{
    const double *u = level->u;
    double *x = level->x;
    SCRATCH(r, z);
    products(level, z, first, n, terms, x, r);
    MOVING(z, m) ALONG(j) AT(r[m->place] + j) += AT(IN(u, m) + j);
    if (whole) STILL(z, m) ALONG(j) AT(r[m->place] + j) = AT(IN(u, m) + j);
    eliminate(z, first, n, whole ? z->solve : z->among_moving, r);
    BETWEEN(z, m, 0, whole ? z->count : z->moving) ALONG(j) AT(IN(x, m) + j) = AT(r[m->place] + j);
}

/* Sweeps for W x = u, in which each tile sees the new values of those before it, as in Gauss and Seidel's method.
 * The first starts from x = 0. */
static void sweep_forward(const Level *level, int whole)
{
    TILES(level, z, first, n) smooth(level, z, first, n, EARLIER, whole);
}

static void sweep_backward(const Level *level, int whole)
{
    TILES_BACKWARD(level, z, first, n) smooth(level, z, first, n, ALL, whole);
}

/* The same sweeps for W x = 0, which are free of W's blocks, whose entries may be huge. The first leaves its change of
 * x in u. The second sets the packed vector `out` to `in` less x, in units of each species' `scale`. */
static void damp_forward(const Level *level)
{
    double *u = level->u, *x = level->x;
    TILES(level, z, first, n) {
        SCRATCH(r, z);
        products(level, z, first, n, ALL, x, r);
        eliminate(z, first, n, z->among_moving, r);
        MOVING(z, m) {
            double *change = IN(u, m), *value = IN(x, m), *new = r[m->place];
            ALONG(j) AT(change + j) = AT(new + j) - AT(value + j), AT(value + j) = AT(new + j);
        }
    }
}

static void damp_backward(const Level *level, const double *scale, const double *in, double *out)
{
    double *x = level->x;
    TILES_BACKWARD(level, z, first, n) {
        SCRATCH(r, z);
        products(level, z, first, n, ALL, x, r);
        eliminate(z, first, n, z->among_moving, r);
        MOVING(z, m) {
            const double *given = PACKED(in, m), *new = r[m->place], inverse = 1 / scale[m->species];
            double *value = IN(x, m), *result = PACKED(out, m);
            ALONG(j) AT(result + j) = AT(given + j) - inverse * (AT(value + j) = AT(new + j));
        }
    }
}

/* After a forward sweep has made a `change`, the residual is what that does to the tiles that have not seen it. Sum this
 * over the aggregates, into the next level's u. */
static void descend(const Level *level, const double *change)
{
    const Level *coarse = level->coarse;
    memset(coarse->u, 0, coarse->layout->size * sizeof(double));
    TILES(level, z, first, n) {
        SCRATCH(r, z);
        products(level, z, first, n, LATER, change, r);
        MOVING(z, m) if (level->factor[m->species]) {
            const int32_t *parent = level->species[m->species].parent + m->slot + first;
            double *sums = coarse->u + coarse->layout->start[m->species], *own = r[m->place];
            /* Neighbours often have the same parent, and a stride keeps them from waiting for each other. */
            ROWS(lane) ALONG(j) sums[parent[j + lane]] += own[j + lane];
        }
    }
}

/* Add the next level's x to this one's. Only N will read it, so immobile species are left out. */
static void ascend(const Level *level)
{
    SPECIES(level->layout, s) if (level->factor[s]) {
        const int32_t *parent = level->species[s].parent;
        const double *coarse = level->coarse->x + level->coarse->layout->start[s];
        double *restrict x = level->x + level->layout->start[s];
        for (int64_t i = 0, n = level->layout->length[s]; i < n; i++) x[i] += coarse[parent[i]];
    }
}

/* Add the packed vector `to` less `from` to the moving species of `out`, each times its `scale`. The others get what
 * their blocks make them follow with. */
void complete(const Level *level, const double *to, const double *from, const double *scale, double *out)
{
    TILES(level, z, first, n) {
        SCRATCH(r, z);
        MOVING(z, m) ALONG(j) AT(r[m->place] + j) = scale[m->species] * (AT(PACKED(to, m) + j) - AT(PACKED(from, m) + j));
        STILL(z, m) ALONG(j) AT(r[m->place] + j) = (slice){0};
        eliminate(z, first, n, z->to_still, r);
        MEMBERS(z, m) ALONG(j) AT(IN(out, m) + j) += AT(r[m->place] + j);
    }
}

/* out = -K c */
PetscErrorCode diffuse(const Level *level, double *c, double *out)
{
    PetscCall(exchange(level->layout, c));
    TILES(level, z, first, n) {
        SCRATCH(r, z);
        products(level, z, first, n, EXACT, c, r);
        STILL(z, m) ALONG(j) AT(r[m->place] + j) = (slice){0};
        MEMBERS(z, m) ALONG(j) AT(IN(out, m) + j) = AT(r[m->place] + j);
    }
    return PETSC_SUCCESS;
}

/* A packed vector has the own values of the moving species in x, each in units of its `scale`. */
void pack(const Level *level, const double *scale, double *packed)
{
    SPECIES(level->layout, s) if (level->species[s].packed >= 0) {
        const double *x = level->x, inverse = 1 / scale[s];
        double *out = packed + level->species[s].packed - level->layout->start[s];
        PART(level->layout, s, i, SLICE) AT(out + i) = inverse * AT(x + i);
    }
}

static void unpack(const Level *level, const double *scale, const double *packed)
{
    SPECIES(level->layout, s) if (level->species[s].packed >= 0) {
        const double *in = packed + level->species[s].packed - level->layout->start[s], unit = scale[s];
        double *x = level->x;
        PART(level->layout, s, i, SLICE) AT(x + i) = unit * AT(in + i);
    }
}
