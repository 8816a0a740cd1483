/* The reactions' term of the equation, r(c) = sigma R(c), and its Jacobian.
 *
 * The stages of an implicit step can pass below zero. There r continues along its tangent at the positive part
 * of c, which pulls back toward zero, and evaluates no rate outside its domain. */

/* Set result[species][node], and jacobian[entry][node] unless that is NULL. */
void produce(int64_t nodes, const double *const *c, const Rate (*constants)[2], double *const *result,
             double *const *jacobian)
{
    ARRAY Rates rates;
    ARRAY vec k[N_STEP], m[SPECIES + 1], below[SPECIES], sum[SPECIES], dropped[SPECIES];
    m[SPECIES] = all(1);
    for (int64_t first = 0; first < nodes; first += LANES) {
        const int count = nodes - first < LANES ? nodes - first : LANES;
        mask negative = NOWHERE;
        EACH(i, SPECIES) {
            const vec value = load(c[i] + first, count);
            negative |= value < 0;
            m[i] = pick(value < 0, all(0), value);
            below[i] = value - m[i];
            sum[i] = dropped[i] = all(0);
        }
        load_constants(constants, first, count, all(1), k);
        linearise(k, m, &rates);
        if (any(negative)) EACH(s, N_STEP) EACH(o, ORDER) {
            const int j = REACTANT[s][o];
            if (j < SPECIES) rates.extent[STEP[s][0]] += (1.0 - 2 * STEP[s][1]) * rates.partial[s * ORDER + o] * below[j];
        }
        add_changes(rates.extent, sum, dropped);
        EACH(i, SPECIES) store(result[i] + first, sum[i], count);
        if (jacobian) EACH(e, N_ENTRY) store(jacobian[e] + first, rates.jacobian[e], count);
    }
}
