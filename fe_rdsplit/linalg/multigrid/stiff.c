/* The block of a node whose reactions are so fast that m / step + k rounds to k.
 *
 * Summed as usual, the block would lose all that is slow or conserved. So the rates are kept apart from it, and the
 * equations are first combined, on the stoichiometry alone, until each holds no faster reaction than its own. The fast
 * reactions then cancel exactly in the slow combinations, and nothing is left out or slowed down.
 *
 * An instant reaction is the fastest of all. The one equation that still holds it is replaced by its rate law. */

#define RATE(z, row, node) (z)->rates[(row) * (z)->nodes + (node)]
#define INVERSE(z, row, column, node) (z)->inverse[((row) * ((z)->count + 2) + (column)) * (z)->nodes + (node)]
#define OFFSET(z) ((z)->count)   /* the column of INVERSE with the block's answer to the rates */
#define LEAK(z) ((z)->count + 1) /* and that with the `leak` of direct.c */
#define CANCELLED 1e-12          /* what is left of a coefficient that is zero but for rounding */

/* Room for one node. Row i of `rows` has the weights of the equations in it, and then its combined stoichiometry. */
typedef struct {
    int64_t width;
    double *rows, *matrix, *slow, *speed, *own, *transport;
    int64_t *order, *reaction; /* the latter is the one that stays with each row, or -1 */
} Workspace;

static Workspace workspace(const Zone *z)
{
    const int64_t n = z->count, width = n + z->reaction_count;
    Workspace w = {width, z->inverse + n * (n + 2) * z->nodes};
    w.matrix = w.rows + n * width, w.slow = w.matrix + n * n, w.speed = w.slow + n * n;
    w.own = w.speed + z->reaction_count, w.transport = w.own + n, w.order = (int64_t *)(w.transport + n);
    w.reaction = w.order + n;
    return w;
}

/* From now on, keep the rates of a zone apart. Few runs need it, so only now is there memory for it. */
static PetscErrorCode make_stiff(Zone *z)
{
    const int64_t n = z->count, rates = (z->partial_count + z->reaction_count) * z->nodes;
    if (!z->rates) {
        z->rates =
            calloc(rates + n * (n + 2) * z->nodes + n * (3 * n + 4) + (n + 1) * z->reaction_count, sizeof(double));
        PetscCheck(z->rates, PETSC_COMM_SELF, PETSC_ERR_MEM, "There is no memory for the fast reactions");
        z->inverse = z->rates + rates;
    }
    z->stiff = 1;
    return PETSC_SUCCESS;
}

void release(int64_t count, Zone *zones)
{
    for (int64_t z = 0; z < count; z++) free(zones[z].rates);
}

/* Set each equation's diagonal entry of `transport`, and its `own` without that and the reactions. The latter is zero
 * at a Dirichlet value. */
static void read_diagonal(const Level *level, const Zone *z, int64_t node, const Workspace *w)
{
    MEMBERS(z, m) {
        const Matrix *matrix = &level->species[m->species].matrix;
        w->own[m->place] = z->block[m->diagonal * z->nodes + node];
        w->transport[m->place] =
            level->factor[m->species] * (matrix->diagonal[m->slot + node] + matrix->surplus[m->slot + node]);
    }
}

/* Combine the equations of a node. List the unknowns in `order`, those with the fastest reactions first, and return
 * their number. An equilibrium that follows from the others is left with the speed -1. */
static int64_t combine(const Zone *z, int64_t node, const Workspace *w)
{
    const int64_t n = z->count, reactions = z->reaction_count;
    enum { PIVOT = 1, NEVER };
    char used[n];
    int64_t placed = 0;
    memset(w->speed, 0, reactions * sizeof(double));
    for (int64_t i = 0; i < n; i++) {
        double *row = w->rows + i * w->width;
        for (int64_t j = 0; j < n; j++) row[j] = i == j;
        memcpy(row + n, z->stoichiometry + i * reactions, reactions * sizeof(double));
        used[i] = !w->own[i] || z->mixed[i] ? NEVER : 0, w->reaction[i] = -1;
    }
    for (int64_t p = 0; p < z->partial_count; p++) {
        const int32_t r = z->partial[p][0], j = z->partial[p][1];
        if (!used[j])
            w->speed[r] = fmax(w->speed[r], fabs(z->stoichiometry[j * reactions + r] * RATE(z, p, node)) / w->own[j]);
    }
    for (int64_t turn = 0; turn < reactions; turn++) {
        const int instant = turn < z->instant_count;
        int64_t r = turn, pivot = -1, slopes = !instant;
        if (!instant) {
            for (int64_t other = 0; other < reactions; other++) if (w->speed[other] > w->speed[r]) r = other;
            if (!(w->speed[r] > 1)) break;
        }
        w->speed[r] = 0;
        /* The reaction stays with the species that it changes fastest, which keeps a scarce one right to its own
         * digits. */
        double fastest = 0;
        for (int64_t i = n; i--;) if (!used[i] && w->rows[i * w->width + n + r]) pivot = i;
        double slope[n];
        memset(slope, 0, sizeof slope);
        for (int64_t p = 0; p < z->partial_count && pivot >= 0; p++) if (z->partial[p][0] == r)
            slope[z->partial[p][1]] += RATE(z, p, node), slopes |= RATE(z, p, node) != 0;
        for (int64_t k = 0; k < placed && instant; k++) { /* A species that an earlier law sets passes its slope on. */
            const double *law = w->matrix + w->order[k] * n, own = law[w->order[k]], factor = slope[w->order[k]];
            for (int64_t j = 0; j < n && own && factor; j++) slope[j] -= factor / own * law[j];
        }
        for (int64_t j = 0; j < n; j++) {
            const double speed = used[j] ? 0 : fabs(w->rows[j * w->width + n + r] * slope[j]) / w->own[j];
            if (speed > fastest) fastest = speed, pivot = j;
        }
        if (pivot < 0 || !slopes) { /* an equilibrium that follows from the others, or that can move nothing here */
            int follows = instant;
            for (int64_t i = 0; i < n && instant; i++) {
                follows &= used[i] == PIVOT || !w->rows[i * w->width + n + r];
                w->rows[i * w->width + n + r] = 0;
            }
            w->speed[r] = -follows;
            continue;
        }
        used[w->order[placed++] = pivot] = PIVOT, w->reaction[pivot] = r;
        memcpy(w->matrix + pivot * n, slope, sizeof slope);
        const double *source = w->rows + pivot * w->width;
        for (int64_t i = 0; i < n; i++) if (used[i] != PIVOT && w->rows[i * w->width + n + r]) {
            double *row = w->rows + i * w->width;
            const double factor = row[n + r] / source[n + r];
            for (int64_t j = 0; j < w->width; j++) {
                const double value = row[j] - factor * source[j];
                row[j] = fabs(value) > CANCELLED * fabs(row[j]) ? value : 0;
            }
        }
    }
    for (int64_t i = 0; i < n; i++) if (used[i] != PIVOT && w->own[i]) w->order[placed++] = i;
    return placed;
}

