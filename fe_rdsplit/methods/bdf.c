/* The passes of bdf.py over the past states, which are given newest first, with their `ages` before the new one. */

#define MOST_STATES 6

/* By order, the share of the next order's term that a numerical differentiation formula takes in (Shampine and Reichelt
 * 1997, doi:10.1137/S1064827594276424). It is -(order + 1) kappa gamma in their terms. Backward Euler stays as it is,
 * as it alone keeps values positive. */
static const double NEXT_TERM[] = {0, 0, 0.5, 0.6035, 0.4323, 0};

/* Set the weights that extrapolate to the new time through `count` states. */
static void extrapolation(int64_t count, const double *ages, double *weights)
{
    for (int64_t j = 0; j < count; j++) {
        weights[j] = 1;
        for (int64_t m = 0; m < count; m++) if (m != j) weights[j] *= ages[m] / (ages[m] - ages[j]);
    }
}

/* Set how far each of `count` states lies from the newest. Combining these differences keeps a constant exact. */
static inline void differences(const double *const *states, int64_t count, int64_t i, vec *out)
{
    UNROLLED(k, MOST_STATES) out[k] = k && k < count ? AT(states[k] + i) - AT(states[0] + i) : all(0);
}

static inline vec combination(const double *weights, const vec *differences)
{
    vec sum = all(0);
    UNROLLED(k, MOST_STATES) if (k) sum += weights[k] * differences[k];
    return sum;
}

/* Write the formula of an `order` as c - base = step dc/dt. Its next term needs a `count` of one more state. Set the
 * `weights` of the states in `base`, and the step after them. Set c to the extrapolation through those states, but no
 * lower than each species' `floor`, as Newton's method could otherwise find a negative root. Set two rows `out` to each
 * species' size and change in that guess. */
PetscErrorCode predict(const Equation *e, const double *const *states, const double *ages, int64_t order, int64_t count,
                       const double *floor, double *base, double *weights, double *out)
{
    const Layout *layout = e->multigrid->fine->layout;
    const double next = count > order ? NEXT_TERM[order] / ages[order] : 0;
    double guess[MOST_STATES] = {0}, formula[MOST_STATES] = {0}, rate = next;
    extrapolation(count, ages, guess);
    extrapolation(order, ages, formula);
    for (int64_t j = 0; j < order; j++) rate += 1 / ages[j];
    for (int64_t j = 0; j < count; j++) weights[j] = formula[j] = (formula[j] / ages[j] + next * guess[j]) / rate;
    weights[count] = 1 / rate;
    SPECIES(layout, s) {
        vec size = {0}, change = {0}, older[MOST_STATES];
        PART(layout, s, i, LANES) {
            differences(states, count, i, older);
            const vec last = AT(states[0] + i), c = larger(last + combination(guess, older), all(floor[s]));
            AT(base + i) = last + combination(formula, older), AT(e->c + i) = c;
            size = larger(larger(magnitude(c), magnitude(last)), size), change = larger(magnitude(c - last), change);
        }
        out[s] = largest(size), out[layout->count + s] = largest(change);
    }
    return max_over_ranks(layout, out, 2 * layout->count);
}

/* Set rows `out` to each species' size and change in c, and then to its error at each order from `lowest` to `highest`.
 * That is its gap to the extrapolation through order + 1 states, times the step over the age of the oldest (Brenan,
 * Campbell and Petzold 1996, section 5.2), less the share that the formula has taken in. That holds for a smooth
 * solution. If a law may make it `rough`, the factor stays that of the plain formula and equal steps, or shortening a
 * step would hide the jump in it. Dirichlet values have no error, and algebraic ones none of their own. */
PetscErrorCode estimate(const Equation *e, const double *const *states, const double *ages, int64_t lowest,
                        int64_t highest, int64_t rough, double *out)
{
    const Layout *layout = e->multigrid->fine->layout;
    double weights[3][MOST_STATES] = {{0}};
    for (int64_t order = lowest; order <= highest; order++) extrapolation(order + 1, ages, weights[order - lowest]);
    SPECIES(layout, s) {
        vec size = {0}, change = {0}, gap[3] = {{0}}, older[MOST_STATES];
        PART(layout, s, i, LANES) {
            differences(states, highest + 1, i, older);
            const vec c = AT(e->c + i), moved = c - AT(states[0] + i);
            const mask unknown = AT(e->mass + i) > 0;
            size = larger(magnitude(c), size), change = larger(magnitude(moved), change);
            UNROLLED(k, 3)
                gap[k] = larger((vec)(unknown & (mask)magnitude(moved - combination(weights[k], older))), gap[k]);
        }
        out[s] = largest(size), out[layout->count + s] = largest(change);
        for (int64_t order = lowest; order <= highest; order++) {
            const double factor = fmax((1 - NEXT_TERM[order]) * ages[0] / ages[order], rough / (order + 1.0));
            out[(2 + order - lowest) * layout->count + s] = factor * largest(gap[order - lowest]);
        }
    }
    return max_over_ranks(layout, out, (3 + highest - lowest) * layout->count);
}
