/* Rate laws and their derivatives, made finite and stopped at zero. It follows these tables:
 *
 *   LAW          net reaction, way, program, first argument, number of arguments, first input, whether it may jump,
 *                and the program of its switches, or -1, with the first of those
 *   ARGUMENT     species, and 1 or -1 if a positive or a negative rate uses it up and it is not signed, or else 0
 *   PROGRAMS     each distinct program as straight code, if they are short. Otherwise:
 *   INSTRUCTION  operation and three operands, of the OPERATIONS that occur
 *   SPAN         first and last instruction of each program
 *
 * A law's outcome f holds its value, and then its derivative by each argument. */

#define TRACE 1e-30       /* the share of a ramp's width that stands for "just above zero" */
#define NUDGE 1e-6        /* how far from a 0 / 0 its limit is sought, as a share of the species' scale */
#define CONVERGING 0.8    /* the most by which differences shrink on the way to a limit. At a pole they do not. */
#define LEVEL 1e-9        /* the share by which values may differ and be the limit already */
#define PROPORTIONAL 0.99 /* the order from which a law falls with its argument. It is 1, less rounding. */
#define GOES_ON 0.01 /* the share of its value at the width that a law keeps at zero, from which it gets a warning */
#define COLD static __attribute__((noinline, cold, unused))

#if SMALL
#define ARGUMENTS(j, l) EACH(j, ARITY) if (j < ARGUMENT_COUNT(l))
#else
#define ARGUMENTS(j, l) LOOP(j, ARGUMENT_COUNT(l))
#endif
#define SPECIES_OF(l, j) ARGUMENT[FIRST_ARGUMENT(l) + (j)][0]
#define USE_OF(l, j) ((double)ARGUMENT[FIRST_ARGUMENT(l) + (j)][1])

/* In each lane, the argument at whose zero a law was stopped, and a law that is not finite. -1 is none. */
typedef struct {
    vec stopped, broken;
} Trouble;

INLINE void run_program(int program, int l, const vec *k, const vec *x, vec *f)
{
    const vec *input = k + FIRST_INPUT + FIRST_INPUT_OF(l);
#ifdef PROGRAMS
    switch (program) { PROGRAMS }
#else
    OFF_STACK vec r[LONGEST];
    const int first = SPAN[program][0], count = SPAN[program][1] - first;
    LOOP(n, count) {
        const int *op = INSTRUCTION[first + n];
#define CASE(number, name) case number: r[n] = do_##name(r[op[1]], r[op[2]], r[op[3]]); break;
        switch (op[0]) {
            case 0: r[n] = x[op[1]]; break;
            case 1: r[n] = input[op[1]]; break;
            case 2: f[op[1]] = r[op[2]]; break;
            case 3: r[n] = SIZE(k, SPECIES_OF(l, op[1])); break;
            OPERATIONS(CASE)
        }
    }
#endif
}

INLINE void run(int l, const vec *k, const vec *x, vec *f)
{
    ARGUMENTS(j, l) f[1 + j] = all(0);
    run_program(PROGRAM_OF(l), l, k, x, f);
}

/* The law with one argument replaced, or with none if j is -1. */
static __attribute__((noinline, noclone)) void run_at(int l, const vec *k, const vec *x, int j, vec value, vec *f)
{
    vec moved[ARITY];
    _Pragma("GCC unroll 1") LOOP(other, ARGUMENT_COUNT(l)) moved[other] = other == j ? value : x[other];
    run(l, k, moved, f);
}

/* The limit of a law at a point where it is not finite, or NaN at a pole.
 *
 * Each argument comes near from each side, and then all do at once. Three values tell whether they converge, and to
 * what. Where the limit depends on the way, as for S / (S + P), the smallest holds. */
