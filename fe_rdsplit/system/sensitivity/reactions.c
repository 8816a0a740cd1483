/* The derivative of the reactions' term by a parameter p, which is sigma (dR/dc s + dR/dp). It follows production.c. */

/* As `produce` does for the concentrations, but for their derivatives `values`. The Jacobian is left as it is. */
int produce_tangent(const Term *term, const double *values, double *f, int64_t derivatives, double *apart,
                    int64_t stride)
{
    ARRAY Rates rates, scaled;
    ARRAY vec k[N_CONSTANT + INPUTS], slope[N_CONSTANT + INPUTS], c[SPECIES], m[SPECIES + 1], s[SPECIES];
    BLOCKS(term, first, count) {
        load_state(term, term->state, first, count, c);
        load_state(term, values, first, count, s);
        positive_part(c, m);
        load_constants(term->constants, first, count, all(1), k);
        load_constants(term->slopes, first, count, all(1), slope);
        LOOP(n, INPUTS) k[N_CONSTANT + n] = slope[FIRST_INPUT + n];
        linearise(k, m, &rates);

        /* A rate is in proportion to its rate constant. */
        EACH(r, REACTIONS) scaled.extent[r] = all(0);
        EACH(step, N_STEP) {
            vec product = slope[step];
            EACH(o, ORDER) product *= m[REACTANT[step][o]];
            scaled.extent[STEP[step][0]] += (1.0 - 2 * STEP[step][1]) * product;
        }
        mask moves = NOWHERE;
        LOOP(l, N_LAW) moves |= slope[N_STEP + l] != 0;
        if (any(moves)) {
            LOOP(l, N_LAW) k[N_STEP + l] = slope[N_STEP + l];
            apply_laws(k, m, scaled.extent, scaled.partial, &scaled.trouble);
        }
        EACH(p, N_PARTIAL) { /* The last argument of a law is the parameter. */
            if (PARTIAL[p][2] < SPECIES) scaled.extent[PARTIAL[p][0]] += SLOPE(&rates, p) * s[PARTIAL[p][2]];
            else if (p >= N_STEP * ORDER) scaled.extent[PARTIAL[p][0]] += SLOPE(&rates, p);
        }

        const vec weight = load(term->weights + first, count);
        if (apart) {
            EACH(r, REACTIONS) store(apart + (term->first_rate + r) * stride + first, weight * scaled.extent[r], count);
            continue;
        }
        add_production(term, scaled.extent, weight, f, first, count);
    }
    return 0;
}
