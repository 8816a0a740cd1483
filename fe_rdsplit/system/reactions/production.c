/* The reactions' term of the equation, r(c) = sigma R(c), and its Jacobian.
 *
 * Newton's iterates can pass below zero. There r continues along its tangent at the positive part of c, which pulls
 * back toward zero, and evaluates no rate outside its domain. Signed species are taken as they are. */

#define BLOCKS(term, first, count) \
    for (int64_t first = 0, count; (count = (term)->nodes - first < LANES ? (term)->nodes - first : LANES) > 0; \
         first += LANES)
#define SLOPE(rates, p) ((1.0 - 2 * PARTIAL[p][1]) * (rates)->partial[p]) /* of a rate by the species PARTIAL[p][2] */
#define JUST_ABOVE 1e-12 /* zero, as a share of a species' scale */

INLINE void load_state(const Term *term, const double *vector, int64_t first, int count, vec *c)
{
    EACH(i, SPECIES) c[i] = load(vector + term->start[i] + first, count);
}

/* Set m to the positive part of c. Return whether that differs anywhere. */
INLINE int positive_part(const vec *c, vec *m)
{
    mask negative = NOWHERE;
    EACH(i, SPECIES) {
        const mask cut = KIND[i][0] ? NOWHERE : c[i] < 0;
        negative |= cut;
        m[i] = pick(cut, all(0), c[i]);
    }
    m[SPECIES] = all(1);
    return any(negative);
}

/* Move the rates along their tangents, from m to c. */
INLINE void extend(Rates *rates, const vec *m, const vec *c)
{
    EACH(p, N_PARTIAL) if (PARTIAL[p][2] < SPECIES) {
        rates->extent[PARTIAL[p][0]] += SLOPE(rates, p) * (c[PARTIAL[p][2]] - m[PARTIAL[p][2]]);
    }
}

/* The law of an equilibrium is an equation by itself, so Newton's method needs its slope. A square has none at zero,
 * nor has a product of zeros. There take the slope from just above, which moves no root. An equilibrium that is at rest
 * whatever its own species do, as its catalyst is absent, is left without slopes, and so drops out. */
COLD void mend_slopes(const vec *k, const vec *m, Rates *rates)
{
    ARRAY Rates above;
    ARRAY vec lifted[SPECIES + 1];
    ARRAY mask flat[REACTIONS];
    LOOP(i, SPECIES + 1) lifted[i] = m[i];
    LOOP(i, SPECIES) {
        mask lacks = NOWHERE;
        LOOP(p, N_PARTIAL) if (PARTIAL[p][2] == i) lacks |= (m[i] == 0) & (rates->partial[p] == 0);
        if (!any(lacks)) continue;
        lifted[i] = pick(lacks, JUST_ABOVE * SCALE(k, i), m[i]);
        linearise(k, lifted, &above);
        LOOP(p, N_PARTIAL) if (PARTIAL[p][2] == i)
            rates->partial[p] = pick(rates->partial[p] == 0, above.partial[p], rates->partial[p]);
        lifted[i] = m[i];
    }
    LOOP(r, REACTIONS) flat[r] = NOT(NOWHERE);
    LOOP(p, N_PARTIAL) LOOP(n, N_CHANGE) if (CHANGE[n][0] == PARTIAL[p][2] && CHANGE[n][1] == PARTIAL[p][0])
        flat[PARTIAL[p][0]] &= rates->partial[p] == 0;
    mask stuck = NOWHERE;
    LOOP(r, REACTIONS) stuck |= flat[r];
    if (!any(stuck)) return;
    LOOP(i, SPECIES) lifted[i] = pick(m[i] == 0, JUST_ABOVE * SCALE(k, i), m[i]);
    linearise(k, lifted, &above);
    LOOP(p, N_PARTIAL) {
        const int r = PARTIAL[p][0];
        rates->partial[p] = pick(flat[r], pick(rates->extent[r] == 0, all(0), above.partial[p]), rates->partial[p]);
    }
}

/* Add what these `extent`s of the reactions produce to f, times the `weight` of each node. */
INLINE void add_production(const Term *term, const vec *extent, vec weight, double *f, int64_t first, int count)
{
    ARRAY vec sum[SPECIES], dropped[SPECIES];
    EACH(i, SPECIES) sum[i] = dropped[i] = all(0);
    add_changes(extent, sum, dropped);
    EACH(i, SPECIES) {
        double *own = f + term->start[i] + first;
        store(own, load(own, count) + weight * sum[i], count);
    }
}

/* Add r times each node's weight to f. With `derivatives`, subtract those from jacobian[entry][node]. If there are rows
 * to keep the rates `apart` in, set those instead. Return whether a law has not been finite since the status was
 * cleared. */
int produce(const Term *term, const double *values, double *f, int64_t derivatives, double *apart, int64_t stride)
{
    double *const *jacobian = term->jacobian;
    Status *status = term->status;
    if (status->node >= 0) return 1;
    LOOP(a, N_ARGUMENT) status->stopped[a] = -1;

    ARRAY Rates rates;
    ARRAY vec k[N_CONSTANT], c[SPECIES], m[SPECIES + 1];
    BLOCKS(term, first, count) {
        load_state(term, values, first, count, c);
        const int negative = positive_part(c, m);
        load_constants(term->constants, first, count, all(1), k);
        linearise(k, m, &rates);
        if (N_LAW) {
            const Trouble trouble = rates.trouble;
            note_stops(&trouble, first_lanes(count), first, status);
            if (any(trouble.broken >= 0)) {
                ARRAY vec copy[SPECIES];
                EACH(i, SPECIES) copy[i] = m[i];
                note_broken(&trouble, copy, first_of(trouble.broken >= 0), first, status);
                return 1;
            }
        }
        const vec weight = load(term->weights + first, count);
        if (INSTANT) {
            mask level = NOWHERE;
            EACH(p, N_PARTIAL) if (PARTIAL[p][2] < SPECIES) level |= rates.partial[p] == 0;
            if (any(level)) mend_slopes(k, m, &rates);
        }
        if (negative) extend(&rates, m, c);
        if (apart) {
            double *row = apart + term->first_partial * stride + first;
            EACH(p, N_PARTIAL) if (PARTIAL[p][2] < SPECIES) store(row, weight * SLOPE(&rates, p), count), row += stride;
            EACH(r, REACTIONS) store(apart + (term->first_rate + r) * stride + first, weight * rates.extent[r], count);
            continue;
        }
        add_production(term, rates.extent, weight, f, first, count);
        if (derivatives) EACH(e, N_ENTRY) {
            store(jacobian[e] + first, load(jacobian[e] + first, count) - weight * rates.jacobian[e], count);
        }
    }
    return 0;
}
