/* What SNES calls in solving one implicit stage. stage.py describes the method. */

#define STALE 0.02 /* the relative correction after which the matrix is made again */

typedef struct {
    System *system;
    SNES snes;
    int (*update)(void);                            /* if K depends on c: bring it up to date, or return 1 */
    int (*respond)(const double *in, double *out);  /* and add what its change does to a product */
    int64_t own_rtol;                               /* whether the linear solver's tolerance is left alone */
    double bend;                                    /* what Newton's method leaves of a correction of relative size one */
    const double *ramp;                             /* for each species, the value below which a law may stop, or NULL */
    const double *start, *base;
    const double *allowance, *least;                /* see Allowance in trial.py */
    double *found;                                  /* rows of each species' size, change and error */
    double *allowed, *scale;                        /* for each species */
    double *iterate;                                /* packed: where SNES has last been, less the estimate there */
    double excess, before, worst, relative;         /* the error over what is allowed: now, last and at most; over the size */
    int64_t measures, fresh, exactly;
} Stage;

/* Return how far a species may yet rise once it has left the steep ramp that stops a law at zero. On the ramp, Newton's
 * update is tiny however wrong the value is. */
static double escape(const Stage *stage, int64_t s)
{
    const System *system = stage->system;
    const Level *fine = system->multigrid->fine;
    const double *c = system->c, *x = fine->x, *mass = system->mass, ramp = stage->ramp[s];
    const double *diagonal = fine->species[s].stencil.diagonal - fine->layout->start[s];
    double rise = 0;
    int64_t any = 0;
    if (ramp > 0) PART(fine->layout, s, i, 1) any |= (c[i] < ramp) & (c[i] - x[i] > ramp);
    if (any) PART(fine->layout, s, i, 1) if (c[i] < ramp && c[i] - x[i] > ramp && mass[i] > 0)
        rise = fmax(rise, -fine->u[i] / (mass[i] / system->step + fine->factor[s] * diagonal[i]));
    return rise;
}

/* Estimate the error of c, in the finest level's x, and how far it exceeds what is allowed. Then subtract it. */
static PetscErrorCode measure(Stage *stage)
{
    System *system = stage->system;
    const Level *fine = system->multigrid->fine;
    const Layout *layout = fine->layout;
    const double *a = stage->allowance;
    double *size = stage->found, *change = size + layout->count, *error = change + layout->count, largest = 0;
    residual(system, stage->base);
    PetscCall(cycle(system->multigrid));
    sizes(layout, system->c, stage->start, fine->x, stage->found);
    SPECIES(layout, s) {
        if (stage->ramp) error[s] = fmax(error[s], escape(stage, s));
        if (system->broken) error[s] = INFINITY;
        PART(layout, s, i, SLICE) AT(system->c + i) -= AT(fine->x + i);
    }
    if (layout->halo)
        PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, size, 3 * layout->count, MPI_DOUBLE, MPI_MAX, PetscObjectComm((PetscObject)stage->snes)));

    SPECIES(layout, s) {
        if (!stage->measures) size[s] = fmax(size[s], error[s]), change[s] = fmax(change[s], error[s]);
        largest = fmax(largest, size[s]);
    }
    stage->before = stage->excess, stage->worst = stage->measures++ ? fmax(stage->worst, stage->excess) : 0;
    stage->excess = stage->relative = 0;
    SPECIES(layout, s) {
        const double scale = fmax(fmax(size[s], stage->least[s]), a[4] * largest);
        stage->allowed[s] = fmax(a[0] + fmin(a[1] * scale, fmax(a[2] * change[s], a[3] * scale)), 2e-14 * size[s]);
        stage->excess = fmax(stage->excess, size[s] < INFINITY ? error[s] / stage->allowed[s] : INFINITY);
        stage->relative = fmax(stage->relative, error[s] / (size[s] + TINY));
    }
    return PETSC_SUCCESS;
}

/* After `evaluate` with derivatives, measure the first iterate, and take the errors allowed there as the units. */
PetscErrorCode begin(Stage *stage)
{
    const Layout *layout = stage->system->multigrid->fine->layout;
    double largest = 0;
    stage->measures = stage->exactly = 0, stage->fresh = 1;
    PetscCall(linearise(stage->system));
    PetscCall(measure(stage));
    SPECIES(layout, s) largest = fmax(largest, stage->allowed[s]);
    SPECIES(layout, s) stage->scale[s] = stage->found[s] > 0 ? stage->allowed[s] : largest;
    return PETSC_SUCCESS;
}

