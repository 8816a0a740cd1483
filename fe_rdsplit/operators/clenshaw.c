/* Clenshaw's recurrence, out = c u + alpha b - beta A b - out, for WIDTH interleaved vectors at once.
 * One read of a weight serves them all. */

#define PART (WIDTH < LANES ? WIDTH : LANES) /* as much of one slot as fits a register */
#if WIDTH == 1
typedef double part;
#else
typedef double part __attribute__((vector_size(8 * PART)));
#endif

static const int64_t COUNTING[] __attribute__((aligned(64))) = {0, 1, 2, 3, 4, 5, 6, 7};

typedef struct {
    const double *c, *u, *b;
    double *out;
    double alpha, beta;
} Term;

static inline void irregular_slice(const Graph *g, int64_t s, const Term *t)
{
    enum { PARTS = WIDTH / PART };
    const part *b = (const part *)t->b, *u = (const part *)t->u, *c = (const part *)t->c;
    part *out = (part *)t->out;
    const int64_t i = SLICE * s;
    UNROLLED(p, PARTS) {
        part own[SLICE], sum[SLICE];
        ROWS(r) own[r] = b[(i + r) * PARTS + p], sum[r] = (part){0};
        if (g->leak) ROWS(r) sum[r] = g->leak[i + r] * own[r];
        EDGES(g, s, e) ROWS(r) sum[r] += g->weight[e + r] * (own[r] - b[(int64_t)g->column[e + r] * PARTS + p]);
        ROWS(r) {
            const int64_t at = (i + r) * PARTS + p;
            out[at] = c[p] * u[at] + t->alpha * own[r] - t->beta * sum[r] - out[at];
        }
    }
}

/* The values by slot that go with the n-th vector of a slice's interleaved data. */
static inline vec by_slot(const double *values, const int n)
{
    const double *from = values + n * LANES / WIDTH / LANES * LANES;
    if (WIDTH >= LANES) return all(values[n * LANES / WIDTH]);
    const vec loaded = load(from, LANES);
#ifdef __clang__
    vec spread;
    UNROLLED(l, LANES) spread[l] = loaded[(n * LANES + l) / WIDTH % LANES];
    return spread;
#else
    return WIDTH == 1 ? loaded : __builtin_shuffle(loaded, (*(const mask *)COUNTING + n * LANES) / WIDTH % LANES);
#endif
}

static inline void regular_slice(const Graph *g, int64_t s, const Term *t, const vec *c)
{
    enum { N = SLICE * WIDTH / LANES };
    const int64_t i = SLICE * s * WIDTH;
    vec own[N], sum[N];
    UNROLLED(n, N) {
        own[n] = load(t->b + i + n * LANES, LANES);
        sum[n] = g->leak ? by_slot(g->leak + SLICE * s, n) * own[n] : all(0);
    }
    for (uint64_t k = (uint64_t)g->start[s] / SLICE; k < (uint64_t)g->start[s + 1] / SLICE; k++) {
        const double *far = t->b + (int64_t)g->lead[k] * WIDTH;
        UNROLLED(n, N) sum[n] += by_slot(g->weight + SLICE * k, n) * (own[n] - load(far + n * LANES, LANES));
    }
    UNROLLED(n, N) {
        const int64_t at = i + n * LANES;
        const vec kept = c[n % (WIDTH / PART)] * load(t->u + at, LANES) - load(t->out + at, LANES);
        store(t->out + at, kept + t->alpha * own[n] - t->beta * sum[n], LANES);
    }
}

/* Terms `first` to `first + depth - 1` of `count`, as a wave that runs toward level 0: on diagonal d, level
 * d + k does its k-th term. Each level is then still in the cache from its last term, and only the end of the
 * wave needs ghosts. This call does the diagonals from `from` down to `to`, on the levels `low` to `high`.
 *
 * Term k has the coefficients c[count - 1 - k], and swaps the roles of `even` and `odd`. In the last term,
 * alpha and beta count half. */
void wave(const Graph *graph, const double *c, const double *u, double *even, double *odd, double alpha,
          double beta, int64_t count, int64_t first, int64_t depth, int64_t from, int64_t to, int64_t low,
          int64_t high)
{
    const Graph g = *graph;
    for (int64_t d = from; d >= to; d--) for (int64_t k = first; k < first + depth; k++) {
        const int64_t level = d + k - first;
        if (level < low || level > high || level >= g.levels) continue;
        const double share = k == count - 1 ? 0.5 : 1;
        const Term t = {c + (count - 1 - k) * WIDTH, u, k % 2 ? odd : even, k % 2 ? even : odd,
                        share * alpha, share * beta};
        vec tiled[WIDTH / PART];
        UNROLLED(n, WIDTH / PART) UNROLLED(l, LANES) tiled[n][l] = t.c[(n * LANES + l) % WIDTH];
        for (int64_t s = g.level[level]; s < g.level[level + 1]; s++) {
            if (g.regular[s]) regular_slice(&g, s, &t, tiled);
            else irregular_slice(&g, s, &t);
        }
    }
}