COLD vec limit(int l, const vec *k, const vec *x)
{
    const int count = ARGUMENT_COUNT(l);
    vec best = all(INFINITY), moved[ARITY], f[1 + ARITY], seen[3];
    mask found = NOWHERE;
    LOOP(way, 2 * count + 1) {
        mask valid = way < 2 * count ? NOT(NOWHERE) : NOT(found);
        LOOP(point, 3) {
            LOOP(j, count) {
                const double distance = (way % 2 ? -NUDGE : NUDGE) * (1 << 3 * point);
                moved[j] = x[j] + (way / 2 == j || way / 2 == count ? distance : 0) * SCALE(k, SPECIES_OF(l, j));
                if (!KIND[SPECIES_OF(l, j)][0]) valid &= moved[j] >= 0;
            }
            if (!any(valid)) break;
            run_at(l, k, moved, -1, all(0), f);
            seen[point] = f[0];
            valid &= is_finite(f[0]);
        }
        if (!any(valid)) continue;
        const vec near = seen[1] - seen[0], far = seen[2] - seen[1];
        const mask converges = magnitude(near) < CONVERGING * magnitude(far);
        vec value = pick(converges, seen[0] - near * (near / (far - near)), seen[0]);
        value = pick(converges & (magnitude(value) < magnitude(far)), all(0), value);
        valid &= converges | (magnitude(near) <= LEVEL * magnitude(seen[0]));
        best = pick(valid & (magnitude(value) < magnitude(best)), value, best);
        found |= valid;
    }
    return pick(found, best, all(NAN));
}

/* Where argument j is nearly gone, and its use does not fall in proportion. */
static inline __attribute__((always_inline)) mask lingers(int l, int j, const vec *k, const vec *x, const vec *f)
{
    const vec use = USE_OF(l, j) * f[0];
    const mask falls = x[j] * USE_OF(l, j) * f[1 + j] >= PROPORTIONAL * use;
    return (x[j] < WIDTH * SIZE(k, SPECIES_OF(l, j))) & (use >= 0) & (JUMPS ? NOT(falls) | (x[j] == 0) : NOT(falls));
}

/* Below the width, hold the use of argument j under the straight line from zero to its value at the width. Only a
 * law that would reach zero in a finite time is changed, such as a constant or a square root. That of an equilibrium is
 * no speed, and is changed only if it would go on at zero. */
COLD void stop(int l, int j, const vec *k, const vec *x, mask where, vec *f, Trouble *trouble)
{
    const vec width = WIDTH * SIZE(k, SPECIES_OF(l, j)), trace = TRACE * width, share = x[j] / width;
    const double sign = USE_OF(l, j);
    vec edge[1 + ARITY], at_zero[1 + ARITY];
    run_at(l, k, x, j, trace, edge);
    where &= (sign * edge[0] > 0) & (trace * sign * edge[1 + j] < PROPORTIONAL * sign * edge[0]);
    if (!any(where)) return;
    run_at(l, k, x, j, all(0), at_zero);
    if (INSTANT) where &= sign * at_zero[0] > 0;
    run_at(l, k, x, j, width, edge);
    const mask uses = sign * edge[0] > 0;
    where &= NOT(share * sign * edge[0] > sign * f[0]);
    f[0] = pick(where, pick(uses, share * edge[0], all(0)), f[0]);
    LOOP(other, ARGUMENT_COUNT(l)) {
        const vec slope = other == j ? edge[0] / width : share * edge[1 + other];
        f[1 + other] = pick(where, pick(uses, slope, all(0)), f[1 + other]);
    }
    where &= sign * at_zero[0] > GOES_ON * magnitude(edge[0]);
    trouble->stopped = pick(where, all(FIRST_ARGUMENT(l) + j), trouble->stopped);
}

/* Where argument j of an equilibrium is no more than a trace. */
static inline __attribute__((always_inline)) mask is_trace(int l, int j, const vec *k, const vec *x)
{
    return INSTANT && USE_OF(l, j) ? x[j] < TRACE * WIDTH * SIZE(k, SPECIES_OF(l, j)) : NOWHERE;
}

/* There, replace a root by its chord from zero. Newton's method would leap back and forth over any finer solution. */
COLD void straighten(int l, int j, const vec *k, const vec *x, mask where, vec *f)
{
    const vec trace = TRACE * WIDTH * SIZE(k, SPECIES_OF(l, j));
    vec edge[1 + ARITY], at_zero[1 + ARITY];
    run_at(l, k, x, j, all(0), at_zero);
    if (!any(where &= is_finite(at_zero[0]) & NOT(is_finite(at_zero[1 + j])))) return;
    run_at(l, k, x, j, trace, edge);
    const vec chord = (edge[0] - at_zero[0]) / trace; /* which rounding may have swallowed */
    f[0] = pick(where, at_zero[0] + x[j] * chord, f[0]);
    f[1 + j] = pick(where, pick(magnitude(chord) > magnitude(edge[1 + j]), chord, edge[1 + j]), f[1 + j]);
}