/* Return what the reactions add to a combined equation. */
static double combined_rate(const Zone *z, int64_t node, const double *row)
{
    double sum = 0;
    for (int64_t r = 0; r < z->reaction_count; r++)
        if (row[z->count + r]) sum += row[z->count + r] * RATE(z, z->partial_count + r, node);
    return sum;
}

/* Gauss and Jordan's method, with the pivots on the diagonal in this order. Other rows and columns must be zero. */
static void invert(int64_t n, double *a, int64_t count, const int64_t *order)
{
    for (int64_t k = 0; k < count; k++) {
        double *pivot = a + order[k] * n;
        const double inverse = 1 / pivot[order[k]];
        pivot[order[k]] = 1;
        for (int64_t j = 0; j < n; j++) pivot[j] *= inverse;
        for (double *row = a; row < a + n * n; row += n) if (row != pivot && row[order[k]]) {
            const double factor = row[order[k]];
            row[order[k]] = 0;
            for (int64_t j = 0; j < n; j++) row[j] -= factor * pivot[j];
        }
    }
}

/* Set INVERSE from the rates, and from blocks that hold all else but transport. */
static void invert_blocks(const Level *level, const Zone *z)
{
    const int64_t n = z->count;
    const Workspace w = workspace(z);
    for (int64_t node = 0; node < z->own; node++) {
        read_diagonal(level, z, node, &w);
        const int64_t unknowns = combine(z, node, &w);
        double rate[n];
        for (int64_t i = 0; i < n; i++) {
            double *row = w.rows + i * w.width, *slow = w.slow + i * n, *full = w.matrix + i * n;
            if (w.reaction[i] >= 0 && w.reaction[i] < z->instant_count)
                for (int64_t j = 0; j < w.width; j++) row[j] = j == n + w.reaction[i];
            for (int64_t j = 0; j < n; j++) slow[j] = row[j] * w.own[j];
            for (int64_t p = 0; p < z->partial_count; p++)
                slow[z->partial[p][1]] -= row[n + z->partial[p][0]] * RATE(z, p, node);
            for (int64_t j = 0; j < n; j++) full[j] = w.own[i] && w.own[j] ? slow[j] + row[j] * w.transport[j] : 0;
            CROSSES(level, z, cross, m) {
                const int64_t j = member_of(z, cross->source)->place;
                const double share = w.own[i] && w.own[j] ? row[m->place] : 0, pull = BLOCK(z, m->place, j)[node];
                const double own = cross->matrix.diagonal[m->slot + node] + cross->matrix.surplus[m->slot + node];
                slow[j] += share * pull, full[j] += share * (pull + own);
            }
            rate[i] = combined_rate(z, node, row);
        }
        invert(n, w.matrix, unknowns, w.order);
        for (int64_t i = 0; i < n; i++) {
            double result[n + 2];
            memset(result, 0, sizeof result);
            for (int64_t k = 0; k < n; k++) if (w.matrix[i * n + k]) {
                const double entry = w.matrix[i * n + k];
                for (int64_t j = 0; j < n; j++) result[j] += entry * w.rows[k * w.width + j];
                result[OFFSET(z)] -= entry * rate[k], result[LEAK(z)] += entry * w.slow[k * n + i];
            }
            for (int64_t j = 0; j < n + 2; j++) INVERSE(z, i, j, node) = result[j];
        }
    }
}

/* Multiply a tile of right-hand sides by the inverse, among the places from `from` on. */
static void apply_inverse(const Zone *z, int64_t first, int64_t n, int64_t from, double (*x)[TILE])
{
    ALONG(j) {
        vec given[z->count];
        for (int64_t k = from; k < z->count; k++) given[k] = AT(x[k] + j);
        for (int64_t i = from; i < z->count; i++) {
            vec sum = {0};
            for (int64_t k = from; k < z->count; k++) sum += AT(&INVERSE(z, i, k, first + j)) * given[k];
            AT(x[i] + j) = sum;
        }
    }
}
