/* ---- The steady-state target: the safe steady state that is nearest to a set-point ---- */

/* So many of the target's rows, each with its room, and what is added to the steady state. */
typedef struct {
    int count;
    int consistent; /* nonlinear terms are taken to be anchored at that very steady state */
    double room[RMPC_SLOTS(RMPC_NALL_LIMITS)];
    double known[RMPC_SLOTS(RMPC_NOUT)];
    double theta[RMPC_NU];
    double x[RMPC_COURSE_NX];
} target_rows;

static double gain_of(const target_rows *rows, const target_row *row, int channel)
{
    return (rows->consistent ? row->consistent_gains : row->gains)[channel];
}

/* Return by how much of its scale the steady outputs y pass a row, less a soft row's slack. */
static double steady_excess(const tube_data *tube, const target_rows *rows, int index,
                            const double *y, const double *v)
{
    const target_row *row = &tube->target_rows[index];
    const limit_data *limit = &tube->limits[row->limit];
    const int slack = index - tube->hard_targets;
    double value = limit->sign * y[limit->signal] - rows->room[index];
    FOR(c, RMPC_NQ) value += gain_of(rows, row, c) * fabs(y[NSIGNALS + c]);
    value /= limit->scale;
    return RMPC_NSOFT && slack >= 0 ? value - TARGET_SOFTNESS * v[RMPC_NU + slack] : value;
}

static void cut_target(const tube_data *tube, const target_rows *rows, int index, const double *y,
                       double *out)
{
    const target_row *row = &tube->target_rows[index];
    const limit_data *limit = &tube->limits[row->limit];
    const int slack = index - tube->hard_targets;
    double slope[RMPC_SLOTS(RMPC_NOUT)] = {0}, by_theta[RMPC_NU] = {0};
    slope[limit->signal] = limit->sign / limit->scale;
    FOR(c, RMPC_NQ) {
        slope[NSIGNALS + c] += gain_of(rows, row, c) * signum(y[NSIGNALS + c]) / limit->scale;
    }
    add_transposed(by_theta, &steady_y_by_theta, slope);
    add_transposed(out, &detour, by_theta);
    if (RMPC_NSOFT && slack >= 0) out[RMPC_NU + slack] = -TARGET_SOFTNESS;
}

/* Give the safe theta nearest to `own`, and mark the limits that hold it back. Return 0 if the
 * search has failed; the plan's own rows still decide then. */
static int project_target(const problem *p, const target_rows *rows, const double *own,
                          double *theta, int *blocking)
{
    const double no_q[RMPC_SLOTS(RMPC_NQ)] = {0};
    rmpc_projection *qp = &p->work->qp;
    int *limit_of = p->work->target_limits;
    double y[RMPC_SLOTS(RMPC_NOUT)];
    begin_projection(qp, RMPC_MAX_PIVOTS + TARGET_ROUNDS);
    copy(theta, own, RMPC_NU);
    FOR(i, RMPC_NALL_LIMITS) blocking[i] = 0;
    FOR(round, TARGET_ROUNDS) {
        int broken = 0;
        steady_outputs(theta, no_q, y);
        add_scaled(y, 1, rows->known, RMPC_NOUT);
        FOR(i, rows->count) {
            const double excess = steady_excess(p->tube, rows, i, y, qp->v);
            if (!(excess > TARGET_TOLERANCE * INTERIOR)) continue;
            const int place = new_row(qp);
            cut_target(p->tube, rows, i, y, qp->rows[place]);
            qp->upper[place] = dot(qp->rows[place], qp->v, RMPC_NV) - excess;
            limit_of[place] = p->tube->target_rows[i].limit;
            broken = blocking[limit_of[place]] = 1;
        }
        if (!broken) break;
        if (!project(qp, TOLERANCE / 4)) return 0;
        copy(theta, own, RMPC_NU);
        add_product(theta, &detour, qp->v);
    }
    FOR(i, RMPC_NALL_LIMITS) blocking[i] = 0;
    FOR(j, qp->rank) blocking[limit_of[qp->active[j]]] |= qp->multipliers[j] > 0;
    return 1;
}

/* The set-point comes first, and the stage cost only breaks ties. So that this stays true far from
 * the origin, the directions that the set-point leaves open start afresh from the result. */
