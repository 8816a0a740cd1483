/* The diffusion operator as a weighted graph,
 *
 *     (A u)_i = leak_i u_i + sum_j w_ij (u_i - u_j),    w_ij = -K_ij / m_i,
 *
 * which gives exactly zero on a constant. Rows are stored in slices of SLICE, side by side and padded to the
 * longest, so that SLICE independent sums keep the processor busy. Vectors that share the operator are
 * interleaved, so that one read of a weight and one vector instruction serve them all. */
#include <math.h>
#include <stdint.h>

typedef struct {
    int64_t nodes, ghosts, slices; /* local indices: the nodes, their ghosts, and one spare for padding */
    const int64_t *start;          /* of each slice in column and weight */
    const int32_t *row;            /* SLICE for each slice */
    int32_t *column;
    double *weight;
    const double *leak;            /* or NULL */
} Graph;

#define ROWS(r) _Pragma("GCC unroll 16") for (int r = 0; r < SLICE; r++)
#define EDGES(g, s, e) for (int64_t e = (g)->start[s]; e < (g)->start[(s) + 1]; e += SLICE)

/* One term of Clenshaw's recurrence on a range of slices: out = c u + alpha b - beta A b - out. */
#define RECUR(WIDTH, vec)                                                                                     \
    void recur##WIDTH(const Graph *graph, int64_t first, int64_t last, double alpha, double beta,             \
                      const vec *c, const vec *u, const vec *b, vec *restrict out)                            \
    {                                                                                                         \
        const Graph g = *graph;                                                                               \
        for (int64_t s = first; s < last; s++) {                                                              \
            const int32_t *row = g.row + SLICE * s;                                                           \
            vec own[SLICE], sum[SLICE];                                                                       \
            ROWS(r) own[r] = b[row[r]], sum[r] = g.leak ? g.leak[row[r]] * own[r] : (vec){0};                 \
            EDGES(&g, s, e) ROWS(r) sum[r] += g.weight[e + r] * (own[r] - b[g.column[e + r]]);                \
            ROWS(r) out[row[r]] = *c * u[row[r]] + alpha * own[r] - beta * sum[r] - out[row[r]];              \
        }                                                                                                     \
    }

typedef double vec2 __attribute__((vector_size(16)));
typedef double vec4 __attribute__((vector_size(32)));
typedef double vec8 __attribute__((vector_size(64)));
RECUR(1, double)
RECUR(2, vec2)
RECUR(4, vec4)
RECUR(8, vec8)

/* out_i = sum_j |w_ij| u_j */
void gather(const Graph *g, const double *u, double *restrict out)
{
    for (int64_t s = 0; s < g->slices; s++) {
        double sum[SLICE] = {0};
        EDGES(g, s, e) ROWS(r) sum[r] += fabs(g->weight[e + r]) * u[g->column[e + r]];
        ROWS(r) out[g->row[SLICE * s + r]] = sum[r];
    }
}

/* Fill the slices from the CSR arrays of K, with local columns, leaving out the diagonal and zeros.
 * found[0] counts the negative weights, and found[1] is a checksum of which edges exist. */
void pack(const Graph *g, const int64_t *indptr, const int32_t *indices, const double *data,
          const double *inverse_mass, const double *diagonal, uint64_t *found)
{
    for (int64_t slot = 0; slot < SLICE * g->slices; slot++) {
        const int64_t i = g->row[slot], s = slot / SLICE;
        int64_t e = g->start[s] + slot % SLICE;
        if (i < g->nodes) for (int64_t k = indptr[i]; k < indptr[i + 1]; k++) {
            const double weight = -data[k] * inverse_mass[i];
            if (indices[k] == i || weight == 0) continue;
            found[0] += weight < -1e-12 * diagonal[i];
            found[1] += (uint64_t)(k + 1) * (uint64_t)(k + 1);
            g->column[e] = indices[k], g->weight[e] = weight;
            e += SLICE;
        }
        for (; e < g->start[s + 1]; e += SLICE) g->column[e] = i, g->weight[e] = 0;
    }
}

static int32_t find(int32_t *parent, int32_t i)
{
    while (parent[i] != i) i = parent[i] = parent[parent[i]];
    return i;
}

/* Label each node and ghost with the lowest index that it is connected to on this rank. */
void label_pieces(const Graph *g, int32_t *parent)
{
    for (int32_t i = 0; i <= g->nodes + g->ghosts; i++) parent[i] = i;
    for (int64_t s = 0; s < g->slices; s++) EDGES(g, s, e) ROWS(r) {
        const int32_t a = find(parent, g->row[SLICE * s + r]), b = find(parent, g->column[e + r]);
        parent[a < b ? b : a] = a < b ? a : b;
    }
    for (int32_t i = 0; i <= g->nodes + g->ghosts; i++) parent[i] = find(parent, i);
}
