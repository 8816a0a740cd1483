/* A transport matrix in the format of ellpack.h. Each slice is divided at the start of its tile. */

#if defined(__AVX__)
#include <immintrin.h>
#endif

#ifndef WINDOW
#define WINDOW (LANES == 8 ? 16 : 0) /* two registers, where the processor can permute them */
#endif

int64_t window(void) { return WINDOW; }

/* Fetch the values at the far ends of a round, from this row on. */
static inline __attribute__((always_inline)) vec fetch(const Ellpack *p, int64_t round, int row, const int banded,
                                                       const double *x)
{
    if (banded) return AT(x + p->base[round] + row);
#if WINDOW
    const uint8_t *column = (const uint8_t *)p->column + SLICE * round + row;
    x += p->base[round];
#else
    const int32_t *column = (const int32_t *)p->column + SLICE * round + row;
#endif
#if WINDOW && LANES == 8
    return _mm512_permutex2var_pd(AT(x), _mm512_cvtepu8_epi64(_mm_loadl_epi64((const void *)column)), AT(x + 8));
#else
    vec values;
    UNROLLED(lane, LANES) values[lane] = x[column[lane]];
    return values;
#endif
}

#if LANES == 8
#define WIDENED(p) ((vec)_mm512_cvtps_pd(_mm256_loadu_ps(p)))
#elif LANES == 4
#define WIDENED(p) ((vec)_mm256_cvtps_pd(_mm_loadu_ps(p)))
#else
#define WIDENED(p) ((vec){(p)[0], (p)[1]})
#endif
#define ACROSS(v) UNROLLED(v, SLICE / LANES) /* the vectors of a slice */

/* In single precision, a whole slice is one vector. */
typedef float floats __attribute__((vector_size(4 * SLICE)));
typedef floats unaligned_floats __attribute__((aligned(4)));
typedef float narrow_vec __attribute__((vector_size(4 * LANES), aligned(4)));
#define FLOATS(p) (*(unaligned_floats *)(p))
#define NARROW(p, value) (*(narrow_vec *)(p) = __builtin_convertvector(value, narrow_vec))

static inline __attribute__((always_inline)) floats fetch_single(const Ellpack *p, int64_t round, const int banded,
                                                                 const float *x)
{
    if (banded) return FLOATS(x + p->base[round]);
#if WINDOW
    const uint8_t *column = (const uint8_t *)p->column + SLICE * round;
    x += p->base[round];
#else
    const int32_t *column = (const int32_t *)p->column + SLICE * round;
#endif
#if WINDOW && LANES == 8
    const __m512i places = _mm512_cvtepu8_epi32(_mm_loadl_epi64((const void *)column));
    return _mm512_castps512_ps256(_mm512_permutexvar_ps(places, _mm512_loadu_ps(x)));
#else
    floats values;
    ROWS(r) values[r] = x[column[r]];
    return values;
#endif
}

typedef struct {
    Ellpack pattern;
    const float *weight;   /* SLICE for each round: w_ij = -K_ij over the unit, or zero */
    const float *rest;     /* what rounding has taken from each weight, on the finest level, or NULL */
    const double *unit, *stiffness;   /* the latter is the largest K_ii / m_i, and then its mean */
    const double *diagonal, *surplus; /* for each slot, K_ii and by how much more the smoother takes for it */
    /* In place of the rest, if the weights have a direction: the lesser of each edge's two, and by how much the outward
     * one exceeds the inward one. */
    const double *shared, *excess;
    const float *own_weight; /* the surplus over the unit */
} Matrix;

/* EXACT is -K, whose diffusion is zero for a constant. ALL is N, the smoother's diagonal less K. EARLIER has its
 * columns in earlier tiles, LATER the others, and NONE none. */
typedef enum { EXACT, ALL, EARLIER, LATER, NONE } Terms;

/* Set one slice of -K x for weights with a direction. Both ends of an edge find the same flux to the last digit. Where
 * drift and diffusion cancel across tiny cells, their rounding would otherwise be a source. */
static inline __attribute__((always_inline)) void sum_fluxes(const Matrix *m, int64_t i, const int count,
                                                             const double *const *x, vec (*sum)[SLICE / LANES])
{
    UNROLLED(s, count) ACROSS(v) sum[s][v] = (vec){0};
    UNROLLED(banded, 2) if (banded == (!WINDOW && m->pattern.banded[i / SLICE])) ROUNDS(&m->pattern, i / SLICE, k)
        ACROSS(v) {
            const vec shared = AT(m->shared + SLICE * k + LANES * v), excess = AT(m->excess + SLICE * k + LANES * v);
            UNROLLED(s, count) {
                const vec own = AT(x[s] + i + LANES * v), far = fetch(&m->pattern, k, LANES * v, banded, x[s]);
                sum[s][v] -= shared * (own - far) + excess * pick(excess > 0, own, far);
            }
        }
}

/* Set one slice of `count` products at once, as they can share what they read of the matrix. A row's own
 * node is the column that lies `shift` further on. */
