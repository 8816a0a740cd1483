/* Whole vectors in the order of layout.py, species by species. */
#include <petscsf.h>
#include <petscsnes.h>

typedef struct {
    int64_t count, nodes, size;     /* of the species, of the own nodes, and of a vector */
    const int64_t *start, *length;  /* of each species' part, without its ghosts */
    const int32_t *const *slot;     /* of each node in each species' part, or -1 */
    PetscSF halo;                   /* NULL in serial */
} Layout;

#define SPECIES(layout, s) for (int64_t s = 0; s < (layout)->count; s++)
#define PART(layout, s, i, stride)                                                                            \
    for (int64_t i = (layout)->start[s], end = i + (layout)->length[s]; i < end; i += (stride))

/* Fill the ghosts of a vector of this `type`. */
static PetscErrorCode exchange_as(const Layout *layout, MPI_Datatype type, void *x)
{
    if (layout->halo) {
        PetscCall(PetscSFBcastBegin(layout->halo, type, x, x, MPI_REPLACE));
        PetscCall(PetscSFBcastEnd(layout->halo, type, x, x, MPI_REPLACE));
    }
    return PETSC_SUCCESS;
}

#define exchange(layout, x) exchange_as(layout, MPI_DOUBLE, x)

static PetscErrorCode reduce(const Layout *layout, double *values, int64_t count, MPI_Op operation)
{
    if (layout->halo)
        PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, values, count, MPI_DOUBLE, operation,
                                   PetscObjectComm((PetscObject)layout->halo)));
    return PETSC_SUCCESS;
}

#define sum_over_ranks(layout, values, count) reduce(layout, values, count, MPI_SUM)
#define max_over_ranks(layout, values, count) reduce(layout, values, count, MPI_MAX)

/* Set x from a row of nodal values for each species. Padding and ghosts become zero. */
void from_nodes(const Layout *layout, const double *values, double *restrict x)
{
    memset(x, 0, layout->size * sizeof *x);
    SPECIES(layout, s) for (int64_t i = 0; i < layout->nodes; i++, values++)
        if (layout->slot[s][i] >= 0) x[layout->start[s] + layout->slot[s][i]] = *values;
}

void to_nodes(const Layout *layout, const double *x, double *restrict values)
{
    SPECIES(layout, s) {
        const int32_t *slot = layout->slot[s];
        const double *own = x + layout->start[s];
        for (int64_t i = 0, nodes = layout->nodes; i < nodes; i++) *values++ = slot[i] < 0 ? 0 : own[slot[i]];
    }
}

/* Set the three rows of `out` to each species' largest magnitude of x, of x - y and of z. NaN counts as infinite. */
void sizes(const Layout *layout, const double *x, const double *y, const double *z, double *out)
{
    SPECIES(layout, s) {
        int64_t top[3] = {0};
        PART(layout, s, i, 1) {
            top[0] = raised(top[0], x[i]), top[1] = raised(top[1], x[i] - y[i]), top[2] = raised(top[2], z[i]);
        }
        UNROLLED(row, 3) out[row * layout->count + s] = from_bits(top[row]);
    }
}
