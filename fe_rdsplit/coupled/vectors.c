/* Whole vectors in the order of layout.py, species by species. */
#include <math.h>
#include <petscsf.h>
#include <petscsnes.h>
#include <stdint.h>
#include <string.h>

#define SLICE 8
#define TINY 1e-290 /* beside a size, it keeps a quotient finite */
#define EACH(r, n) _Pragma("GCC unroll 8") for (int r = 0; r < (n); r++)
#define ROWS(r) EACH(r, SLICE)

typedef double slice __attribute__((vector_size(8 * SLICE), aligned(8)));
#define AT(p) (*(slice *)(p))

typedef struct {
    int64_t count, nodes, size;     /* of the species, of the own nodes, and of a vector */
    const int64_t *start, *length;  /* of each species' part, without its ghosts */
    const int32_t *const *slot;     /* of each node in each species' part, or -1 */
    PetscSF halo;                   /* NULL in serial */
} Layout;

#define SPECIES(layout, s) for (int64_t s = 0; s < (layout)->count; s++)
#define PART(layout, s, i, stride)                                                                            \
    for (int64_t i = (layout)->start[s], end = i + (layout)->length[s]; i < end; i += (stride))

/* Fill the ghosts. */
static PetscErrorCode exchange(const Layout *layout, double *x)
{
    if (layout->halo) {
        PetscCall(PetscSFBcastBegin(layout->halo, MPI_DOUBLE, x, x, MPI_REPLACE));
        PetscCall(PetscSFBcastEnd(layout->halo, MPI_DOUBLE, x, x, MPI_REPLACE));
    }
    return PETSC_SUCCESS;
}

/* Set x from a row of nodal values for each species. Padding and ghosts become zero. */
void from_nodes(const Layout *layout, const double *values, double *restrict x)
{
    memset(x, 0, layout->size * sizeof *x);
    SPECIES(layout, s) for (int64_t i = 0; i < layout->nodes; i++, values++)
        if (layout->slot[s][i] >= 0) x[layout->start[s] + layout->slot[s][i]] = *values;
}

void to_nodes(const Layout *layout, const double *x, double *restrict values)
{
    SPECIES(layout, s) for (int64_t i = 0; i < layout->nodes; i++)
        *values++ = layout->slot[s][i] < 0 ? 0 : x[layout->start[s] + layout->slot[s][i]];
}

/* Magnitudes are ordered as their bits are, and a maximum of integers is one that the compiler vectorises. */
static inline int64_t raised(int64_t top, double value)
{
    int64_t bits;
    memcpy(&bits, &value, 8);
    bits &= INT64_MAX;
    return bits > top ? bits : top;
}

static inline double magnitude(int64_t top)
{
    double value;
    memcpy(&value, &top, 8);
    return isnan(value) ? INFINITY : value;
}

/* Set the three rows of `out` to each species' largest magnitude of x, of x - y and of z. NaN counts as infinite. */
void sizes(const Layout *layout, const double *x, const double *y, const double *z, double *out)
{
    SPECIES(layout, s) {
        int64_t top[3] = {0};
        PART(layout, s, i, 1) {
            top[0] = raised(top[0], x[i]), top[1] = raised(top[1], x[i] - y[i]), top[2] = raised(top[2], z[i]);
        }
        EACH(row, 3) out[row * layout->count + s] = magnitude(top[row]);
    }
}

static inline double total(slice sum)
{
    return ((sum[0] + sum[1]) + (sum[2] + sum[3])) + ((sum[4] + sum[5]) + (sum[6] + sum[7]));
}

/* Set the two rows of `out` to each species' integral of x y and of x x. */
void overlap(const Layout *layout, const double *mass, const double *x, const double *y, double *out)
{
    SPECIES(layout, s) {
        slice mixed = {0}, own = {0};
        PART(layout, s, i, SLICE) mixed += AT(mass + i) * AT(x + i) * AT(y + i), own += AT(mass + i) * AT(x + i) * AT(x + i);
        out[s] = total(mixed), out[layout->count + s] = total(own);
    }
}

/* Set `new` to what `raw` has above each species' `floor`, and `added` to the mass that this adds. */
void clip(const Layout *layout, const double *mass, const double *floor, const double *raw, double *restrict new,
          double *added)
{
    SPECIES(layout, s) {
        const double lowest = floor[s];
        slice sum = {0};
        PART(layout, s, i, 1) new[i] = raw[i] < lowest ? lowest : raw[i];
        PART(layout, s, i, SLICE) sum += AT(mass + i) * (AT(new + i) - AT(raw + i));
        added[s] = total(sum);
    }
}

/* Add the integrals of |new| and of new - old to out[2][species][piece]. `piece` is a vector, if there are several. */
void tally(const Layout *layout, const double *mass, int64_t pieces, const double *piece, const double *old,
           const double *new, double *out)
{
    SPECIES(layout, s) {
        double *present = out + s * pieces, *gained = present + layout->count * pieces;
        if (pieces > 1) PART(layout, s, i, 1) {
            present[(int64_t)piece[i]] += mass[i] * fabs(new[i]);
            gained[(int64_t)piece[i]] += mass[i] * (new[i] - old[i]);
        } else {
            slice sums[2] = {{0}, {0}}, size;
            PART(layout, s, i, SLICE) {
                ROWS(r) size[r] = fabs(new[i + r]);
                sums[0] += AT(mass + i) * size, sums[1] += AT(mass + i) * (AT(new + i) - AT(old + i));
            }
            *present = total(sums[0]), *gained = total(sums[1]);
        }
    }
}

/* Move each unknown by the share growth[species][piece] of its magnitude. */
void rescale(const Layout *layout, const double *mass, int64_t pieces, const double *piece, const double *growth,
             double *restrict x)
{
    SPECIES(layout, s) {
        if (pieces > 1) PART(layout, s, i, 1) x[i] += (mass[i] > 0) * fabs(x[i]) * growth[s * pieces + (int64_t)piece[i]];
        else PART(layout, s, i, 1) x[i] += (mass[i] > 0) * fabs(x[i]) * growth[s];
    }
}
