/* The terms of the equation in a state c whose derivative in time is (c - base) / step. balance.py has the method. */

/* Replace the fast rates of a node by what balances its equations, slowest first. */
static void balance_rates(const Zone *z, int64_t node, const Workspace *w, int64_t placed)
{
    for (int64_t r = 0; r < z->instant_count; r++) RATE(z, z->partial_count + r, node) = 0;
    while (placed--) {
        const int64_t i = w->order[placed], r = w->reaction[i];
        if (r < 0) continue;
        RATE(z, z->partial_count + r, node) = 0;
        RATE(z, z->partial_count + r, node) = -combined_gain(z, node, w, i) / w->rows[i * w->width + z->count + r];
    }
}

/* For each equilibrium that follows from the others, raise what it `misses` its law by and its terms' `scale`. */
static void compare_laws(const Equation *e, const Zone *z, int64_t first, const Workspace *w, double *misses,
                         double *scale)
{
    const Level *level = e->multigrid->fine;
    for (int64_t p = 0; p < z->partial_count; p++) {
        const int32_t r = z->partial[p][0];
        if (w->speed[r] < 0) MEMBERS(z, m) if (m->place == z->partial[p][1]) {
            misses[r] = fmax(misses[r], fabs(RATE(z, z->partial_count + r, first)));
            scale[r] = fmax(scale[r], fabs(RATE(z, p, first) * *IN(e->c, m)));
        }
    }
}

/* Set the rate at which mass comes in at each node of the boundaries, without what a held one stores. `found` has three
 * rows of `count` entries, which are those of each zone's reactions in turn: the sums of their rates, and the results
 * of `compare_laws`. */
PetscErrorCode balance(Equation *e, const double *base, double *inflows, int64_t count, double *found)
{
    const Level *level = e->multigrid->fine;
    const Boundaries *b = e->boundaries;
    double *pull = level->u; /* by how much each unknown would move to balance its equation */
    ZONES(level, z) PetscCall(make_stiff(z));
    PetscCall(evaluate(e, 0));
    zero_blocks(level);
    finish_blocks(level, e->mass, 1 / e->step);
    ZONES(level, z) {
        const Workspace w = workspace(z);
        for (int64_t first = 0; first < z->own; first++) {
            const int64_t placed = combine_gains(e, z, base, first, &w);
            compare_laws(e, z, first, &w, found + count, found + 2 * count);
            balance_rates(z, first, &w, placed);
            for (int64_t r = 0; r < z->reaction_count; r++) found[r] += RATE(z, z->partial_count + r, first);
            MEMBERS(z, m) {
                const double gain = w.reaction[m->place] < 0 ? combined_gain(z, first, &w, m->place) : 0;
                *IN(e->f, m) = gain, *IN(pull, m) = w.own[m->place] ? gain / w.own[m->place] : 0;
            }
        }
        found += z->reaction_count;
    }
    BOUNDARY(b, k, i)
        inflows[k] = b->held[k] ? -e->f[i] : b->load[k] - b->transfer[k] * e->c[i] - b->transfer[k] * pull[i];
    return PETSC_SUCCESS;
}
