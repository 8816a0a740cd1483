/* The kernels of one level of the multigrid hierarchy.
 *
 * They go through each zone in tiles, with all its species at once. A matrix that several species share is then
 * read from memory once, and what one part of a kernel hands to the next stays in the first-level cache. */

/* Set r to a tile of each retained species' product (see `multiply`), times its factor. */
static void products(const Level *level, const Zone *z, int64_t first, int64_t n, Terms terms, const double *x,
                     double (*restrict r)[TILE])
{
    for (const Member *m = z->members, *end = m + z->retained; m < end;) {
        const Matrix matrix = level->species[m->species].matrix;
        const double *parts[4];
        double factor[4], *out[4];
        int count = 0;
        for (; count < 4 && m + count < end; count++) {
            const int64_t s = m[count].species;
            if (level->species[s].matrix.weight != matrix.weight) break;
            parts[count] = x + level->layout->start[s], factor[count] = level->factor[s],
            out[count] = r[m[count].place];
        }
        const int64_t slot = m->slot + first;
        UNROLLED(exact, 2)
            UNROLLED(known, 5)
                if (exact == (terms == EXACT) && known && known == count)
                    for (int j = 0; j < n; j += SLICE) {
                        vec sum[4][SLICE / LANES];
                        multiply(&matrix, slot + j, 0, known, exact, terms, parts, sum);
                        UNROLLED(s, known)
                            ACROSS(v) AT(out[s] + j + v * LANES) = factor[s] * sum[s][v];
                    }
        m += count;
    }
    if (terms != EXACT) CROSSES(level, z, cross, m) for (int j = 0; j < n; j += SLICE) {
        const double *source = x + level->layout->start[cross->source];
        vec sum[1][SLICE / LANES];
        const int64_t shift = member_of(z, cross->source)->slot - m->slot;
        multiply(&cross->matrix, m->slot + first + j, shift, 1, 0, terms, &source, sum);
        ACROSS(v) AT(r[m->place] + j + v * LANES) += sum[0][v];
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

/* Multiply a tile of right-hand sides by B^-1, for the `whole` of it or among its retained species. */
static inline void solve_blocks(const Zone *z, int64_t first, int64_t n, int whole, double (*x)[TILE])
{
    if (z->stiff) apply_inverse(z, first, n, whole ? 0 : z->count - z->retained, x);
    else eliminate(z, first, n, whole ? z->solve : z->among_retained, x);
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

static void sum_rows(const Zone *z, int64_t rows, const double *values, double *restrict sums, int64_t stride)
{
    const Zone fine = *z;
    for (int64_t i = 0; i < fine.own; i++) if (fine.parent[i] >= 0)
        for (int64_t e = 0; e < rows; e++) sums[e * stride + fine.parent[i]] += values[e * fine.nodes + i];
}

/* Give each aggregate the sum of its nodes' blocks. */
static PetscErrorCode restrict_blocks(const Level *level)
{
    Zone *coarse = level->coarse->zones;
    zero_blocks(level->coarse);
    ZONES(level, z) {
        sum_rows(z, z->entries, z->block, coarse->block, coarse->nodes);
        PetscCall(total_below(level, coarse->block, z->entries * coarse->nodes));
        if ((coarse->stiff = z->stiff)) {
            PetscCall(make_stiff(coarse));
            memset(coarse->rates, 0, z->partial_count * coarse->nodes * sizeof(double));
            sum_rows(z, z->partial_count, z->rates, coarse->rates, coarse->nodes);
            PetscCall(total_below(level, coarse->rates, z->partial_count * coarse->nodes));
        }
        coarse++;
    }
    return PETSC_SUCCESS;
}

/* Turn the blocks into the factors of B. */
static void factorise(const Level *level)
{
    ZONES(level, z) if (z->stiff) invert_blocks(level, z);
    TILES(level, z, first, n) if (!z->stiff) {
        MEMBERS(z, m) {
            const Matrix *matrix = &level->species[m->species].matrix;
            const double *own = matrix->diagonal + m->slot + first, *more = matrix->surplus + m->slot + first;
            ALONG(j) AT(DIAGONAL(z, m) + j) += level->factor[m->species] * (AT(own + j) + AT(more + j));
        }
        CROSSES(level, z, cross, m) {
            double *entry = BLOCK(z, m->place, member_of(z, cross->source)->place) + first;
            const double *own = cross->matrix.diagonal + m->slot + first;
            const double *more = cross->matrix.surplus + m->slot + first;
            ALONG(j) AT(entry + j) += AT(own + j) + AT(more + j);
        }
        eliminate(z, first, n, z->factor, 0);
    }
    clear_held(level);
}

/* Set a tile of x to B^-1 (u + N x), for its retained species or for the `whole` of it. In that case u is the residual,
 * which lacks the rates of a stiff zone. */
static inline void smooth(const Level *level, const Zone *z, int64_t first, int64_t n, Terms terms, int whole)
{
    const double *u = level->u;
    double *x = level->x;
    SCRATCH(r, z);
    if (terms != NONE) products(level, z, first, n, terms, x, r);
    RETAINED(z, m)
        ALONG(j) AT(r[m->place] + j) = terms == NONE ? AT(IN(u, m) + j) : AT(r[m->place] + j) + AT(IN(u, m) + j);
    if (whole) CONDENSED(z, m) ALONG(j) AT(r[m->place] + j) = AT(IN(u, m) + j);
    solve_blocks(z, first, n, whole, r);
    if (whole && z->stiff)
        MEMBERS(z, m)
            ALONG(j) AT(r[m->place] + j) += AT(&INVERSE(z, m->place, OFFSET(z), first + j));
    BETWEEN(z, m, 0, whole ? z->count : z->retained) ALONG(j) AT(IN(x, m) + j) = AT(r[m->place] + j);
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

/* Subtract C x from `out`. */
static void subtract_couplings(const Level *level, const double *x, double *out)
{
    const Layout *layout = level->layout;
    for (const Coupling *c = level->couplings; c; c = c->next) {
        const int32_t *to = layout->slot[c->species], *from = layout->slot[c->source];
        const double *source = x + layout->start[c->source];
        double *restrict result = out + layout->start[c->species];
        for (int64_t i = 0; i < layout->nodes; i++) if (to[i] >= 0) {
            double sum = c->diagonal[i] * source[from[i]];
            for (int32_t k = c->bounds[i]; k < c->bounds[i + 1]; k++) sum -= c->inward[k] * source[c->columns[k]];
            result[to[i]] -= sum;
        }
    }
}

/* Set `change` to what B^-1 r differs from x, for a well-mixed species. A subtraction would lose that to rounding. */
static void change_of_mixed(const Zone *z, const Member *m, int64_t first, int64_t n, double (*r)[TILE],
                            const double *x, double *change)
{
    ALONG(j) {
        vec sum = -AT(&INVERSE(z, m->place, LEAK(z), first + j)) * AT(x + j);
        RETAINED(z, other)
            if (other != m) sum += AT(&INVERSE(z, m->place, other->place, first + j)) * AT(r[other->place] + j);
        AT(change + j) = sum;
    }
}

/* Set `r` to B^-1 (`coupled` + N x) in a tile, for its retained species.
 * `change` is for the well-mixed ones, or NULL. */
static inline __attribute__((always_inline)) void relax(
    const Level *level, const Zone *z, int64_t first, int64_t n, double (*r)[TILE], double *change)
{
    products(level, z, first, n, ALL, level->x, r);
    if (level->couplings) RETAINED(z, m) ALONG(j) AT(r[m->place] + j) += AT(IN(level->coupled, m) + j);
    if (change && z->always_stiff)
        RETAINED(z, m) if (z->mixed[m->place]) change_of_mixed(z, m, first, n, r, IN(level->x, m), IN(change, m));
    solve_blocks(z, first, n, 0, r);
}

/* The same sweeps for (B - N) x = `coupled`, which are free of B, whose entries may be huge. The first leaves its
 * change of x in u. The second sets the packed vector `out` to `in` less x, in units of each species' `scale`. */
static void damp_forward(const Level *level)
{
    double *u = level->u, *x = level->x;
    TILES(level, z, first, n) {
        SCRATCH(r, z);
        relax(level, z, first, n, r, u);
        RETAINED(z, m) if (!z->mixed[m->place]) {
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
        relax(level, z, first, n, r, NULL);
        RETAINED(z, m) {
            const double *given = PACKED(in, m), *new = r[m->place], inverse = 1 / scale[m->species];
            double *value = IN(x, m), *result = PACKED(out, m);
            ALONG(j) AT(result + j) = AT(given + j) - inverse * (AT(value + j) = AT(new + j));
        }
    }
}

/* After a forward sweep has made a `change`, the residual is what that does to the tiles that have not seen it. Sum
 * this over the aggregates, into the next level's u. */
static PetscErrorCode descend(const Level *level, const double *change)
{
    const Level *coarse = level->coarse;
    memset(coarse->u, 0, coarse->layout->size * sizeof(double));
    TILES(level, z, first, n) {
        SCRATCH(r, z);
        products(level, z, first, n, LATER, change, r);
        RETAINED(z, m) if (level->factor[m->species]) {
            const int32_t *parent = level->species[m->species].parent + m->slot + first;
            double *sums = coarse->u + coarse->layout->start[m->species], *own = r[m->place];
            /* Neighbours often have the same parent, and a stride keeps them from waiting for each other. */
            ROWS(lane) for (int j = 0; j < n; j += SLICE) sums[parent[j + lane]] += own[j + lane];
        }
    }
    return total_below(level, coarse->u, coarse->layout->size);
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

/* Add the packed vector `to` less `from` to the retained species of `out`, each times its `scale`. The others get what
 * their blocks make them follow with, or in a stiff zone wait for the next cycle. */
static void complete(const Level *level, const double *to, const double *from, const double *scale, double *out)
{
    TILES(level, z, first, n) {
        SCRATCH(r, z);
        RETAINED(z, m)
            ALONG(j) AT(r[m->place] + j) = scale[m->species] * (AT(PACKED(to, m) + j) - AT(PACKED(from, m) + j));
        CONDENSED(z, m) ALONG(j) AT(r[m->place] + j) = (vec){0};
        if (!z->stiff) eliminate(z, first, n, z->to_condensed, r);
        MEMBERS(z, m) ALONG(j) AT(IN(out, m) + j) += AT(r[m->place] + j);
    }
}

/* out = -K c, once c has its ghosts */
static void transport(const Level *level, const double *c, double *out)
{
    TILES(level, z, first, n) {
        SCRATCH(r, z);
        products(level, z, first, n, EXACT, c, r);
        CONDENSED(z, m) ALONG(j) AT(r[m->place] + j) = (vec){0};
        MEMBERS(z, m) ALONG(j) AT(IN(out, m) + j) = AT(r[m->place] + j);
    }
}

/* A packed vector has the own values of the retained species in x, each in units of its `scale`. */
static void pack(const Level *level, const double *scale, double *packed)
{
    SPECIES(level->layout, s) if (level->species[s].packed >= 0) {
        const double *x = level->x, inverse = 1 / scale[s];
        double *out = packed + level->species[s].packed - level->layout->start[s];
        PART(level->layout, s, i, LANES) AT(out + i) = inverse * AT(x + i);
    }
}

static void unpack(const Level *level, const double *scale, const double *packed)
{
    SPECIES(level->layout, s) if (level->species[s].packed >= 0) {
        const double *in = packed + level->species[s].packed - level->layout->start[s], unit = scale[s];
        double *x = level->x;
        PART(level->layout, s, i, LANES) AT(x + i) = unit * AT(in + i);
    }
}
