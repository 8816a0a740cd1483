/* What an implicit step must know of rate laws that are not smooth. symbolic/discontinuities.py defines their switches.
 * It follows production.c, and the table SWITCH, which says of each switch whether it is a jump. */

#define HALVINGS 48  /* of a path, which find a ramp that is WIDTH wide on a path 1e5 times as long as the value */
#define COLLAPSE 4   /* by which a slope must fall in an update for its tangent to be distrusted */
#define NEARBY 1e-6  /* the share of a path over which a switch shows whether it rises or falls */
#define MOST_PIECES 16 /* of one node's path that are looked at in a step */
#define LAST_DIGITS 1e-15 /* the share by which rounding moves a value. On a ramp, that alone changes the rate. */
#define APART static __attribute__((noinline, unused))

/* The concentrations start + share * rise + share * (share - 1) * bend, for a share from 0 to 1. */
typedef struct {
    vec k[N_CONSTANT], start[SPECIES], rise[SPECIES], bend[SPECIES];
} Path;

APART void straight_path(const Term *term, const double *from, const double *to, int64_t first, int count, Path *path)
{
    load_constants(term->constants, first, count, all(1), path->k);
    load_state(term, from, first, count, path->start);
    load_state(term, to, first, count, path->rise);
    EACH(i, SPECIES) path->rise[i] -= path->start[i], path->bend[i] = all(0);
}

INLINE void point_at(const Path *path, vec share, vec *c)
{
    EACH(i, SPECIES) c[i] = path->start[i] + share * (path->rise[i] + (share - 1) * path->bend[i]);
}

/* Set the rates at one share of a path, continued along their tangents to another. */
APART void rates_at(const Path *path, vec share, vec tangent_to, Rates *rates)
{
    ARRAY vec c[SPECIES], m[SPECIES + 1];
    point_at(path, share, c);
    positive_part(c, m);
    linearise(path->k, m, rates);
    point_at(path, tangent_to, c);
    extend(rates, m, c);
}

APART void switches_at(const Path *path, vec share, vec *switches)
{
    ARRAY vec c[SPECIES], m[SPECIES + 1];
    point_at(path, share, c);
    positive_part(c, m);
    EACH(l, N_LAW) if (SWITCH_PROGRAM(l) >= 0) {
        vec x[ARITY];
        ARGUMENTS(j, l) x[j] = m[SPECIES_OF(l, j)];
        run_program(SWITCH_PROGRAM(l), l, path->k, x, switches + FIRST_SWITCH(l));
    }
}

/* Set each species' change for a difference of the rates. */
APART void changes_for(const vec *difference, vec *change)
{
    EACH(i, SPECIES) change[i] = all(0);
    EACH(n, N_CHANGE) change[CHANGE[n][0]] += CHANGE_WEIGHT[n] * difference[CHANGE[n][1]];
}

/* Newton's update is tiny where a law is steep, as on a ramp or for a root near zero, however wrong the value is. So
 * where an update leaves such a slope or passes a switch, raise each species' `error` to what the tangent
 * has missed. For an equilibrium, that is how far the species alone would have to move. */
void defect(const Term *term, const double *c, const double *update, const double *mass, double step, double *error)
{
    ARRAY Path path;
    ARRAY Rates tangent, after;
    ARRAY vec z[2][N_SWITCH + 1], missed[SPECIES], held[SPECIES];
    BLOCKS(term, first, count) {
        straight_path(term, c, c, first, count, &path);
        load_state(term, update, first, count, path.rise);
        load_state(term, mass, first, count, held);
        rates_at(&path, all(0), all(-1), &tangent);
        rates_at(&path, all(-1), all(-1), &after);
        const vec weight = step * load(term->weights + first, count);
        mask doubtful = NOWHERE;
        EACH(i, SPECIES) {
            const vec before = -tangent.jacobian[DIAGONAL[i][0]];
            doubtful |= (weight * before > (1.0 - term->instant) * held[i])
                        & (before > -COLLAPSE * after.jacobian[DIAGONAL[i][0]]);
        }
        if (N_SWITCH) switches_at(&path, all(0), z[0]), switches_at(&path, all(-1), z[1]);
        LOOP(s, N_SWITCH)
            doubtful |= ((z[0][s] > 0) ^ (z[1][s] > 0)) | (SWITCH[s][0] ? (z[0][s] < 1) ^ (z[1][s] < 1) : NOWHERE);
        if (!any(doubtful)) continue;
        EACH(r, REACTIONS) after.extent[r] -= tangent.extent[r];
        changes_for(after.extent, missed);
        LOOP(i, SPECIES) {
            const vec steepest =
                magnitude(tangent.jacobian[DIAGONAL[i][0]]) + magnitude(after.jacobian[DIAGONAL[i][0]]);
            const vec beyond = weight * (magnitude(missed[i]) - LAST_DIGITS * steepest * magnitude(path.start[i]));
            if (term->instant) held[i] = weight * magnitude(after.jacobian[DIAGONAL[i][0]]);
            LOOP(lane, count) if (LANE(doubtful, lane) && LANE(held[i], lane) > 0)
                error[term->row[i]] = fmax(error[term->row[i]], LANE(beyond, lane) / LANE(held[i], lane));
        }
    }
}