/* Evaluate a law with all care. It is zero where its rate constant is, and so is a derivative that is not finite. */
COLD void run_with_care(int l, const vec *k, const vec *x, vec *f, Trouble *trouble)
{
    const int count = ARGUMENT_COUNT(l);
    const mask on = k[N_STEP + l] != 0;
    mask lingering[ARITY];
    run_at(l, k, x, -1, all(0), f);
    mask lost = on & NOT(is_finite(f[0]));
    LOOP(j, count) lost &= is_finite(x[j]);
    if (any(lost)) {
        f[0] = pick(lost, limit(l, k, x), f[0]);
        LOOP(j, count) f[1 + j] = pick(lost, all(NAN), f[1 + j]);
        trouble->broken = pick(lost & NOT(is_finite(f[0])), all(l), trouble->broken);
    }
    LOOP(j, count) if (any(is_trace(l, j, k, x))) straighten(l, j, k, x, is_trace(l, j, k, x), f);
    LOOP(j, count) lingering[j] = USE_OF(l, j) ? on & lingers(l, j, k, x, f) : NOWHERE;
    LOOP(j, count) if (any(lingering[j])) stop(l, j, k, x, lingering[j], f, trouble);
    /* A root has no slope at zero. With that from just above, an implicit step nears its solution from below. */
    if (REGULARISED) LOOP(j, count) {
        const mask steep = (x[j] == 0) & NOT(is_finite(f[1 + j]));
        vec above[1 + ARITY];
        if (!any(steep)) continue;
        run_at(l, k, x, j, TRACE * WIDTH * SIZE(k, SPECIES_OF(l, j)), above);
        f[1 + j] = pick(steep & (USE_OF(l, j) * above[1 + j] > 0), above[1 + j], f[1 + j]);
    }
    f[0] = pick(on, f[0], all(0));
    LOOP(j, count) f[1 + j] = pick(is_finite(f[1 + j]), f[1 + j], all(0));
}

/* Add each law to the extent of its net reaction, and set its derivatives. */
INLINE void apply_laws(const vec *k, const vec *m, vec *extent, vec *partial, Trouble *trouble)
{
    trouble->stopped = trouble->broken = all(-1);
    EACH(l, N_LAW) {
        vec x[ARITY], f[1 + ARITY];
        ARGUMENTS(j, l) x[j] = m[SPECIES_OF(l, j)];
        run(l, k, x, f);
        vec sum = f[0];
        mask doubtful = NOWHERE;
        ARGUMENTS(j, l) {
            sum += f[1 + j];
            if (USE_OF(l, j)) doubtful |= lingers(l, j, k, x, f) | is_trace(l, j, k, x);
        }
        if (__builtin_expect(any(doubtful | NOT(is_finite(sum))), 0)) {
            /* Copies, so that the usual case can stay in registers. */
            vec given[ARITY], mended[1 + ARITY];
            Trouble found = *trouble;
            ARGUMENTS(j, l) given[j] = x[j];
            run_with_care(l, k, given, mended, &found);
            const mask changed = doubtful | NOT(is_finite(sum));
            f[0] = pick(changed, mended[0], f[0]);
            ARGUMENTS(j, l) f[1 + j] = pick(changed, mended[1 + j], f[1 + j]);
            *trouble = found;
        }
        extent[REACTION_OF(l)] += (1.0 - 2 * WAY_OF(l)) * k[N_STEP + l] * f[0];
        ARGUMENTS(j, l) partial[FIRST_ARGUMENT(l) + j] = k[N_STEP + l] * f[1 + j];
    }
}

/* Tell the caller where laws were stopped, in the lanes that count. */
static inline void note_stops(const Trouble *trouble, mask where, int64_t first, Status *status)
{
    where &= trouble->stopped >= 0;
    if (N_LAW && any(where)) LOOP(lane, LANES) {
        if (LANE(where, lane)) status->stopped[(int)LANE(trouble->stopped, lane)] = first + lane;
    }
}

/* Tell the caller of the law that is not finite in a lane, and of the concentrations there. */
COLD void note_broken(const Trouble *trouble, const vec *m, int lane, int64_t first, Status *status)
{
    status->node = first + lane;
    status->law = LANE(trouble->broken, lane);
    LOOP(i, SPECIES) status->values[i] = LANE(m[i], lane);
}
