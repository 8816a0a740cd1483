/* The rates of the reactions and their derivatives, at LANES nodes at once. Every kind of step takes them from here. */

/* Read the rate constants of `count` nodes, times a step. */
INLINE void load_constants(const Rate (*rates)[2], int64_t first, int count, vec dt, vec *k)
{
    EACH(s, N_STEP) {
        const Rate rate = rates[STEP[s][0]][STEP[s][1]];
        k[s] = (rate.stride ? load(rate.values + first, count) : all(*rate.values)) * dt;
    }
}

/* The rates times the step, and their derivatives. */
typedef struct {
    vec extent[CHANNELS];        /* R */
    vec partial[N_STEP * ORDER]; /* of each one-way step by each of its reactants */
    vec jacobian[N_ENTRY];       /* of sigma R by m */
} Rates;

INLINE void linearise(const vec *k, const vec *m, Rates *rates)
{
    EACH(r, CHANNELS) rates->extent[r] = all(0);
    EACH(s, N_STEP) {
        EACH(o, ORDER) {
            vec product = k[s];
            EACH(other, ORDER) if (other != o) product *= m[REACTANT[s][other]];
            rates->partial[s * ORDER + o] = product;
        }
        rates->extent[STEP[s][0]] += (1.0 - 2 * STEP[s][1]) * rates->partial[s * ORDER] * m[REACTANT[s][0]];
    }
    EACH(e, N_ENTRY) rates->jacobian[e] = all(0);
    EACH(t, N_TERM) rates->jacobian[TERM[t][0]] += (double)TERM[t][2] * rates->partial[TERM[t][1]];
}

/* Add to a sum, and keep what rounding drops. */
static inline void accumulate(vec *sum, vec *dropped, vec term)
{
    const vec total = *sum + term, kept = total - *sum;
    *dropped += (*sum - (total - kept)) + (term - kept);
    *sum = total;
}

/* Add sigma R, and what has been `dropped`, to `result`. The sums are compensated, as a fast cycle turns over far
 * more mass than there is, and any rounding here would go straight into the conserved totals. */
INLINE void add_changes(const vec *extent, vec *result, vec *dropped)
{
    EACH(c, N_CHANGE) {
        const int i = CHANGE[c][0], count = CHANGE[c][2] < 0 ? -CHANGE[c][2] : CHANGE[c][2];
        const vec term = CHANGE[c][2] < 0 ? -extent[CHANGE[c][1]] : extent[CHANGE[c][1]];
        for (int copy = 0; copy < count; copy++) accumulate(&result[i], &dropped[i], term);
    }
    EACH(i, SPECIES) result[i] += dropped[i];
}
