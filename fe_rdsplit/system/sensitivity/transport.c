/* The derivatives of the kernels in system/transport.c. A name with d_ is the derivative of the one without. */

/* Set `out` to -K c for other `factors`, which are the derivatives of uniform diffusivities. */
PetscErrorCode scaled_transport(const Equation *e, const double *factors, double *out)
{
    Level level = *e->multigrid->fine;
    level.factor = factors;
    PetscCall(exchange(level.layout, e->c));
    transport(&level, e->c, out);
    return PETSC_SUCCESS;
}

/* Add what some weights make of the nodal values c to the `slots` of `out`. */
void add_flows(int64_t nodes, const int32_t *bounds, const int32_t *columns, const double *diffusion,
               const double *inward, const double *outward, const double *c, const int32_t *slots, double *restrict out)
{
    for (int64_t i = 0; i < nodes; i++) if (slots[i] >= 0) {
        double sum = 0;
        for (int32_t k = bounds[i]; k < bounds[i + 1]; k++)
            sum += inward[k] * (c[columns[k]] - c[i]) + (inward[k] - outward[k]) * c[i];
        out[slots[i]] += sum;
    }
}

void d_steepness(int64_t nodes, const int32_t *bounds, const int32_t *columns, const double *diffusion,
                 const double *potential, const double *d_potential, const double *steep, double *restrict d_steep)
{
    memset(d_steep, 0, nodes * sizeof *d_steep);
    EDGES(i, k) {
        const double drop = potential[i] - potential[columns[k]];
        if (fabs(drop) == steep[i]) d_steep[i] = (drop < 0 ? -1 : 1) * (d_potential[i] - d_potential[columns[k]]);
    }
}

void d_fade(int64_t nodes, const int32_t *bounds, const int32_t *columns, const double *diffusion, const double *plain,
            const double *steep, const double *d_steep, double *restrict d_diffusion)
{
    EDGES(i, k) if (plain[k] < 0) {
        const int64_t end = steep[i] > steep[columns[k]] ? i : columns[k];
        const double share = steep[end] / RESOLVED, d_share = d_steep[end] / RESOLVED;
        d_diffusion[k] = share < 1 ? d_diffusion[k] * (1 - share * share) - 2 * plain[k] * share * d_share : 0;
    }
}

/* Both results start as the derivative of the `diffusion`. */
void d_drift(int64_t nodes, const int32_t *bounds, const int32_t *columns, const double *diffusion,
             const double *potential, const double *d_potential, double *restrict d_inward, double *restrict d_outward)
{
    EDGES(i, k) {
        double slope;
        const double drop = potential[i] - potential[columns[k]], uphill = bernoulli(fabs(drop), &slope);
        const double moved = diffusion[k] * (d_potential[i] - d_potential[columns[k]]);
        d_inward[k] = d_inward[k] * (drop < 0 ? uphill - drop : uphill) + moved * (drop < 0 ? -slope - 1 : slope);
        d_outward[k] = d_outward[k] * (drop > 0 ? uphill + drop : uphill) + moved * (drop < 0 ? -slope : slope + 1);
    }
}

/* `inward` and `outward` are the weights before `carry`. */
void d_carry(int64_t edges, const double *flow, const double *upwind, const double *inward, const double *outward,
             const double *d_flow, const double *d_upwind, double *restrict d_inward, double *restrict d_outward)
{
    for (int64_t k = 0; k < edges; k++) {
        const double added = fabs(upwind[k]) / 2, d_added = (upwind[k] < 0 ? -1 : 1) * d_upwind[k] / 2;
        const double speed = fabs(flow[k]) / 2, d_speed = (flow[k] < 0 ? -1 : 1) * d_flow[k] / 2;
        const double left = added + (flow[k] > 0 ? inward[k] : outward[k]);
        const double d_left = d_added + (flow[k] > 0 ? d_inward[k] : d_outward[k]);
        const double lacking = speed - fmax(left, 0), share = added / (UNRESOLVED * speed + 1e-300);
        double d_lift = lacking > 0 ? d_speed - (left > 0 ? d_left : 0) : 0;
        if (lacking > 0 && share < 1)
            d_lift = share * (share * d_lift + 2 * lacking / speed * (d_added / UNRESOLVED - share * d_speed));
        d_inward[k] += d_added - d_flow[k] / 2 + d_lift, d_outward[k] += d_added + d_flow[k] / 2 + d_lift;
    }
}
