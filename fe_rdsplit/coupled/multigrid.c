/* V-cycles with a forward sweep before each coarse correction and a backward one after it. */

#define MILD 2.53 /* the step times K_ii / m_i up to which smoothing needs no coarser level */

/* A level's whole matrix. Its values are the diagonal, the couplings between species, and the edges. */
typedef struct {
    int64_t unknowns, couplings, edges;
    const int32_t (*unknown)[2]; /* its species and slot */
    const double *const *entry;  /* in the blocks, for the diagonal and the couplings */
    const int32_t (*edge)[2];    /* its species, and its place among the weights */
    double *values;
    Mat matrix;
    PC factors;
    Vec b, x;
} Direct;

typedef struct {
    const Level *fine, *last;
    const Direct *direct;
    int64_t cycles;
} Multigrid;

static PetscErrorCode factorise_directly(const Direct *d, const Level *level)
{
    double *value = d->values;
    for (int64_t k = 0; k < d->unknowns; k++) {
        const int32_t s = d->unknown[k][0];
        const double pivot = *d->entry[k] + level->factor[s] * level->species[s].stencil.diagonal[d->unknown[k][1]];
        *value++ = pivot ? pivot : 1; /* an aggregate may have Dirichlet values alone */
    }
    for (int64_t k = 0; k < d->couplings; k++) *value++ = *d->entry[d->unknowns + k];
    for (int64_t k = 0; k < d->edges; k++) {
        const Stencil *stencil = &level->species[d->edge[k][0]].stencil;
        *value++ = -level->factor[d->edge[k][0]] * *stencil->unit * stencil->weight[d->edge[k][1]];
    }
    PetscCall(MatSetValuesCOO(d->matrix, d->values, INSERT_VALUES));
    return PCSetUp(d->factors);
}

static PetscErrorCode solve_directly(const Direct *d, const Level *level)
{
#define UNKNOWN(vector, k) (vector)[level->layout->start[d->unknown[k][0]] + d->unknown[k][1]]
    double *b;
    const double *x;
    PetscCall(VecGetArrayWrite(d->b, &b));
    for (int64_t k = 0; k < d->unknowns; k++) b[k] = UNKNOWN(level->u, k);
    PetscCall(VecRestoreArrayWrite(d->b, &b));
    PetscCall(PCApply(d->factors, d->b, d->x));
    PetscCall(VecGetArrayRead(d->x, &x));
    for (int64_t k = 0; k < d->unknowns; k++) UNKNOWN(level->x, k) = x[k];
    return VecRestoreArrayRead(d->x, &x);
}

/* Take new blocks on the finest level, which still lack the mass divided by the step. */
static PetscErrorCode prepare(Multigrid *g, const double *mass, double step)
{
    for (const Level *level = g->fine;; level = level->coarse, mass = NULL) {
        finish_blocks(g->last = level, mass, 1 / step);
        if (!level->coarse) return factorise_directly(g->direct, level);
        int mild = 1;
        SPECIES(level->layout, s) mild &= step * level->factor[s] * *level->species[s].stencil.stiffness < MILD;
        if (!mild) restrict_blocks(level);
        factorise(level);
        if (mild) return PETSC_SUCCESS;
    }
}

static PetscErrorCode cycle_from(const Multigrid *g, const Level *level, int whole);

/* Between the sweeps, correct x on the coarser levels. */
static PetscErrorCode correct(const Multigrid *g, const Level *level, double *change)
{
    if (level != g->last) {
        PetscCall(exchange(level->layout, change));
        descend(level, change);
        PetscCall(cycle_from(g, level->coarse, 0));
        ascend(level);
    }
    return exchange(level->layout, level->x);
}

static PetscErrorCode cycle_from(const Multigrid *g, const Level *level, int whole)
{
    if (!level->coarse) return solve_directly(g->direct, level);
    sweep_forward(level, whole);
    PetscCall(correct(g, level, level->x));
    sweep_backward(level, whole);
    return PETSC_SUCCESS;
}

/* Set the finest level's x to an approximation of W^-1 u. */
PetscErrorCode cycle(Multigrid *g)
{
    g->cycles++;
    return cycle_from(g, g->fine, 1);
}

/* Set `out` to the cycle's result for W `in`. Both are packed. That is `in`, less what a cycle leaves of it as an error. */
static PetscErrorCode cycle_product(Multigrid *g, const double *scale, const double *in, double *out, int64_t size)
{
    const Level *fine = g->fine;
    if (!fine->coarse) return PetscArraycpy(out, in, size);
    g->cycles++;
    unpack(fine, scale, in);
    PetscCall(exchange(fine->layout, fine->x));
    damp_forward(fine);
    PetscCall(correct(g, fine, fine->u));
    damp_backward(fine, scale, in, out);
    return PETSC_SUCCESS;
}
