/* The sparse factorisation of one level's matrix W = B - N + C. direct.py describes the method. */

/* A value times an entry of a node's inverse block. It adds to an entry of the matrix, and `counts` times to a sum. */
typedef struct {
    int32_t value, inverse, entry, sum, counts;
} Product;

typedef struct {
    int64_t unknowns, own, kinds;       /* of all ranks, of this one, and the number of retained species */
    const int64_t *start, *middle;      /* the first entry of each row, and its diagonal one */
    const int32_t *column, *kind;       /* of each entry; the retained species of each unknown */
    const int64_t (*local)[4]; /* for each own value: its row, place in a vector, leak, and diagonal in `inverse` */
    int64_t edge_count, other_count, product_count;
    const int32_t (*edge)[2]; /* for each value that is a weight: its species or cross, and its place there */
    const double *const (*other)[2];    /* the other values, each the product of two numbers */
    const Product *product;
    double *values, *inverse, *blocks;  /* and a copy of the blocks before they were factorised */
    double *entries, *sums, *work;      /* the own sums of the rows follow the entries; all sums, by row and kind */
} Direct;

/* Turn the blocks into factors. For each zone, set the inverse among its retained species, and then their `leak`, which
 * is the diagonal of the inverse times the block without transport. */
static void invert_for_direct(const Direct *d, const Level *level)
{
    double *copy = d->blocks, *out = d->inverse;
    ZONES(level, z)
        if (z->retained)
            copy = (double *)memcpy(copy, z->block, z->entries * z->nodes * sizeof *copy) + z->entries * z->nodes;
    factorise(level);
    copy = d->blocks;
    ZONES(level, z) if (z->retained) {
        const int64_t condensed = z->count - z->retained;
        for (int64_t first = 0, n; (n = WIDTH(z, first)) > 0; first += TILE) for (int64_t t = 0; t < z->retained; t++) {
            SCRATCH(r, z);
            for (int64_t s = 0; s < z->retained; s++) ALONG(j) AT(r[condensed + s] + j) = (vec){0} + (double)(s == t);
            solve_blocks(z, first, n, 0, r);
            for (int64_t s = 0; s < z->retained; s++)
                memcpy(out + (s * z->retained + t) * z->nodes + first, r[condensed + s], n * sizeof *out);
            if (!z->stiff) {
                for (int64_t s = 0; s < z->count; s++) {
                    const int64_t entry = z->entry[s * z->count + condensed + t];
                    ALONG(j) AT(r[s] + j) = entry < 0 ? (vec){0} : AT(copy + entry * z->nodes + first + j);
                }
                solve_blocks(z, first, n, 1, r);
            }
            const double *leak = z->stiff ? &INVERSE(z, condensed + t, LEAK(z), first) : r[condensed + t];
            memcpy(out + (z->retained * z->retained + t) * z->nodes + first, leak, n * sizeof *out);
        }
        copy += z->entries * z->nodes, out += z->retained * (z->retained + 1) * z->nodes;
    }
}

static PetscErrorCode factorise_directly(const Direct *d, const Level *level)
{
    const int64_t count = d->start[d->unknowns], kinds = d->kinds;
    double *restrict a = d->entries, *restrict work = d->work, *own_sum = a + count, *value = d->values;
    invert_for_direct(d, level);
    for (int64_t k = 0; k < d->edge_count; k++) {
        const int32_t s = d->edge[k][0];
        const Matrix *matrix = s < 0 ? &level->crosses[~s].matrix : &level->species[s].matrix;
        *value++ = (s < 0 ? 1 : level->factor[s]) * *matrix->unit * matrix->weight[d->edge[k][1]];
    }
    for (int64_t k = 0; k < d->other_count; k++) *value++ = *d->other[k][0] * *d->other[k][1];
    memset(a, 0, (count + d->unknowns + 1) * sizeof *a); /* the last one takes what belongs nowhere */
    for (const Product *p = d->product; p < d->product + d->product_count; p++) {
        const double product = d->values[p->value] * d->inverse[p->inverse];
        a[p->entry] -= product, own_sum[p->sum] += p->counts * product;
    }
    for (int64_t k = 0; k < d->own; k++) /* an aggregate of Dirichlet values alone has no equation, and gets x = 0 */
        own_sum[d->local[k][0]] += d->inverse[d->local[k][3]] ? d->inverse[d->local[k][2]] : 1;
    PetscCall(sum_over_ranks(level->layout, a, count + d->unknowns));

    for (int64_t row = 0; row < d->unknowns; row++) {
        double *restrict sums = d->sums + row * kinds;
        const int32_t kind = d->kind[row];
        memset(sums, 0, kinds * sizeof *sums);
        for (int64_t k = d->start[row]; k < d->start[row + 1]; k++)
            sums[d->kind[d->column[k]]] += work[d->column[k]] = a[k];
        sums[kind] = own_sum[row];
        for (int64_t k = d->start[row]; k < d->middle[row]; k++) {
            const int32_t above = d->column[k];
            const double factor = a[k] = work[above] * a[d->middle[above]];
            for (int64_t e = d->middle[above] + 1; e < d->start[above + 1]; e++) work[d->column[e]] -= factor * a[e];
            for (int64_t t = 0; t < kinds; t++) sums[t] -= factor * d->sums[above * kinds + t];
        }
        double pivot = sums[kind];
        for (int64_t k = d->middle[row] + 1; k < d->start[row + 1]; k++)
            pivot -= (d->kind[d->column[k]] == kind) * (a[k] = work[d->column[k]]);
        a[d->middle[row]] = 1 / pivot;
    }
    return PETSC_SUCCESS;
}

/* Set x to W^-1 u, for the `whole` of it or for its retained species. */
static PetscErrorCode solve_directly(const Direct *d, const Level *level, int whole)
{
    const double *a = d->entries;
    double *restrict y = d->work;
    int condensed = 0;
    TILES(level, z, first, n) smooth(level, z, first, n, NONE, whole, NULL), condensed |= z->retained < z->count;
    if (!d->unknowns) return PETSC_SUCCESS;
    memset(y, 0, d->unknowns * sizeof *y);
    for (int64_t k = 0; k < d->own; k++) y[d->local[k][0]] += level->x[d->local[k][1]];
    PetscCall(sum_over_ranks(level->layout, y, d->unknowns));
    for (int64_t row = 0; row < d->unknowns; row++) {
        double sum = y[row];
        for (int64_t k = d->start[row]; k < d->middle[row]; k++) sum -= a[k] * y[d->column[k]];
        y[row] = sum;
    }
    for (int64_t row = d->unknowns; row--;) {
        double sum = y[row];
        for (int64_t k = d->middle[row] + 1; k < d->start[row + 1]; k++) sum -= a[k] * y[d->column[k]];
        y[row] = sum * a[d->middle[row]];
    }
    for (int64_t k = 0; k < d->own; k++) level->x[d->local[k][1]] = y[d->local[k][0]];
    if (!whole) return PETSC_SUCCESS;
    PetscCall(exchange(level->layout, level->x));
    if (condensed) { /* a sweep leaves the retained species at their solution, and gives the others theirs */
        subtract_couplings(level, level->x, level->u);
        postsmooth(level, 1, NULL);
    }
    return PETSC_SUCCESS;
}
