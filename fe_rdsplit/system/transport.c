/* The weights of drift and flow on the edges from own nodes, which are in rows with these `bounds`, and their
 * derivatives. transport.py describes the method. */

#define SERIES_BELOW 0.3 /* the magnitude up to which the series of `bernoulli` is right to rounding */
#define RESOLVED 2 /* the Peclet number up to which the cells resolve a flow or a drift, as in flow.py */
#define UNRESOLVED 0.313 /* the upwind share of a flow there, coth(1) - 1 */
#define OVERFLOWS 700 /* an argument at which the exponential is still finite */
#define EDGES(i, k) for (int64_t i = 0; i < nodes; i++) for (int32_t k = bounds[i]; k < bounds[i + 1]; k++)

/* Return x / (exp(x) - 1), and set its derivative. */
static inline double bernoulli(double x, double *slope)
{
    const double s = x * x;
    if (s < SERIES_BELOW * SERIES_BELOW) {
        *slope = -0.5 + x * (1 / 6. + s * (-1 / 180. + s * (1 / 5040.)));
        return 1 - x / 2 +
               s * (1 / 12. + s * (-1 / 720. + s * (1 / 30240. + s * (-1 / 1209600. + s * (1 / 47900160.)))));
    }
    const double value = x / expm1(fmin(x, OVERFLOWS));
    *slope = value * ((1 - value) / x - 1);
    return value;
}

/* Exponential fitting, which has no flux where c exp(potential) is the same at both ends. */
void drift(int64_t nodes, const int32_t *bounds, const int32_t *columns, const double *diffusion,
           const double *potential, double *restrict inward, double *restrict outward)
{
    EDGES(i, k) {
        double slope;
        const double drop = potential[i] - potential[columns[k]], uphill = bernoulli(fabs(drop), &slope);
        inward[k] = diffusion[k] * (drop < 0 ? uphill - drop : uphill);
        outward[k] = diffusion[k] * (drop > 0 ? uphill + drop : uphill);
    }
}

/* Set the largest difference of the potential along each node's edges. */
void steepness(int64_t nodes, const int32_t *bounds, const int32_t *columns, const double *diffusion,
               const double *potential, double *restrict out)
{
    memset(out, 0, nodes * sizeof *out);
    EDGES(i, k) {
        const double drop = fabs(potential[i] - potential[columns[k]]);
        out[i] = diffusion[k] != 0 && drop > out[i] ? drop : out[i];
    }
}

/* Fitting scales the weights of a cell unevenly, so a negative one can come to outweigh the others, and a mode then
 * grows. So let it fade as the potential gets `steep`, which keeps the order, and be gone once the cells do not resolve
 * the drift. */
void fade(int64_t nodes, const int32_t *bounds, const int32_t *columns, const double *diffusion, const double *steep,
          double *restrict out)
{
    EDGES(i, k) {
        const double share = fmin(fmax(steep[i], steep[columns[k]]) / RESOLVED, 1);
        out[k] = diffusion[k] * (diffusion[k] < 0 ? 1 - share * share : 1);
    }
}

/* Add the central flux, and diffusion that grows from second order to upwinding with the Peclet number. Once the cells
 * no longer resolve the flow, it makes no weight negative. One that diffusion has made so is part of the tensor or of
 * the cell's shape, and stays unless the upwinding outweighs it. */
void carry(int64_t edges, const double *flow, const double *upwind, double *restrict inward, double *restrict outward)
{
    for (int64_t k = 0; k < edges; k++) {
        const double added = fabs(upwind[k]) / 2, in = inward[k] + added, out = outward[k] + added, half = flow[k] / 2;
        const double left = half > 0 ? in : out, lacking = fabs(half) - (left > 0 ? left : 0);
        const double share = added / (UNRESOLVED * fabs(half) + 1e-300),
                     lift = lacking > 0 ? lacking * (share < 1 ? share * share : 1) : 0;
        inward[k] = in - half + lift, outward[k] = out + half + lift;
    }
}

/* Set a Coupling of level.h, for the values c of the species that moves. `by_D` and `by_potential` are the derivatives
 * by the source at the nodes, or NULL. A weight is taken to follow the mean of D at its two ends, which is exact
 * in 1D. `outward` gets each edge's part of the diagonal, unless it is NULL. */
void couple(int64_t nodes, const int32_t *bounds, const int32_t *columns, const double *diffusion, const double *c,
            const double *D, const double *by_D, const double *potential, const double *by_potential,
            double *restrict inward, double *restrict diagonal, double *restrict outward)
{
    memset(diagonal, 0, nodes * sizeof *diagonal);
    EDGES(i, k) {
        const int32_t j = columns[k];
        double weight = 1, slope = -0.5, drop = 0, here = 0, there = 0;
        if (potential) weight = bernoulli(drop = potential[i] - potential[j], &slope);
        if (by_D && D[i] + D[j] > 0) {
            const double flux = ((weight + drop) * c[i] - weight * c[j]) / (D[i] + D[j]);
            here = flux * by_D[i], there = -flux * by_D[j];
        }
        if (by_potential) {
            const double flux = (slope + 1) * c[i] - slope * c[j];
            here += flux * by_potential[i], there += flux * by_potential[j];
        }
        diagonal[i] += diffusion[k] * here, inward[k] = diffusion[k] * there;
        if (outward) outward[k] = diffusion[k] * here;
    }
}