static inline __attribute__((always_inline)) void multiply(const Matrix *m, int64_t i, int64_t shift, const int count,
                                                           const int exact, Terms terms, const double *const *x,
                                                           vec (*sum)[SLICE / LANES])
{
    const int64_t *start = m->pattern.start + 2 * i / SLICE;
    if (exact && m->excess) {
        sum_fluxes(m, i, count, x, sum);
        return;
    }
    UNROLLED(s, count) ACROSS(v) sum[s][v] = (vec){0};
    UNROLLED(banded, 2) if (banded == (!WINDOW && m->pattern.banded[i / SLICE]))
        for (int64_t k = start[terms == LATER], end = start[terms == EARLIER ? 1 : 2]; k < end; k++) ACROSS(v) {
            const int64_t at = SLICE * k + LANES * v;
            const vec weight = exact ? WIDENED(m->weight + at) + WIDENED(m->rest + at) : WIDENED(m->weight + at);
            UNROLLED(s, count) {
                const vec far = fetch(&m->pattern, k, LANES * v, banded, x[s]);
                sum[s][v] += weight * (exact ? far - AT(x[s] + i + LANES * v) : far);
            }
        }
    UNROLLED(s, count) ACROSS(v) sum[s][v] *= *m->unit;
    if (!exact && terms != EARLIER)
        ACROSS(v) UNROLLED(s, count) sum[s][v] += AT(m->surplus + i + LANES * v) * AT(x[s] + shift + i + LANES * v);
}

/* The same for N in single precision, and over the unit. */
static inline __attribute__((always_inline)) void multiply_single(const Matrix *m, int64_t i, const int count,
                                                                  Terms terms, const float *const *x, floats *sum)
{
    const int64_t *start = m->pattern.start + 2 * i / SLICE;
    UNROLLED(s, count) sum[s] = terms == EARLIER ? (floats){0} : FLOATS(m->own_weight + i) * FLOATS(x[s] + i);
    UNROLLED(banded, 2) if (banded == (!WINDOW && m->pattern.banded[i / SLICE]))
        for (int64_t k = start[terms == LATER], end = start[terms == EARLIER ? 1 : 2]; k < end; k++)
            UNROLLED(s, count) sum[s] += FLOATS(m->weight + SLICE * k) * fetch_single(&m->pattern, k, banded, x[s]);
}

/* Within a tile the smoother is Jacobi's, which leaves a zigzag along a line of strong edges undamped, as in stretched
 * cells. This share of those edges on the diagonal is the usual damping by 4/5. */
#define DAMPING 0.25

/* A matrix's edges, in rows with these `bounds`, and where their weights go. */
typedef struct {
    int64_t nodes;
    const int32_t *bounds, *slot, *position;
    const uint8_t *in_tile; /* whether each edge stays within its tile, or NULL on a level without sweeps */
    int64_t crosses;        /* whether the columns are another species, so that a weight may have either sign */
    const double *mass;
    float *weight, *rest, *own_weight;
    double *unit, *diagonal, *surplus, *row_sum, *shared, *excess;
    double *found; /* the largest K_ii / m_i, its mean, and whether a weight is negative */
} Filling;

/* Store the weights. `outward` is NULL if they are the same both ways. The diagonal is the exact sum of the rounded
 * outward weights. So the smoother's matrix is that of a slightly different transport, which conserves mass however
 * long the step is. The unit is a power of two, so that all ranks round alike. */
void fill(const Filling *f, const double *inward, const double *outward)
{
    int64_t top = 0;
    for (int64_t k = 0, edges = f->bounds[f->nodes]; k < edges; k++) top = raised(top, inward[k]);
    const double unit = *f->unit = top ? ldexp(1, ilogb(from_bits(top))) : 1, inverse = 1 / unit;
    double stiffness = 0, trace = 0, volume = TINY;
    int negative_weights = 0;
    for (int64_t i = 0; i < f->nodes; i++) if (f->slot[i] >= 0) {
        double sum = 0, negative = 0, row_sum = 0, in_tile = 0;
        for (int32_t k = f->bounds[i]; k < f->bounds[i + 1]; k++) {
            const double share = inward[k] * inverse, rounded = f->weight[f->position[k]] = share;
            if (f->rest) f->rest[f->position[k]] = share - rounded;
            if (outward) row_sum += (float)(outward[k] * inverse) - rounded;
            if (f->excess) {
                f->shared[f->position[k]] = inward[k] < outward[k] ? inward[k] : outward[k];
                f->excess[f->position[k]] = outward[k] - inward[k];
            }
            if (f->in_tile) in_tile += f->in_tile[k] * rounded;
            sum += rounded, negative += rounded < 0 ? rounded : 0;
        }
        const double diagonal = f->diagonal[f->slot[i]] = unit * (sum + row_sum);
        /* The surplus keeps the smoother convergent. */
        f->surplus[f->slot[i]] = unit * (f->own_weight[f->slot[i]] = DAMPING * in_tile - !f->crosses * negative);
        if (outward) f->row_sum[f->slot[i]] = unit * row_sum;
        negative_weights |= unit * negative < -NEGATIVE * fabs(diagonal);
        if (!f->mass[i]) continue;
        if (diagonal > stiffness * f->mass[i]) stiffness = diagonal / f->mass[i];
        trace += diagonal, volume += f->mass[i];
    }
    f->found[0] = stiffness, f->found[1] = trace / volume, f->found[2] = negative_weights;
}
