/* The operations of which the program of a rate law consists. symbolic/program.py has their derivatives. */

#define WHOLE 1e-12         /* within this of 0 or 1, the share of a condition is rounding */
#define UNDERFLOWS 750      /* the argument from which exp(-x) is zero */
#define TRAPEZOID_STEP 0.2  /* beside the width of its integrand, the step at which the rule is right to rounding */

static inline mask is_finite(vec v) { return magnitude(v) <= DBL_MAX; }
static inline vec truth(mask m) { return pick(m, all(1), all(0)); }

/* A condition on space is a share at the nodes beside its edge, so that the law keeps its integral. */
static inline vec choose(vec share, vec yes, vec no)
{
    return pick(share > 1 - WHOLE, yes, pick(share < WHOLE, no, no + share * (yes - no)));
}

/* The same for a condition on the concentrations, on whose ramp one branch may lie outside its domain. */
static inline vec blend(vec share, vec yes, vec no)
{
    return pick((share >= 1) | ((share > 0) & NOT(is_finite(no))), yes,
                pick((share <= 0) | NOT(is_finite(yes)), no, no + share * (yes - no)));
}

#define WIDTH 1e-9 /* of the ramps that stand for a jump and that stop a law at zero, as a share of the concentration */
/* The share of a ramp by which its slope reaches past its ends. A state that rests there, give or take its rounding,
 * would otherwise send Newton's method onto the ramp and back for ever. */
#define FOOT 1e-5

#define WHOLE(exponent) ((exponent) >= 0 && (exponent) <= 64 && (exponent) == (int)(exponent))
#define RAISE(result, base, exponent) \
    for (int bits = (exponent); bits; bits >>= 1, base *= base) if (bits & 1) result *= base

static __attribute__((noinline, unused)) vec power_by_lane(vec a, vec b)
{
    LOOP(l, LANES) {
        double base = LANE(a, l), exponent = LANE(b, l), result = 1;
        if (WHOLE(exponent)) {
            RAISE(result, base, exponent);
        } else {
            result = pow(base, exponent);
        }
        LANE(a, l) = result;
    }
    return a;
}

/* An exponent is an input, so only now can a whole one be seen. */
static inline vec power(vec a, vec b)
{
    const double exponent = LANE(b, 0);
    if (!WHOLE(exponent) || any(b != exponent)) return power_by_lane(a, b);
    vec result = all(1);
    RAISE(result, a, exponent);
    return result;
}

static inline vec root(vec a)
{
    LOOP(l, LANES) LANE(a, l) = sqrt(LANE(a, l));
    return a;
}

/* The modified Bessel functions of whole order: I by its series, and K by the trapezoidal rule on its integral. */
static inline double bessel_i(double x, double order)
{
    const double n = fabs(order);
    double term = pow(x / 2, n) / tgamma(n + 1), sum = term;
    for (int j = 1; fabs(term) > DBL_EPSILON / 8 * fabs(sum); j++) sum += term *= x * x / (4 * j * (j + n));
    return sum;
}

static inline double bessel_k(double x, double order)
{
    if (!(x > 0 && x < UNDERFLOWS)) return x == 0 ? INFINITY : x > 0 ? 0 : NAN;
    const double step = TRAPEZOID_STEP / sqrt(1 + x + fabs(order));
    double term = exp(-x), sum = term / 2;
    for (int j = 1; term > DBL_EPSILON / 8 * sum; j++) sum += term = exp(-x * cosh(j * step)) * cosh(order * j * step);
    return sum * step;
}

static inline double bessel_j(double x, double order) { return jn(order, x); }
static inline double bessel_y(double x, double order) { return yn(order, x); }

/* The value of the table at an `address`, or its `slope`. See `rows` in symbolic/tables.py. */
static inline double look_up(double at, double address, int slope)
{
    const double *x = (const double *)(intptr_t)address + 1, *y = x + (int)x[-1];
    int low = 0, high = (int)x[-1] - 1;
    if (at < x[low] || at > x[high]) return slope ? 0 : y[at < x[low] ? low : high];
    while (high - low > 1) *(at < x[(low + high) / 2] ? &high : &low) = (low + high) / 2;
    return (slope ? y[high] - y[low] : y[low] * (x[high] - at) + y[high] * (at - x[low])) / (x[high] - x[low]);
}

#define ON_VECTORS(DO) \
    DO(ZERO, all(0)) \
    DO(ONE, all(1)) \
    DO(ADD, a + b) \
    DO(SUBTRACT, a - b) \
    DO(NEGATE, -a) \
    DO(HALF, 0.5 * a) \
    DO(MULTIPLY, a * b) \
    DO(CHAIN, pick(b == 0, all(0), a * b)) \
    DO(DIVIDE, a / b) \
    DO(POWER, power(a, b)) \
    DO(SQRT, root(a)) \
    DO(ABS, magnitude(a)) \
    DO(SIGN, pick(a < 0, all(-1), all(1))) \
    DO(MIN, pick((a < b) | (a != a), a, b)) \
    DO(MAX, pick((a > b) | (a != a), a, b)) \
    DO(LESS, truth(a < b)) \
    DO(AT_MOST, truth(a <= b)) \
    DO(EQUAL, truth(a == b)) \
    DO(BOTH, a * b) \
    DO(EITHER, a + b - a * b) \
    DO(UNLESS, 1 - a) \
    DO(CHOOSE, choose(a, b, c)) \
    DO(BLEND, blend(a, b, c)) \
    DO(RAMP_WIDTH, pick(is_finite(a), WIDTH * a, all(0)) + 1e-300) \
    DO(RAMP, pick(a > 0, smaller(a, all(1)), all(0))) \
    DO(ON_RAMP, truth((a > -FOOT * truth(b > 0)) & (a < 1 + FOOT)))

#define BY_LANE(DO) \
    DO(FLOOR, floor(a)) \
    DO(TABLE, look_up(a, b, 0)) \
    DO(TABLE_SLOPE, look_up(a, b, 1)) \
    DO(EXP, exp(a)) \
    DO(EXPM1, expm1(a)) \
    DO(LN, log(a)) \
    DO(SIN, sin(a)) \
    DO(COS, cos(a)) \
    DO(TAN, tan(a)) \
    DO(SINH, sinh(a)) \
    DO(COSH, cosh(a)) \
    DO(TANH, tanh(a)) \
    DO(ASIN, asin(a)) \
    DO(ACOS, acos(a)) \
    DO(ATAN, atan(a)) \
    DO(ATAN2, atan2(a, b)) \
    DO(ERF, erf(a)) \
    DO(GAUSS, M_2_SQRTPI * exp(-a * a)) \
    DO(BESSELJ, bessel_j(a, b)) \
    DO(BESSELY, bessel_y(a, b)) \
    DO(BESSELI, bessel_i(a, b)) \
    DO(BESSELK, bessel_k(a, b))

#define DEFINE_ON_VECTORS(name, result) static inline vec do_##name(vec a, vec b, vec c) { return result; }
#define DEFINE_BY_LANE(name, result) \
    static __attribute__((noinline, unused)) vec do_##name(vec first, vec second, vec third) \
    { \
        _Pragma("GCC unroll 1") LOOP(l, LANES) { \
            const double a = LANE(first, l), b __attribute__((unused)) = LANE(second, l); \
            LANE(first, l) = result; \
        } \
        return first; \
    }
ON_VECTORS(DEFINE_ON_VECTORS)
BY_LANE(DEFINE_BY_LANE)