INLINE vec trace(const Rates *rates)
{
    vec sum = all(0);
    EACH(i, SPECIES) sum += rates->jacobian[DIAGONAL[i][0]];
    return sum;
}

/* Newton's method would leap back and forth over a ramp that holds the state. So end each node's update on the first
 * ramp that it crosses, unless that repels, as reservoir simulators chop an update at a front. */
void chop(const Term *term, const double *from, double *to)
{
    ARRAY Path path;
    ARRAY Rates before, on_ramp;
    ARRAY vec start[N_SWITCH + 1], end[N_SWITCH + 1], z[N_SWITCH + 1], c[SPECIES];
    BLOCKS(term, first, count) {
        vec share = all(1);
        straight_path(term, from, to, first, count, &path);
        switches_at(&path, all(0), start);
        switches_at(&path, share, end);
        LOOP(s, N_SWITCH) if (SWITCH[s][0]) {
            const mask crosses = ((start[s] <= 0) & (end[s] >= 1)) | ((start[s] >= 1) & (end[s] <= 0));
            if (!any(crosses)) continue;
            vec low = all(0), high = all(1);
            LOOP(halving, HALVINGS) {
                const vec middle = (low + high) / 2;
                switches_at(&path, middle, z);
                const mask passed = (z[s] > 0.5) ^ (start[s] > 0.5);
                low = pick(passed, low, middle), high = pick(passed, middle, high);
            }
            rates_at(&path, all(0), all(0), &before);
            rates_at(&path, high, high, &on_ramp);
            const mask repels = trace(&on_ramp) > COLLAPSE * magnitude(trace(&before));
            share = pick(crosses & NOT(repels), smaller(share, high), share);
        }
        if (!any(share < 1)) continue;
        point_at(&path, share, c);
        LOOP(i, SPECIES) {
            double *value = to + term->start[i] + first;
            store(value, pick(share < 1, c[i], load(value, count)), count);
        }
    }
}

/* Return a number that changes where a switch changes sides, or turns. Each has two of its 48 exact bits. */
APART vec signature(const Path *path, vec share)
{
    ARRAY vec here[N_SWITCH + 1], ahead[N_SWITCH + 1];
    vec sum = all(0);
    switches_at(path, share, here);
    switches_at(path, share + NEARBY, ahead);
    LOOP(s, N_SWITCH)
        sum += ldexp(1, 2 * s % 48) * (truth(here[s] > 0.5 * SWITCH[s][0]) + 2 * truth(ahead[s] > here[s]));
    return sum;
}

/* The ends of a step do not show what a law does between two of its switches, as in a window. Find those on the
 * parabola through the new state and the two before, of which the last is `older` steps back. Where the law would add
 * more than is `allowed` there, return the share of the step that ends between them. Otherwise return 1. */
double hidden(const Term *term, const double *const *states, double older, const double *mass, double step,
              const double *allowed)
{
    ARRAY Path path;
    ARRAY Rates start, end, between;
    ARRAY vec missed[SPECIES], held[SPECIES];
    double shortest = 1;
    BLOCKS(term, first, count) {
        straight_path(term, states[1], states[0], first, count, &path);
        if (older) {
            load_state(term, states[2], first, count, path.bend);
            EACH(i, SPECIES) path.bend[i] = (path.rise[i] + (path.bend[i] - path.start[i]) / older) / (1 + older);
        }
        const vec last = signature(&path, all(1));
        vec done = all(0), present = signature(&path, done);
        for (int piece = 0; piece < MOST_PIECES && any(present != last); piece++) {
            vec low = done, high = all(1);
            LOOP(halving, HALVINGS / 2) {
                const vec middle = (low + high) / 2;
                const mask passed = signature(&path, middle) != present;
                low = pick(passed, low, middle), high = pick(passed, middle, high);
            }
            if (piece) {
                const vec middle = (done + high) / 2,
                          weight = step * (high - done) * load(term->weights + first, count);
                rates_at(&path, all(0), all(0), &start), rates_at(&path, all(1), all(1), &end);
                rates_at(&path, middle, middle, &between);
                EACH(r, REACTIONS) between.extent[r] -= start.extent[r] + middle * (end.extent[r] - start.extent[r]);
                changes_for(between.extent, missed);
                load_state(term, mass, first, count, held);
                mask matters = NOWHERE;
                LOOP(i, SPECIES) { /* a species that relaxes within the step forgets what it has missed */
                    const vec inertia = held[i] + weight * magnitude(smaller(between.jacobian[DIAGONAL[i][0]], all(0)));
                    matters |= (held[i] > 0) & (weight * magnitude(missed[i]) > allowed[term->row[i]] * inertia);
                }
                matters &= present != last;
                LOOP(lane, count) if (LANE(matters, lane)) shortest = fmin(shortest, LANE(middle, lane));
            }
            done = high, present = signature(&path, done);
        }
    }
    return shortest;
}
