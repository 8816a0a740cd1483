/* The reactions' term of the equation, r(c) = sigma R(c), and its Jacobian.
 *
 * The stages of an implicit step can pass below zero. There r continues along its tangent at the positive part
 * of c, which pulls back toward zero, and evaluates no rate outside its domain. Signed species are taken as they are. */

/* Set result[species][node] and jacobian[entry][node]. Either may be NULL. */
void produce(int64_t nodes, const double *const *c, const Rate (*constants)[2], double *const *result,
             double *const *jacobian, Findings *findings)
{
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
        load_constants(constants, first, count, all(1), k);
        linearise(k, m, &rates);
        if (N_LAW) {
            const Trouble trouble = rates.trouble;
            note_stops(&trouble, first_lanes(count), first, findings);
            if (any(trouble.broken >= 0)) {
                ARRAY vec values[SPECIES];
                EACH(i, SPECIES) values[i] = m[i];
                note_broken(&trouble, values, first_of(trouble.broken >= 0), first, findings);
                return;
            }
        }
        if (any(negative)) EACH(p, N_PARTIAL) {
            const int *of = PARTIAL[p];
            if (of[2] < SPECIES) rates.extent[of[0]] += (1.0 - 2 * of[1]) * rates.partial[p] * below[of[2]];
        }
        add_changes(rates.extent, sum, dropped);
        if (result) EACH(i, SPECIES) store(result[i] + first, sum[i], count);
        if (jacobian) EACH(e, N_ENTRY) store(jacobian[e] + first, rates.jacobian[e], count);
    }
}
