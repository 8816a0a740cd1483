/* A sparse matrix in slices of SLICE rows, whose edges are taken in rounds of at most one for each row.
 *
 * Reading scattered neighbours one by one is what limits a product. So where the processor can permute two
 * registers, all the neighbours of a round lie in one WINDOW of the vector, which two loads fetch. In a
 * well-ordered mesh that takes few more rounds than a row has edges. */
#include <math.h>
#include <stdint.h>
#include <string.h>

#define SLICE 8
#define EACH(r, n) _Pragma("GCC unroll 8") for (int r = 0; r < (n); r++)
#define ROWS(r) EACH(r, SLICE)

typedef double slice __attribute__((vector_size(8 * SLICE), aligned(8)));
#define AT(p) (*(slice *)(p))

#if defined(__AVX512F__) && !defined(NO_WINDOWS)
#include <immintrin.h>
#define WINDOW 16
typedef uint8_t shift;
static inline slice fetch(const double *from, const shift *by)
{
    return _mm512_permutex2var_pd(AT(from), _mm512_cvtepu8_epi64(_mm_loadl_epi64((const void *)by)), AT(from + 8));
}
#else
#define WINDOW INT32_MAX
typedef int32_t shift;
static inline slice fetch(const double *from, const shift *by)
{
    return (slice){from[by[0]], from[by[1]], from[by[2]], from[by[3]], from[by[4]], from[by[5]], from[by[6]], from[by[7]]};
}
#endif

typedef float singles __attribute__((vector_size(4 * SLICE), aligned(4)));
#if defined(__AVX512F__)
#include <immintrin.h>
#define WIDENED(p) ((slice)_mm512_cvtps_pd(_mm256_loadu_ps(p)))
#else
#define WIDENED(p) __builtin_convertvector(*(const singles *)(p), slice)
#endif

typedef struct {
    const int64_t *start;  /* the first round of each slice */
    const int32_t *window; /* the slot at which each round's window starts */
    const shift *column;   /* SLICE for each round: the far ends of its edges, within the window */
    const float *weight;   /* SLICE for each round: w_ij = -K_ij over the unit, or zero */
    const float *rest;     /* what rounding has taken from each weight, on the finest level */
    const double *unit;
    const double *diagonal, *surplus; /* for each slot, K_ii and by how much more the smoother takes for it */
    const double *excess;  /* for each slot, by how much more of a constant flows out than in, or NULL */
} Stencil;

/* Set one slice of `count` products at once, as they can share what they read of the matrix. If `exact`, they are
 * -K x, whose diffusion is zero for a constant. Otherwise they are N x, where N is the smoother's diagonal less K. */
static inline __attribute__((always_inline)) void multiply(const Stencil *m, int64_t i, const int count,
                                                           const int exact, const double *const *x, slice *sum)
{
    EACH(s, count) sum[s] = (slice){0};
    for (int64_t k = m->start[i / SLICE]; k < m->start[i / SLICE + 1]; k++) {
        const slice weight = exact ? WIDENED(m->weight + SLICE * k) + WIDENED(m->rest + SLICE * k) : WIDENED(m->weight + SLICE * k);
        EACH(s, count) {
            const slice far = fetch(x[s] + m->window[k], m->column + SLICE * k);
            sum[s] += weight * (exact ? far - AT(x[s] + i) : far);
        }
    }
    const slice own = !exact ? AT(m->surplus + i) : m->excess ? -AT(m->excess + i) : (slice){0};
    EACH(s, count) sum[s] = *m->unit * sum[s] + own * AT(x[s] + i);
}

/* Deal the edges of each slot, from `first` to `last` in `column`, into rounds. Set `start`, each round's `window`,
 * each edge's `place` among the weights, and the `size` of a shift. Each column becomes its shift. */
void deal(int64_t slices, const int32_t *first, const int32_t *last, int32_t *column, int64_t *start, int32_t *place,
          int32_t *window, int64_t *size)
{
    int64_t round = start[0] = 0;
    for (int64_t s = 0; s < slices; start[++s] = round, first += SLICE, last += SLICE) {
        int32_t next[SLICE];
        for (memcpy(next, first, sizeof next);; round++) {
            int64_t lowest = INT64_MAX;
            ROWS(r) if (next[r] < last[r] && column[next[r]] < lowest) lowest = column[next[r]];
            if (lowest == INT64_MAX) break;
            window[round] = lowest -= lowest % SLICE; /* so that loads are aligned */
            ROWS(r) if (next[r] < last[r] && column[next[r]] < lowest + WINDOW) {
                column[next[r]] -= lowest;
                place[next[r]++] = SLICE * round + r;
            }
        }
    }
    *size = sizeof(shift);
}

/* Store the weights of all edges. Sum them as rounded, and the negative ones, for each node. */
void fill(int64_t edges, const int32_t *rows, const int32_t *place, const double *given, const double *unit,
          float *weight, float *rest, double *sums, double *negative)
{
    for (int64_t k = 0; k < edges; k++) {
        const double share = given[k] / *unit, rounded = weight[place[k]] = share;
        if (rest) rest[place[k]] = share - rounded;
        sums[rows[k]] += *unit * rounded;
        if (rounded < 0) negative[rows[k]] += *unit * rounded;
    }
}
