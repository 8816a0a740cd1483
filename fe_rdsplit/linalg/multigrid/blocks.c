/* The blocks B of one level: how they are finished, summed for the next level, factorised and solved with. */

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
        else ALONG(j) AT(t + j) = pick(AT(t + j) != 0, 1 / pick(AT(t + j) != 0, AT(t + j), all(1)), all(0));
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
    if (mass) TILES(level, z, first, n) MEMBERS(z, m) {
        double *entry = DIAGONAL(z, m);
        const double *own = IN(mass, m);
        ALONG(j) AT(entry + j) += factor * AT(own + j);
    }
    for (const Addition *a = level->additions; a; a = a->next)
        for (int64_t k = 0; k < a->count; k++) *a->entries[k] += *a->factor * a->values[k];
    clear_held(level);
}

static void zero_blocks(const Level *level)
{
    ZONES(level, z) memset(z->block, 0, z->entries * z->nodes * sizeof(double));
}

/* Add some rows of nodal values to those of the aggregates. Four at a time share the work of finding the parent. */
static void sum_rows(const Zone *z, int64_t rows, const double *values, double *restrict sums, int64_t stride)
{
    const int64_t own = z->own, nodes = z->nodes;
    const int32_t *parent = z->parent;
    for (; rows > 0; rows -= 4, values += 4 * nodes, sums += 4 * stride)
        UNROLLED(count, 5) if (count == (rows < 4 ? rows : 4))
            for (int64_t i = 0; i < own; i++) if (parent[i] >= 0)
                UNROLLED(e, count) sums[e * stride + parent[i]] += values[e * nodes + i];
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
            double *entry = DIAGONAL(z, m), factor = level->factor[m->species];
            if (factor) ALONG(j) AT(entry + j) += factor * (AT(own + j) + AT(more + j));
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
