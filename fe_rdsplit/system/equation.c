/* The equation M dc/dt = f(c), and the residual and the matrix W = M / step - df/dc of an implicit step. */

/* A step times a rate above which a zone is stiff, in the sense of stiff.c. Below it, rounding leaves the matrix four
 * digits, which is enough for Newton's method. */
#define STIFF 1e12

/* The nodes of all boundary conditions, by their positions in a vector. A held one has no load or transfer. */
typedef struct {
    int64_t count;
    const int64_t *position, *species;
    const double *held, *value, *load, *transfer;
    const double *mass, *uncertain; /* of a held one; whether its inflow depends on the solution */
    const double *const *diagonal; /* their entries of the blocks */
    double *reactive;              /* what the reactions have last made of those */
} Boundaries;

typedef struct {
    Multigrid *multigrid;
    double *c, *f;
    const double *mass, *unknown; /* the latter is above zero wherever there is one, even if its mass is not */
    const Boundaries *boundaries;
    int64_t term_count;
    const Term *const *terms;
    double step;
    int64_t broken, stiff; /* on this rank: whether a law has not been finite, and whether a zone is stiff */
    double growth;         /* the fastest rate of growth, which a solve takes over all ranks */
    const double *source; /* a further part of f, or NULL */
} Equation;

#define BOUNDARY(b, k, i) for (int64_t k = 0, i; k < (b)->count && (i = (b)->position[k], 1); k++)
#define TERMS(e, term) \
    for (const Term *const *next = (e)->terms, *term; next < (e)->terms + (e)->term_count && (term = *next); next++)

static void hold(const Equation *e)
{
    BOUNDARY(e->boundaries, k, i) if (e->boundaries->held[k]) e->c[i] = e->boundaries->value[k];
}

static void add_terms(Equation *e, int64_t derivatives)
{
    const Level *level = e->multigrid->fine;
    const Boundaries *b = e->boundaries;
    transport(level, e->c, e->f);
    if (e->source) SPECIES(level->layout, row) PART(level->layout, row, i, LANES) AT(e->f + i) += AT(e->source + i);
    if (derivatives) zero_blocks(level);
    TERMS(e, term) {
        const Zone *z = level->zones + term->zone;
        if (term->instant && !z->stiff) continue;
        e->broken |= term->produce(term, e->c, e->f, derivatives, z->stiff ? z->rates : NULL, z->nodes);
    }
    BOUNDARY(b, k, i) e->f[i] += b->load[k] - b->transfer[k] * e->c[i];
    if (derivatives) BOUNDARY(b, k, i) b->reactive[k] = *b->diagonal[k];
    ZONES(level, z) if (z->stiff) MEMBERS(z, m) /* A Dirichlet value is no unknown. */
        for (int64_t p = 0, first = 0; p < z->partial_count; p++) if (z->partial[p][1] == m->place)
            for (int64_t j = 0; j < z->own; j++) if (!IN(e->unknown, m)[j]) RATE(z, p, j) = 0;
}

/* Find the zones that have turned stiff, and the fastest rate at which a species multiplies anywhere. */
static PetscErrorCode inspect_blocks(Equation *e, int *changed)
{
    const Level *level = e->multigrid->fine;
    const double fastest = STIFF / e->step;
    double turns[level->zone_count];
    ZONES(level, z) turns[z - level->zones] = z->always_stiff && e->step;
    TILES(level, z, first, n) if (!z->stiff) MEMBERS(z, m) {
        const double *loss = DIAGONAL(z, m), *mass = IN(e->mass, m), *c = IN(e->c, m), *f = IN(e->f, m);
        const double growth = e->growth;
        mask stiff = NOWHERE, faster = NOWHERE;
        ALONG(j) {
            const vec own = AT(mass + j);
            stiff |= (magnitude(AT(loss + j)) > fastest * own) & (own > 0), faster |= -AT(loss + j) > growth * own;
        }
        mask grows = NOWHERE;
        if (any(faster))
            ALONG(j) grows |= (-AT(loss + j) > growth * AT(mass + j)) & (AT(f + j) > growth * AT(mass + j) * AT(c + j));
        if (any(grows)) for (int j = 0; j < n; j++)
            if (mass[j] * c[j] > TINY) e->growth = fmax(e->growth, fmin(-loss[j], f[j] / c[j]) / mass[j]);
        if (any(stiff)) turns[z - level->zones] = 1;
    }
    PetscCall(max_over_ranks(level->layout, turns, level->zone_count)); /* as they share the coarse levels */
    ZONES(level, z) if (turns[z - level->zones] && !z->stiff) {
        PetscCall(make_stiff(z));
        *changed = 1;
    }
    e->stiff |= *changed;
    return PETSC_SUCCESS;
}

/* Forget what earlier evaluations have found, before a step of this length. */
void reset(Equation *e, double step)
{
    ZONES(e->multigrid->fine, z) z->stiff = 0;
    e->step = step, e->broken = e->stiff = 0, e->growth = 0;
}

/* Give c its Dirichlet values, and set f. With `derivatives`, also start the blocks, which `linearise` must finish.
 * Both lack the reactions of a stiff zone. */
PetscErrorCode evaluate(Equation *e, int64_t derivatives)
{
    int changed = 0;
    hold(e);
    PetscCall(exchange(e->multigrid->fine->layout, e->c));
    add_terms(e, derivatives);
    if (derivatives && (e->term_count || e->multigrid->elliptic)) PetscCall(inspect_blocks(e, &changed));
    if (changed) add_terms(e, derivatives);
    return PETSC_SUCCESS;
}

/* Prepare the cycle for W. */
static PetscErrorCode linearise(const Equation *e)
{
    return prepare(e->multigrid, e->mass, e->step);
}

