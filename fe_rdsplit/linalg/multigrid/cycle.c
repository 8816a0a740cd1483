/* V-cycles with a forward sweep before each coarse correction and a backward one after it. */

#define ROUNDED 1e13 /* the step times K_ii / m_i above which a product with W has lost the mass to rounding */
#define MILD 2.53 /* the step times K_ii / m_i up to which smoothing needs no coarser level */

typedef struct {
    const Level *fine, *last;
    const Direct *direct;
    int64_t cycles;
    double step;
    int64_t elliptic; /* whether a species couples all nodes at once, however short the step */
} Multigrid;

/* Whether that is so `everywhere`, on average, or else somewhere. The residual and the cycle are still right. */
static int is_rounded(const Multigrid *g, int everywhere)
{
    int rounded = 0;
    SPECIES(g->fine->layout, s)
        rounded |= g->step * g->fine->factor[s] * g->fine->species[s].matrix.stiffness[everywhere] > ROUNDED;
    return rounded && g->fine->coarse;
}

/* Take new blocks on the finest level, which still lack the mass divided by the step. */
static PetscErrorCode prepare(Multigrid *g, const double *mass, double step)
{
    g->step = step;
    for (const Level *level = g->fine;; level = level->coarse, mass = NULL) {
        finish_blocks(g->last = level, mass, 1 / step);
        if (!level->coarse) return factorise_directly(g->direct, level);
        int mild = !g->elliptic;
        SPECIES(level->layout, s) mild &= step * level->factor[s] * *level->species[s].matrix.stiffness < MILD;
        if (!mild) PetscCall(restrict_blocks(level));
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
        PetscCall(descend(level, change));
        PetscCall(cycle_from(g, level->coarse, 0));
        ascend(level);
    }
    return exchange(level->layout, level->x);
}

static PetscErrorCode cycle_from(const Multigrid *g, const Level *level, int whole)
{
    if (!level->coarse) return solve_directly(g->direct, level, whole);
    sweep_forward(level, whole);
    PetscCall(correct(g, level, level->x));
    sweep_backward(level, whole);
    return PETSC_SUCCESS;
}

/* Set the finest level's x to an approximation of W^-1 u. */
static PetscErrorCode cycle(Multigrid *g)
{
    g->cycles++;
    return cycle_from(g, g->fine, 1);
}

/* Set `out` to the cycle's result for W `in`. Both are packed. That is `in`, less what a cycle leaves of it as an
 * error. Where rounding would swamp that, the cycle is taken to be exact, and the caller iterates on the
 * true residual. */
static PetscErrorCode cycle_product(Multigrid *g, const double *scale, const double *in, double *out, int64_t size)
{
    const Level *fine = g->fine;
    if (!fine->coarse || is_rounded(g, 1)) return PetscArraycpy(out, in, size);
    g->cycles++;
    unpack(fine, scale, in);
    PetscCall(exchange(fine->layout, fine->x));
    if (fine->couplings)
        subtract_couplings(fine, fine->x, memset(fine->coupled, 0, fine->layout->size * sizeof(double)));
    damp_forward(fine);
    PetscCall(correct(g, fine, fine->u));
    damp_backward(fine, scale, in, out);
    return PETSC_SUCCESS;
}
