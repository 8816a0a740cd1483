/* Arithmetic on LANES values at once, as wide as the processor allows. A lane never affects another. */
#include <float.h>
#include <math.h>
#include <stdint.h>
#include <string.h>

#ifndef LANES
#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX__)
#define LANES 4
#else
#define LANES 2
#endif
#endif

#if LANES == 1
typedef double vec;
typedef int64_t mask;
#define LANE(v, l) (v)
static inline vec pick(mask m, vec yes, vec no) { return m ? yes : no; }
static inline vec magnitude(vec v) { return fabs(v); }
#else
typedef double vec __attribute__((vector_size(8 * LANES)));
typedef int64_t mask __attribute__((vector_size(8 * LANES)));
#define LANE(v, l) (v)[l]
static inline vec pick(mask m, vec yes, vec no) { return (vec)((m & (mask)yes) | (~m & (mask)no)); }
static inline vec magnitude(vec v) { return (vec)((mask)v & INT64_MAX); }
#endif

typedef vec unaligned __attribute__((aligned(8)));
#define AT(p) (*(unaligned *)(p)) /* the values from an address on */

#define TINY 1e-290 /* beside a size, it keeps a quotient finite. Changes below it are lost to underflow. */
#define UNROLLED(r, n) _Pragma("GCC unroll 16") for (int r = 0; r < (n); r++)
#define NOT(m) ((m) == 0)
#define NOWHERE ((mask){0})

static inline vec all(double x) { return x - (vec){0}; }
#if LANES == 4 && defined(__AVX__) /* where the compiler would compare and blend, or go lane by lane */
static inline vec larger(vec a, vec b) { return __builtin_ia32_maxpd256(a, b); }
static inline vec smaller(vec a, vec b) { return __builtin_ia32_minpd256(a, b); }
static inline int any(mask m) { return __builtin_ia32_movmskpd256((vec)m) != 0; }
#else
static inline vec larger(vec a, vec b) { return pick(a > b, a, b); }
static inline vec smaller(vec a, vec b) { return pick(a < b, a, b); }

static inline int any(mask m)
{
    int64_t found = 0;
    for (int l = 0; l < LANES; l++) found |= LANE(m, l);
    return found != 0;
}
#endif

/* Read `count` values. Spare lanes repeat the first. */
static inline vec load(const double *from, int count)
{
    vec v = all(from[0]);
    if (count == LANES) memcpy(&v, from, sizeof v);
    else memcpy(&v, from, count * sizeof *from);
    return v;
}

static inline void store(double *to, vec v, int count)
{
    if (count == LANES) memcpy(to, &v, sizeof v);
    else memcpy(to, &v, count * sizeof *to);
}

/* The lanes that hold one of `count` values. */
static inline mask first_lanes(int count)
{
    static const double numbers[] = {0, 1, 2, 3, 4, 5, 6, 7};
    return load(numbers, LANES) < (double)count;
}

/* The first lane that is set, where any is. */
static inline int first_of(mask m)
{
    int lane = 0;
    while (!LANE(m, lane)) lane++;
    return lane;
}

/* Magnitudes are ordered as their bits are, and a maximum of integers is one that the compiler vectorises. */
static inline int64_t raised(int64_t top, double value)
{
    int64_t bits;
    memcpy(&bits, &value, 8);
    bits &= INT64_MAX;
    return bits > top ? bits : top;
}

static inline double from_bits(int64_t top)
{
    double value;
    memcpy(&value, &top, 8);
    return isnan(value) ? INFINITY : value;
}

/* The largest of finite lanes */
static inline double largest(vec values)
{
    double result = LANE(values, 0);
    UNROLLED(lane, LANES) result = LANE(values, lane) > result ? LANE(values, lane) : result;
    return result;
}

static inline double total(vec sum)
{
    double result = 0;
    UNROLLED(lane, LANES) result += LANE(sum, lane);
    return result;
}