/* Set the finest level's u to M (c - base) / step - f. */
static void residual(const Equation *e, const double *base)
{
    const Layout *layout = e->multigrid->fine->layout;
    const double *mass = e->mass, *c = e->c, *f = e->f, inverse = 1 / e->step;
    double *u = e->multigrid->fine->u;
    SPECIES(layout, row) PART(layout, row, i, LANES)
        AT(u + i) = inverse * AT(mass + i) * (AT(c + i) - AT(base + i)) - AT(f + i);
    BOUNDARY(e->boundaries, k, i) if (e->boundaries->held[k]) u[i] = 0;
}

/* Combine the equations of a node after a step from `base`, as `combine` does. A reaction that is slower than transport
 * counts as slow here. In place of the transport, the workspace gets what each equation gains without the reactions. */
static int64_t combine_gains(const Equation *e, const Zone *z, const double *base, int64_t first, const Workspace *w)
{
    const Level *level = e->multigrid->fine;
    read_diagonal(level, z, first, w);
    MEMBERS(z, m) {
        if (w->own[m->place]) w->own[m->place] += fabs(w->transport[m->place]);
        w->transport[m->place] = *IN(e->f, m) - *IN(e->mass, m) / e->step * (*IN(e->c, m) - *IN(base, m));
    }
    return combine(z, first, w);
}

/* Return what one of those combined equations gains. */
static double combined_gain(const Zone *z, int64_t node, const Workspace *w, int64_t place)
{
    const double *row = w->rows + place * w->width;
    double sum = combined_rate(z, node, row);
    for (int64_t j = 0; j < z->count; j++) if (row[j]) sum += row[j] * w->transport[j];
    return sum;
}

/* A fast rate is all rounding. So complete f at the Dirichlet values of a stiff zone from what the step from `base` has
 * done to the other species. */
static void balance_held(const Equation *e, const Zone *z, const double *base)
{
    const Level *level = e->multigrid->fine;
    const Workspace w = workspace(z);
    for (int64_t first = 0; first < z->own; first++) {
        int held = 0;
        MEMBERS(z, m) held |= !*IN(e->unknown, m);
        if (!held) continue;
        combine_gains(e, z, base, first, &w);
        MEMBERS(z, m) if (!w.own[m->place]) *IN(e->f, m) = combined_gain(z, first, &w, m->place);
    }
}

/* Set the rate at which mass comes in at each node of the boundaries, after a step from `base` to c. At a Dirichlet
 * value it is what keeps that from changing. */
PetscErrorCode inflows(Equation *e, const double *base, int64_t any_held, double *out)
{
    const Boundaries *b = e->boundaries;
    if (any_held) {
        PetscCall(evaluate(e, 0));
        ZONES(e->multigrid->fine, z) if (z->stiff) balance_held(e, z, base);
    }
    BOUNDARY(b, k, i) out[k] = b->held[k] ? -e->f[i] : b->load[k] - b->transfer[k] * e->c[i];
    return PETSC_SUCCESS;
}

/* After `evaluate` with derivatives and no stiff zone, set two rows: the fastest rate at which each species' reactions
 * answer a change of it, and the amount that they turn over in unit time. */
void turnover(const Equation *e, double *out)
{
    const Level *level = e->multigrid->fine;
    double *amount = out + level->layout->count;
    memset(out, 0, 2 * level->layout->count * sizeof *out);
    TILES(level, z, first, n) MEMBERS(z, m) for (int j = 0; j < n; j++) if (IN(e->mass, m)[j] > 0) {
        out[m->species] = fmax(out[m->species], fabs(DIAGONAL(z, m)[j]) / IN(e->mass, m)[j]);
        amount[m->species] += fabs(DIAGONAL(z, m)[j] * IN(e->c, m)[j]);
    }
}

/* After `evaluate` with derivatives, set the finest level's u to a `share` of the gross sources of each algebraic
 * equation, which is the sum of the magnitudes of their terms. It is zero in the other equations. */
void gross_sources(const Equation *e, double share)
{
    const Level *level = e->multigrid->fine;
    transport(level, e->c, level->u);
    TILES(level, z, first, n) MEMBERS(z, m) {
        double *out = IN(level->u, m), algebraic[TILE], found = 0;
        for (int j = 0; j < n; j++) {
            found += algebraic[j] = IN(e->unknown, m)[j] && !IN(e->mass, m)[j];
            out[j] = fabs(IN(e->f, m)[j] - out[j]);
        }
        if (found) MEMBERS(z, by) {
            const double *c = IN(e->c, by), *sigma = z->stoichiometry + m->place * z->reaction_count;
            if (z->entry[m->place * z->count + by->place] >= 0)
                for (int j = 0; j < n; j++) out[j] += fabs(BLOCK(z, m->place, by->place)[first + j] * c[j]);
            for (int64_t p = 0; p < z->partial_count && z->stiff; p++)
                if (z->partial[p][1] == by->place && z->partial[p][0] >= z->instant_count)
                    for (int j = 0; j < n; j++) out[j] += fabs(sigma[z->partial[p][0]] * RATE(z, p, first + j) * c[j]);
        }
        for (int j = 0; j < n; j++) out[j] *= share * algebraic[j];
    }
}

/* Return the share of a step that hides no window of a rate law on this rank. See `hidden` in discontinuities.c. */
double visible_share(const Equation *e, const double *last, const double *before, double older, double step,
                     const double *allowed)
{
    const double *states[] = {e->c, last, before};
    double share = 1;
    TERMS(e, term) if (term->hidden) share = fmin(share, term->hidden(term, states, older, e->mass, step, allowed));
    return share;
}