static PetscErrorCode function(SNES snes, Vec at, Vec result, void *context)
{
    Stage *stage = context;
    System *system = stage->system;
    const Level *fine = system->multigrid->fine;
    const double *x;
    double *f;
    PetscInt size;
    PetscCall(VecGetLocalSize(at, &size));
    PetscCall(VecGetArrayRead(at, &x));
    PetscCall(VecGetArrayWrite(result, &f));
    if (!stage->fresh) { /* c has the last estimate, for all species. Go the rest of the way. */
        const int anew = stage->update || stage->ramp || (stage->bend && (stage->measures > 1 || stage->relative > STALE));
        complete(fine, x, stage->iterate, stage->scale, system->c);
        if (stage->update) system->broken |= stage->update();
        PetscCall(evaluate(system, anew));
        if (anew) PetscCall(linearise(system));
        PetscCall(measure(stage));
    }
    stage->fresh = 0;
    pack(fine, stage->scale, f);
    for (PetscInt i = 0; i < size; i++) stage->iterate[i] = x[i] - f[i];
    PetscCall(VecRestoreArrayRead(at, &x));
    return VecRestoreArrayWrite(result, &f);
}

static PetscErrorCode product(Mat matrix, Vec in, Vec out)
{
    Stage *stage;
    const double *x;
    double *y;
    PetscInt size;
    PetscCall(MatShellGetContext(matrix, &stage));
    PetscCall(VecGetLocalSize(in, &size));
    PetscCall(VecGetArrayRead(in, &x));
    PetscCall(VecGetArrayWrite(out, &y));
    PetscCall(cycle_product(stage->system->multigrid, stage->scale, x, y, size));
    if (stage->exactly) stage->system->broken |= stage->respond(x, y);
    PetscCall(VecRestoreArrayRead(in, &x));
    return VecRestoreArrayWrite(out, &y);
}

static PetscErrorCode unchanged(SNES snes, Vec x, Mat jacobian, Mat preconditioner, void *context)
{
    return PETSC_SUCCESS;
}

/* Ask the linear solver for this reduction. */
PetscErrorCode aim(const Stage *stage, double reduction)
{
    KSP ksp;
    PetscReal absolute, divergence;
    PetscInt iterations;
    if (stage->own_rtol) return PETSC_SUCCESS;
    PetscCall(SNESGetKSP(stage->snes, &ksp));
    PetscCall(KSPGetTolerances(ksp, NULL, &absolute, &divergence, &iterations));
    return KSPSetTolerances(ksp, reduction, absolute, divergence, iterations);
}

static PetscErrorCode test(SNES snes, PetscInt iteration, PetscReal x, PetscReal y, PetscReal f, SNESConvergedReason *reason,
                           void *context)
{
    Stage *stage = context;
    const double excess = stage->excess;
    /* Rounding can keep an estimate from falling further. It does no harm while it is far below the step's error. */
    const int stalled = iteration >= 2 && excess > 0.5 * stage->before && excess < INFINITY && stage->relative < 1e-9;
    *reason = SNES_CONVERGED_ITERATING;
    if (excess <= 1 || stalled) *reason = SNES_CONVERGED_FNORM_RELATIVE;
    else if (excess == INFINITY || (iteration >= 4 && excess > stage->worst)) *reason = SNES_DIVERGED_DTOL;
    /* The matrix leaves out how K changes with c while it can, as that takes an assembly for each product. */
    stage->exactly |= !*reason && stage->update && stage->measures > 1 && excess > 0.3 * stage->before;
    /* Solving far beyond the square of a large correction would be wasted. */
    return aim(stage, fmin(fmax(fmax(0.4 / excess, stage->bend * fmin(stage->relative, 1)), 1e-6), 0.2));
}

/* Give SNES all of the above. */
PetscErrorCode attach(Stage *stage, Vec result)
{
    Mat matrix;
    KSP ksp;
    PetscInt size;
    PetscCall(VecGetLocalSize(result, &size));
    PetscCall(MatCreateShell(PetscObjectComm((PetscObject)result), size, size, PETSC_DETERMINE, PETSC_DETERMINE, stage, &matrix));
    PetscCall(MatShellSetManageScalingShifts(matrix));
    PetscCall(MatShellSetOperation(matrix, MATOP_MULT, (void *)product));
    PetscCall(SNESSetFunction(stage->snes, result, function, stage));
    PetscCall(SNESSetJacobian(stage->snes, matrix, matrix, unchanged, NULL));
    PetscCall(SNESSetConvergenceTest(stage->snes, test, stage, NULL));
    PetscCall(SNESGetKSP(stage->snes, &ksp));
    PetscCall(KSPSetOperators(ksp, matrix, matrix));
    return MatDestroy(&matrix);
}
