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

typedef struct {
    const int64_t *start;  /* the first round of each slice */
    const int32_t *window; /* the slot at which each round's window starts */
    const shift *column;   /* SLICE for each round: the far ends of its edges, within the window */
    const double *weight;  /* SLICE for each round: w_ij = -K_ij, or zero */
    const double *surplus; /* for each slot, by how much the smoother's diagonal exceeds K_ii */
    const double *excess;  /* for each slot, by how much more flows out than in of a constant, or NULL */
    const int32_t *parent; /* for each slot, that of its aggregate on the next level, or -1 */
} Stencil;

/* Set one slice of `count` products at once, as they can share what they read of the matrix. With `differences` they
 * are -K x, whose diffusion is exactly zero for a constant. Otherwise they are N x, where N is the smoother's diagonal less K. */
static inline __attribute__((always_inline)) void multiply(const Stencil *m, int64_t i, const int count,
                                                           const int differences, const double *const *x, slice *sum)
{
    EACH(s, count) sum[s] = !differences ? AT(m->surplus + i) * AT(x[s] + i) : m->excess ? -AT(m->excess + i) * AT(x[s] + i) : (slice){0};
    for (int64_t k = m->start[i / SLICE]; k < m->start[i / SLICE + 1]; k++) EACH(s, count) {
        const slice far = fetch(x[s] + m->window[k], m->column + SLICE * k);
        sum[s] += AT(m->weight + SLICE * k) * (differences ? far - AT(x[s] + i) : far);
    }
}

/* Deal the edges of each slot, from `first` to `last` in `column`, into rounds. Set `start` and each edge's
 * `place` among the weights, and the `size` of a shift. */
void deal(int64_t slices, const int32_t *first, const int32_t *last, const int32_t *column, int64_t *start,
          int32_t *place, int64_t *size)
{
    int64_t round = start[0] = 0;
    for (int64_t s = 0; s < slices; start[++s] = round, first += SLICE, last += SLICE) {
        int32_t next[SLICE];
        for (memcpy(next, first, sizeof next);; round++) {
            int64_t lowest = INT64_MAX;
            ROWS(r) if (next[r] < last[r] && column[next[r]] < lowest) lowest = column[next[r]];
            if (lowest == INT64_MAX) break;
            lowest -= lowest % SLICE; /* so that loads are aligned */
            ROWS(r) if (next[r] < last[r] && column[next[r]] < lowest + WINDOW) place[next[r]++] = SLICE * round + r;
        }
    }
    *size = sizeof(shift);
}
