/* The lumped equation M dc/dt = f(c), and the matrix W = M / step - df/dc of an implicit stage. */

/* The head of the struct in production.c */
typedef struct Term {
    int (*produce)(const struct Term *, int64_t derivatives);
} Term;

/* The nodes of all boundary conditions, by their places in a vector. One that is held has neither load nor transfer. */
typedef struct {
    int64_t count;
    const int64_t *place;
    const double *held, *value, *load, *transfer;
} Borders;

typedef struct {
    Multigrid *multigrid;
    double *c, *f;
    const double *mass;
    const Borders *borders;
    int64_t term_count;
    const Term *const *terms;
    double step;
    int64_t broken; /* whether a law has not been finite on this rank */
} System;

#define BORDER(b, k, i) for (int64_t k = 0, i; k < (b)->count && (i = (b)->place[k], 1); k++)

/* Give c its Dirichlet values, and set f. With `derivatives`, also start the blocks, which `linearise` must finish. */
PetscErrorCode evaluate(System *s, int64_t derivatives)
{
    const Borders *b = s->borders;
    BORDER(b, k, i) if (b->held[k]) s->c[i] = b->value[k];
    PetscCall(diffuse(s->multigrid->fine, s->c, s->f));
    if (derivatives) zero_blocks(s->multigrid->fine);
    for (int64_t t = 0; t < s->term_count; t++) s->broken |= s->terms[t]->produce(s->terms[t], derivatives);
    BORDER(b, k, i) s->f[i] += b->load[k] - b->transfer[k] * s->c[i];
    return PETSC_SUCCESS;
}

/* Prepare the cycle for W, less the change of K with c. */
static PetscErrorCode linearise(const System *s)
{
    return prepare(s->multigrid, s->mass, s->step);
}

/* Set the finest level's u to M (c - base) / step - f. */
static void residual(const System *s, const double *base)
{
    const Layout *layout = s->multigrid->fine->layout;
    const double *mass = s->mass, *c = s->c, *f = s->f, inverse = 1 / s->step;
    double *u = s->multigrid->fine->u;
    SPECIES(layout, row) PART(layout, row, i, SLICE) AT(u + i) = inverse * AT(mass + i) * (AT(c + i) - AT(base + i)) - AT(f + i);
    BORDER(s->borders, k, i) if (s->borders->held[k]) u[i] = 0;
}

/* Add a multiple of the rate at which mass comes in at each node of the borders to `sums`. At a Dirichlet value it is
 * what keeps that from changing, given the present f. */
void add_inflows(const System *s, double factor, double *sums)
{
    const Borders *b = s->borders;
    BORDER(b, k, i) sums[k] += factor * (b->held[k] ? -s->f[i] : b->load[k] - b->transfer[k] * s->c[i]);
}

/* Between `evaluate` and `linearise`, sum the magnitudes of each species' diagonal. After those, set the fastest rate at
 * which a species grows anywhere. */
void pace(const System *s, double *out)
{
    const Level *level = s->multigrid->fine;
    double *grows = out + level->layout->count;
    memset(out, 0, (level->layout->count + 1) * sizeof *out);
    TILES(level, z, first, n) MEMBERS(z, m) {
        const double *loss = DIAGONAL(z, m), *mass = IN(s->mass, m), *c = IN(s->c, m), *f = IN(s->f, m);
        slice sum = {0};
        int64_t top = 0;
        ALONG(j) ROWS(r) sum[r] += fabs(loss[j + r]);
        for (int j = 0; j < n; j++) top |= (-loss[j] > *grows * mass[j]) & (f[j] > *grows * mass[j] * c[j]);
        for (int j = 0; j < n && top; j++)
            if (mass[j] * c[j] > TINY) *grows = fmax(*grows, fmin(-loss[j], f[j] / c[j]) / mass[j]);
        out[m->species] += total(sum);
    }
}
