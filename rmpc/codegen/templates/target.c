/* ---- The steady-state target: the safe steady state that is nearest to a set-point ---- */

/* Return by how much the steady outputs y pass what a target may use of a limit. */
static double steady_excess(const tube_data *tube, const limit_data *limit, const double *y)
{
    const double *whole = tube->signals[limit->signal].whole;
    double value = limit->sign * y[limit->signal];
    FOR(c, NEXCITED) value += whole[c] * fabs(y[NSIGNALS + c]);
    return value - limit->steady_room;
}

static void cut_target(const tube_data *tube, const limit_data *limit, const double *y,
                       rmpc_projection *qp, int place)
{
    const double *whole = tube->signals[limit->signal].whole;
    double slope[RMPC_SLOTS(RMPC_NOUT)] = {0}, by_theta[RMPC_NU] = {0}, *row = qp->rows[place];
    slope[limit->signal] = limit->sign / limit->scale;
    FOR(c, NEXCITED) slope[NSIGNALS + c] += whole[c] * signum(y[NSIGNALS + c]) / limit->scale;
    add_transposed(by_theta, &steady_y_by_theta, slope);
    add_transposed(row, &detour, by_theta);
    qp->upper[place] = dot(row, qp->v, RMPC_NU) - steady_excess(tube, limit, y) / limit->scale;
}

/* Set the aim's theta to the safe one nearest to `own`, and the limits that hold it back. Return 0
 * if the search has failed; the plan's own rows still decide then. */
static int project_target(const problem *p, const double *own, rmpc_aim *aim)
{
    const tube_data *tube = p->tube;
    rmpc_projection *qp = &p->work->qp;
    int *limit_of = p->work->target_limits;
    double y[RMPC_SLOTS(RMPC_NOUT)];
    begin_projection(qp, RMPC_MAX_PIVOTS + TARGET_ROUNDS);
    copy(aim->theta, own, RMPC_NU);
    FOR(i, RMPC_NALL_LIMITS) aim->blocking[i] = 0;
    FOR(round, TARGET_ROUNDS) {
        int broken = 0;
        steady_outputs(aim->theta, p->past_q, y);
        FOR(i, RMPC_NALL_LIMITS) {
            const limit_data *limit = &tube->limits[i];
            const double tolerance = TARGET_TOLERANCE * INTERIOR * limit->scale;
            if (limit->soft || !(steady_excess(tube, limit, y) > tolerance)) continue;
            const int place = new_row(qp);
            cut_target(tube, limit, y, qp, place);
            limit_of[place] = i;
            broken = aim->blocking[i] = 1;
        }
        if (!broken) break;
        if (!project(qp, TOLERANCE / 4)) return 0;
        copy(aim->theta, own, RMPC_NU);
        add_product(aim->theta, &detour, qp->v);
    }
    FOR(i, RMPC_NALL_LIMITS) aim->blocking[i] = 0;
    FOR(j, qp->rank) aim->blocking[limit_of[qp->active[j]]] |= qp->multipliers[j] > 0;
    return 1;
}

/* The set-point comes first, and the stage cost only breaks ties. So that this stays true far from
 * the origin, the directions that the set-point leaves open start afresh from the result. */
static void nearest_target(const problem *p, const double *own, rmpc_aim *aim)
{
    double from[RMPC_NU], open[RMPC_NU];
    copy(from, own, RMPC_NU);
    FOR(restart, TARGET_RESTARTS) {
        if (!project_target(p, from, aim)) return;
        FOR(i, RMPC_NU) open[i] = i < NFELT ? 0 : p->work->qp.v[i];
        if (dot(open, open, RMPC_NU) == 0) return;
        add_product(from, &detour, open);
    }
}

/* Name the limits that the steady state of `own` breaks if d holds still. */
static void blocking_under_d(const tube_data *tube, const double *own, rmpc_aim *aim)
{
    const double no_q[RMPC_SLOTS(RMPC_NQ)] = {0};
    double theta[RMPC_NU], y[RMPC_SLOTS(RMPC_NOUT)];
    copy(theta, own, RMPC_NU);
    add_product(theta, &theta_by_d, aim->d);
    steady_outputs(theta, no_q, y);
    add_product(y, &steady_y_by_d, aim->d);
    FOR(i, RMPC_NALL_LIMITS) {
        const limit_data *limit = &tube->limits[i];
        const double excess = steady_excess(tube, limit, y) - limit->steady_reserve;
        aim->blocking[i] = !limit->soft && excess > 2 * TARGET_SPARE * INTERIOR * limit->scale;
    }
}

/* Give the theta of the steady state for a set-point, whatever the limits. */
static void wanted_theta(const double *reference, const double *load, double *theta)
{
    copy(theta, theta_of_drift, RMPC_NU);
    add_product(theta, &theta_by_reference, reference);
    add_product(theta, &theta_by_load, load);
}

static int is_noticeable(const double *correction)
{
    double x[RMPC_NX];
    product(x, RMPC_NX, &steady_x_by_theta, correction);
    FOR(i, RMPC_NR) if (!(fabs(row_times(&tracked, i, x)) <= noticeable[i])) return 1;
    return 0;
}

/* Bring the aim up to date with a set-point, the last forecast and the load. */
static void take_aim(const problem *p, const double *reference, const double *d, const double *load,
                     rmpc_aim *aim)
{
    const int tube = (int)(p->tube - tubes);
    double wanted[RMPC_NU], own[RMPC_NU], x[RMPC_NX];
    if (aim->tube == tube && all_equal(aim->reference, reference, RMPC_NR) &&
        all_equal(aim->d, d, RMPC_ND) && all_equal(aim->load, load, RMPC_NLOAD)) {
        return;
    }
    aim->tube = tube;
    copy(aim->reference, reference, RMPC_NR);
    copy(aim->d, d, RMPC_ND);
    copy(aim->load, load, RMPC_NLOAD);

    wanted_theta(reference, load, wanted);
    copy(own, wanted, RMPC_NU); /* the plan rests off the true state by the steady error */
    add_product(own, &p->tube->own_theta_by_load, load);
    nearest_target(p, own, aim);
    FOR(i, RMPC_NU) aim->correction[i] = RMPC_ND ? 0 : aim->theta[i] - own[i];
    if (RMPC_ND) { /* theta must suit every d, so it is a way out and no aim */
        add_product(wanted, &theta_by_d, d);
        blocking_under_d(p->tube, own, aim);
    } else if (!is_noticeable(aim->correction)) {
        FOR(i, RMPC_NALL_LIMITS) aim->blocking[i] = 0;
    }
    add_scaled(wanted, 1, aim->correction, RMPC_NU);
    steady_state(wanted, x);
    add_product(x, &steady_x_by_d, d);
    add_product(x, &steady_x_by_load, load);
    product(aim->tracked, RMPC_NR, &tracked, x);
}
