/* ---- A sufficient test that no limit binds ----
 *
 * It predicts nothing: every row is within `screen` times the plan's distance from its steady state
 * of the row of that steady state.
 */

static int clearly_passes(const problem *p, const rmpc_plan *plan, verdict *found)
{
    enum { DISTANCES = RMPC_NX + RMPC_NU + RMPC_NKNOWN };
    const tube_data *tube = p->tube;
    double distance[DISTANCES], y[RMPC_SLOTS(RMPC_NOUT)], q[RMPC_SLOTS(RMPC_NQ)] = {0};
    double reach[RMPC_SLOTS(RMPC_NLIMITED)];
    if (EQUATIONS) return 0;
    steady_state(plan->theta, distance);
    FOR(i, RMPC_NX) distance[i] = fabs(plan->start[i] - distance[i]);
    clear(distance + RMPC_NX, RMPC_NU);
    FOR(k, RMPC_HORIZON) FOR(i, RMPC_NU) {
        if (!isfinite(plan->moves[k][i])) return 0;
        distance[RMPC_NX + i] = larger(distance[RMPC_NX + i], fabs(plan->moves[k][i]));
    }
    FOR(i, RMPC_NKNOWN) distance[RMPC_NX + RMPC_NU + i] = fabs(p->known[i]);
    steady_outputs(plan->theta, p->past_q, y);
    FOR(c, NEXCITED) q[c] = fabs(y[NSIGNALS + c]);

    FOR(signal, RMPC_NLIMITED) {
        const signal_bound *bound = &tube->signals[signal];
        double width = tube->peak_margin[signal];
        if (plan->nu > 0) {
            FOR(k, bound->rows) width = larger(width, bound->margin[k] + p->history[bound->at + k]);
        }
        reach[signal] = dot(tube->screen + signal * DISTANCES, distance, DISTANCES);
        width += reach[signal] + dot(bound->whole, q, NEXCITED);
        FOR(side, 2) {
            if (hard_limits[2 * signal + side] < 0) continue;
            const limit_data *limit = &tube->limits[hard_limits[2 * signal + side]];
            const double room = limit->bound - INTERIOR * limit->scale;
            if (!(limit->sign * y[signal] + width <= room)) return 0;
        }
    }
    if (RMPC_NSOFT) FOR(row, tube->soft_count) {
        const limit_data *limit = &tube->limits[tube->soft_rows[row].limit];
        const double value = limit->sign * y[limit->signal] + reach[limit->signal];
        if (!(value + p->work->soft[row] <= 0)) return 0;
    }
    clear_verdict(found);
    return 1;
}