static int nearest_target(const problem *p, const target_rows *rows, const double *own,
                          double *theta, int *blocking)
{
    double from[RMPC_NU], open[RMPC_NU];
    copy(from, own, RMPC_NU);
    FOR(restart, TARGET_RESTARTS) {
        if (!project_target(p, rows, from, theta, blocking)) return 0;
        FOR(i, RMPC_NU) open[i] = i < NFELT ? 0 : p->work->qp.v[i];
        if (dot(open, open, RMPC_NU) == 0) break;
        add_product(from, &detour, open);
    }
    return 1;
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

/* Give what an error of state and input adds to u - K x, and to the outputs. */
static void effects_of(const double *error, double *move, double *y)
{
    const double zero[NERRORS] = {0};
    double at_zero[RMPC_SLOTS(RMPC_NOUT)];
    FOR(i, RMPC_NU) move[i] = error[RMPC_NX + i] - row_times(&lqr_gain, i, error);
    model_outputs(error, move, y);
    model_outputs(zero, zero, at_zero);
    add_scaled(y, -1, at_zero, RMPC_NOUT);
}

/* Set the aim for its set-point, d, load and lasting error. Return 0 if it is not safe. */
static int aim_under(const problem *p, target_rows *rows, rmpc_aim *aim)
{
    const tube_data *tube = p->tube;
    double wanted[RMPC_NU], for_d[RMPC_NU], own[RMPC_NU], safe[RMPC_NU], y[RMPC_SLOTS(RMPC_NOUT)];
    product(aim->asked, RMPC_NU, &theta_by_reference, aim->reference);
    wanted_theta(aim->reference, aim->load, wanted);
    add_scaled(wanted, 1, rows->theta, RMPC_NU);
    product(for_d, RMPC_NU, &theta_by_d, aim->d);
    effects_of(aim->error, own, y);
    FOR(i, RMPC_NU) own[i] = wanted[i] - own[i]; /* the plan rests off the truth by that error */
    FOR(i, tube->target_count) {
        const limit_data *limit = &tube->limits[tube->target_rows[i].limit];
        rows->room[i] = tube->target_rows[i].room - limit->soft * limit->sign * y[limit->signal];
    }
    if (RMPC_ND) { /* theta must suit every d, so it is a way out, and no aim */
        rows->count = tube->hard_targets;
        nearest_target(p, rows, own, aim->theta, aim->blocking);
        add_scaled(own, 1, for_d, RMPC_NU);
        add_product(rows->known, &steady_y_by_d, aim->d);
        FOR(i, tube->target_count) rows->room[i] += tube->target_rows[i].reserve;
    }
    rows->count = tube->target_count;
    const int found = nearest_target(p, rows, own, safe, aim->blocking);
    if (!RMPC_ND) copy(aim->theta, safe, RMPC_NU);
    add_scaled(safe, -1, own, RMPC_NU);
    if (!is_noticeable(safe)) FOR(i, RMPC_NALL_LIMITS) aim->blocking[i] = 0;

    FOR(i, RMPC_NU) {
        aim->correction[i] = RMPC_ND ? 0 : safe[i];
        aim->asked[i] += for_d[i];
        aim->steady[RMPC_NX + i] = wanted[i] += for_d[i] + safe[i];
    }
    steady_state(wanted, aim->steady);
    add_scaled(aim->steady, 1, rows->x, RMPC_COURSE_NX);
    add_product(aim->steady, &steady_x_by_d, aim->d);
    add_product(aim->steady, &steady_x_by_load, aim->load);
    add_product(aim->steady + RMPC_NX, &lqr_gain, aim->steady);
    product(aim->tracked, RMPC_NR, &tracked, aim->steady);
    return found;
}

/* Bring the aim up to date. */
static inline void take_aim(const problem *p, const double *reference, const double *d,
                            const double *load, const double *error, rmpc_aim *aim)
{
    const int tube = (int)(p->tube - tubes);
    if (aim->tube == tube && all_equal(aim->reference, reference, RMPC_NR) &&
        all_equal(aim->d, d, RMPC_ND) && all_equal(aim->load, load, RMPC_NLOAD) &&
        all_equal(aim->error, error, NERRORS)) {
        return;
    }
    target_rows rows = {0};
    aim->tube = tube;
    copy(aim->reference, reference, RMPC_NR);
    copy(aim->d, d, RMPC_ND);
    copy(aim->load, load, RMPC_NLOAD);
    copy(aim->error, error, NERRORS);
    FOR(c, RMPC_NQ) rows.known[NSIGNALS + c] = p->past_q[c];
    aim_under(p, &rows, aim);
}
