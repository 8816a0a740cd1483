/* The reactions' term of the equation, r(c) = sigma R(c), and its Jacobian.
 *
 * The stages of an implicit step can pass below zero. There r continues along its tangent at the positive part
 * of c, which pulls back toward zero, and evaluates no rate outside its domain. Signed species are taken as they are. */

#define INSTANT 1e8

/* An exchange that is INSTANT times faster than its species can be supplied is at equilibrium, and a faster one would
 * only drown the rest in rounding. So hold each reversible channel to that speed. */
static inline void slow_down(const double *const *conductance, int64_t first, int count, vec weight, Rates *rates)
{
    OFF_STACK vec speed[CHANNELS];
    OFF_STACK mask rises[CHANNELS], falls[CHANNELS];
    LOOP(r, CHANNELS) speed[r] = all(1), rises[r] = falls[r] = NOWHERE;
    LOOP(p, N_PARTIAL) {
        const int r = PARTIAL[p][0], j = PARTIAL[p][2];
        const vec slope = (1.0 - 2 * PARTIAL[p][1]) * rates->partial[p];
        if (j == SPECIES) continue;
        rises[r] |= slope > 0, falls[r] |= slope < 0;
        if (!conductance[j]) continue;
        const vec supply = INSTANT * load(conductance[j] + first, count);
        speed[r] = larger(speed[r], pick(supply > 0, magnitude(slope) * weight / supply, all(1)));
    }
    LOOP(r, CHANNELS) rates->extent[r] /= speed[r] = pick(rises[r] & falls[r], speed[r], all(1));
    LOOP(p, N_PARTIAL) rates->partial[p] /= speed[PARTIAL[p][0]];
    LOOP(e, N_ENTRY) rates->jacobian[e] = all(0);
    LOOP(t, N_TERM) rates->jacobian[TERM[t][0]] += TERM_WEIGHT[t] * rates->partial[TERM[t][1]];
}

typedef struct Term {
    int (*produce)(const struct Term *, int64_t); /* so that other code can call it */
    int64_t nodes;
    const double *weights;
    const Rate (*constants)[2];
    const double *const *conductance; /* on a SURFACE, for the species that have one */
    const double *const *c;
    double *const *result, *const *jacobian;
    Findings *findings;
} Term;

/* Add r times each node's weight to result[species][node]. With `derivatives`, subtract those from
 * jacobian[entry][node]. Return whether a law has not been finite since the findings were cleared. */
int produce(const Term *term, int64_t derivatives)
{
    const int64_t nodes = term->nodes;
    const double *const *c = term->c;
    double *const *result = term->result, *const *jacobian = term->jacobian;
    Findings *findings = term->findings;
    if (findings->node >= 0) return 1;
    LOOP(a, N_ARGUMENT) findings->stopped[a] = -1;

    ARRAY Rates rates;
    ARRAY vec k[N_CONSTANT], m[SPECIES + 1], below[SPECIES], sum[SPECIES], dropped[SPECIES];
    m[SPECIES] = all(1);
    for (int64_t first = 0; first < nodes; first += LANES) {
        const int count = nodes - first < LANES ? nodes - first : LANES;
        mask negative = NOWHERE;
        EACH(i, SPECIES) {
            const vec value = load(c[i] + first, count);
            const mask cut = KIND[i][0] ? NOWHERE : value < 0;
            negative |= cut;
            m[i] = pick(cut, all(0), value);
            below[i] = value - m[i];
            sum[i] = dropped[i] = all(0);
        }
        load_constants(term->constants, first, count, all(1), k);
        linearise(k, m, &rates);
        if (N_LAW) {
            const Trouble trouble = rates.trouble;
            note_stops(&trouble, first_lanes(count), first, findings);
            if (any(trouble.broken >= 0)) {
                ARRAY vec values[SPECIES];
                EACH(i, SPECIES) values[i] = m[i];
                note_broken(&trouble, values, first_of(trouble.broken >= 0), first, findings);
                return 1;
            }
        }
        const vec weight = load(term->weights + first, count);
        if (SURFACE) slow_down(term->conductance, first, count, weight, &rates);
        if (any(negative)) EACH(p, N_PARTIAL) {
            const int *of = PARTIAL[p];
            if (of[2] < SPECIES) rates.extent[of[0]] += (1.0 - 2 * of[1]) * rates.partial[p] * below[of[2]];
        }
        add_changes(rates.extent, sum, dropped);
        EACH(i, SPECIES) store(result[i] + first, load(result[i] + first, count) + weight * sum[i], count);
        if (derivatives) EACH(e, N_ENTRY) {
            store(jacobian[e] + first, load(jacobian[e] + first, count) - weight * rates.jacobian[e], count);
        }
    }
    return 0;
}
