/* The reaction stage of Liu, Wang and Wang. At each node, and for all reactions l together, it solves
 *
 *     ln(R_l / (eta_l dt) + 1) = -sum_i sigma_il mu_i(x_i),    x = a + sigma R,
 *
 * twice. The predictor has eta = kr a^beta and mu = ln x + U. The corrector has eta at the mean of a and the
 * prediction, and mu = G(a, x) - 1 + U + dt (ln x - ln a). Each is the minimum of a strictly convex function
 * over x > 0 and w = R + eta dt > 0. Newton's method finds it, with a line search that stays in that set. */

#define MAX_ITERATIONS 500

typedef struct {
    double x[SPECIES], w[CHANNELS]; /* both are kept, as either may be far smaller than R */
    double gradient[CHANNELS], curvature[SPECIES];
} Point;

typedef struct {
    double a[SPECIES], eta_dt[CHANNELS], log_ratio[CHANNELS]; /* ln(kf / kr) = -sigma^T U */
    double dt;
    int corrector;
} Equation;

static void evaluate(const Equation *e, Point *p)
{
    double mu[SPECIES];
    LOOP(i, SPECIES) {
        const double a = e->a[i], x = p->x[i];
        if (!e->corrector) {
            mu[i] = log(x);
            p->curvature[i] = 1 / x;
            continue;
        }
        /* G = ln x + ln(1 + s) / s with s = (x - a) / a, which is 0 / 0 at rest. */
        const double s = (x - a) / a, logarithm = s > -0.5 ? log1p(s) : log(x / a);
        const int near = fabs(s) < 1e-4;
        const double quotient = near ? 1 - s * (1. / 2 - s * (1. / 3 - s / 4)) : logarithm / s;
        mu[i] = log(x) + quotient - 1 + e->dt * logarithm;
        p->curvature[i] = (near ? 1. / 2 - s * (1. / 3 - s / 4) : (1 - quotient) / s) / a + e->dt / x;
    }
    LOOP(r, CHANNELS) p->gradient[r] = log(p->w[r] / e->eta_dt[r]) - e->log_ratio[r];
    LOOP(c, N_CHANGE) p->gradient[CHANGE[c][1]] += CHANGE[c][2] * mu[CHANGE[c][0]];
}

/* The Hessian diag(1 / w) + sigma^T diag(curvature) sigma is positive definite, so it needs no pivoting. */
static void newton_direction(const Point *p, double *dw, double *dx)
{
    OFF_STACK double h[CHANNELS][CHANNELS];
    memset(h, 0, sizeof h);
    LOOP(r, CHANNELS) h[r][r] = 1 / p->w[r], dw[r] = -p->gradient[r];
    LOOP(c, N_CHANGE) LOOP(d, N_CHANGE) {
        if (CHANGE[c][0] == CHANGE[d][0])
            h[CHANGE[c][1]][CHANGE[d][1]] += CHANGE[c][2] * CHANGE[d][2] * p->curvature[CHANGE[c][0]];
    }
    LOOP(r, CHANNELS) for (int s = r + 1; s < CHANNELS; s++) {
        const double factor = h[s][r] / h[r][r];
        if (factor == 0) continue;
        for (int j = r; j < CHANNELS; j++) h[s][j] -= factor * h[r][j];
        dw[s] -= factor * dw[r];
    }
    for (int r = CHANNELS - 1; r >= 0; r--) {
        for (int j = r + 1; j < CHANNELS; j++) dw[r] -= h[r][j] * dw[j];
        dw[r] /= h[r][r];
    }
    LOOP(i, SPECIES) dx[i] = 0;
    LOOP(c, N_CHANGE) dx[CHANGE[c][0]] += CHANGE[c][2] * dw[CHANGE[c][1]];
}

static double slope_along(const Point *p, const double *dw)
{
    double slope = 0;
    LOOP(r, CHANNELS) slope += p->gradient[r] * dw[r];
    return slope;
}

/* Solve with eta at the concentrations `mobile`. Return whether Newton's method converged. */
static int solve(Equation *e, const double *kr, const double *mobile, Point *p, int64_t *iterations)
{
    LOOP(s, N_STEP) {
        const int r = STEP[s][0];
        if (!STEP[s][1]) continue;
        e->eta_dt[r] = kr[r] * e->dt;
        LOOP(o, ORDER) if (REACTANT[s][o] < SPECIES) e->eta_dt[r] *= mobile[REACTANT[s][o]];
        p->w[r] = e->eta_dt[r];
    }
    memcpy(p->x, e->a, sizeof p->x);
    evaluate(e, p);

    LOOP(iteration, MAX_ITERATIONS) {
        double dw[CHANNELS], dx[SPECIES], size = 0, fall = 0;
        newton_direction(p, dw, dx);
        ++*iterations;
        const double descent = slope_along(p, dw);
        if (!isfinite(descent)) return 0;
        LOOP(r, CHANNELS) size = fmax(size, fabs(dw[r]) / p->w[r]), fall = fmax(fall, -dw[r] / p->w[r]);
        LOOP(i, SPECIES) size = fmax(size, fabs(dx[i]) / p->x[i]), fall = fmax(fall, -dx[i] / p->x[i]);

        /* Stop short of the boundary, then shorten until the step no longer overshoots the line's minimum. */
        const Point start = *p;
        for (double length = fall > 0.99 ? 0.99 / fall : 1;; length /= 2) {
            LOOP(r, CHANNELS) p->w[r] = start.w[r] + length * dw[r];
            LOOP(i, SPECIES) p->x[i] = start.x[i] + length * dx[i];
            if (size < 1e-9) return 1;
            evaluate(e, p);
            if (length * size < 0.1 || slope_along(p, dw) <= -0.5 * descent) break;
        }
    }
    return 0;
}

/* Advance the concentrations c[species][node] by dt, in place. */
void react(int64_t nodes, double *const *c, const Rate (*rates)[2], double dt, double unused, Report *report)
{
    Equation e = {.dt = dt};
    Point p;
    double kr[CHANNELS], midpoint[SPECIES];

    for (int64_t node = 0; node < nodes; node++) {
        LOOP(i, SPECIES) e.a[i] = c[i][node];
        LOOP(r, CHANNELS) {
            kr[r] = rates[r][1].values[node * rates[r][1].stride];
            e.log_ratio[r] = log(rates[r][0].values[node * rates[r][0].stride] / kr[r]);
        }
        e.corrector = 0;
        int solved = solve(&e, kr, e.a, &p, &report->iterations);
        LOOP(i, SPECIES) midpoint[i] = (e.a[i] + p.x[i]) / 2;
        e.corrector = 1;
        solved = solved && solve(&e, kr, midpoint, &p, &report->iterations);
        if (!solved) {
            *report = (Report){report->iterations, 0, node, 0, DIVERGED};
            LOOP(i, SPECIES) if (!(p.x[i] >= p.x[report->species])) report->species = i;
            return;
        }
        LOOP(i, SPECIES) c[i][node] = p.x[i];
    }
}
