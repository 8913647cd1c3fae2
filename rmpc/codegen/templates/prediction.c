/* ---- The signals along a plan ----
 *
 * u = K x + theta + c, with the moves c up to the horizon and the terminal feedback after it.
 * The outputs are the limited signals, followed by q, the input of the uncertainty.
 */

static void steady_state(const double *theta, double *x)
{
    copy(x, steady_x, RMPC_NX);
    add_product(x, &steady_x_by_theta, theta);
}

static void steady_outputs(const double *theta, const double *past_q, double *y)
{
    copy(y, steady_y, RMPC_NOUT);
    add_product(y, &steady_y_by_theta, theta);
    FOR(c, RMPC_NQ) y[NSIGNALS + c] += past_q[c];
}

/* Give u - K x of a plan at step k, where its state is x and its steady state x_s. */
static inline void planned_offset(const tube_data *tube, const rmpc_plan *plan, int k,
                                  const double *x, const double *x_s, double *offset)
{
    copy(offset, plan->theta, RMPC_NU);
    if (k < RMPC_HORIZON) {
        FOR(i, RMPC_NU) offset[i] += plan->moves[k][i];
    } else if (tube->turn.rows) {
        double distance[RMPC_NX];
        FOR(i, RMPC_NX) distance[i] = x[i] - x_s[i];
        add_product(offset, &tube->turn, distance);
    }
}

/* Give the outputs at step k, with what d, anchors and the input before the first step add. */
static inline void planned_outputs(const problem *p, int k, const double *x,
                                   const double *offset, double *y)
{
    model_outputs(x, offset, y);
    FOR(c, RMPC_NQ) y[NSIGNALS + c] += p->past_q[c];
    if (RMPC_ND || EQUATIONS) add_scaled(y, 1, p->work->known[k], RMPC_NOUT);
}

static inline void advance(double *x, const double *offset)
{
    double next[RMPC_NX];
    model_step(x, offset, next);
    copy(x, next, RMPC_NX);
}

/* A length that the compiler knows makes a full F faster. */
static inline double end_row(const tube_data *tube, int row, const double *distance)
{
    if (tube->F.column) return row_times(&tube->F, row, distance);
    return dot(tube->F.value + row * RMPC_NX, distance, RMPC_NX);
}

/* Find the least terminal set of a group of modes that holds the plan's end. */
static void measure_end(const tube_data *tube, int group, rmpc_prediction *out)
{
    double alpha = -1, total = 0;
    int end = tube->group_start[group];
    for (int row = end; row < tube->group_start[group + 1]; row++) {
        const double size = fabs(end_row(tube, row, out->distance));
        total += size;
        if (size > alpha) {
            alpha = size;
            end = row;
        }
    }
    const int negative = end_row(tube, end, out->distance) < 0;
    out->alpha[group] = isnan(total) ? total : alpha;
    out->ends[group] = negative ? -1 - end : 1 + end;
}

/* Predict a plan's first steps. With all of them, its steady state and its end follow. */
static void predict_first(const problem *p, const rmpc_plan *plan, int steps)
{
    rmpc_prediction *out = &p->work->along;
    const tube_data *tube = p->tube;
    double x[RMPC_NX], x_s[RMPC_NX], offset[RMPC_NU], y[RMPC_SLOTS(RMPC_NOUT)];
    steady_state(plan->theta, x_s);
    copy(x, plan->start, RMPC_NX);
    FOR(k, steps) {
        planned_offset(tube, plan, k, x, x_s, offset);
        planned_outputs(p, k, x, offset, y);
        FOR(i, RMPC_NOUT) out->y[i][k] = y[i];
        advance(x, offset);
    }
    if (steps < tube->steps) return;
    steady_outputs(plan->theta, p->past_q, y);
    if (EQUATIONS) add_scaled(y, 1, p->work->anchored_steady, RMPC_NOUT);
    FOR(i, RMPC_NOUT) out->y[i][tube->steps] = y[i];

    FOR(i, RMPC_NX) out->distance[i] = x[i] - x_s[i];
    if (EQUATIONS) add_scaled(out->distance, 1, p->work->anchored_end, RMPC_COURSE_NX);
    FOR(g, tube->groups) measure_end(tube, g, out);
}

static void predict(const problem *p, const rmpc_plan *plan)
{
    predict_first(p, plan, p->tube->steps);
}

/* Give the last plan one step later, from the nominal state x. */
static void shift(const tube_data *tube, const rmpc_state *s, const double *x, rmpc_plan *later)
{
    const rmpc_plan *last = &s->plan;
    double *appended = later->moves[RMPC_HORIZON - 1];
    copy(later->start, x, RMPC_NX);
    FOR(k, RMPC_HORIZON - 1) copy(later->moves[k], last->moves[k + 1], RMPC_NU);
    clear(appended, RMPC_NU);
    copy(later->theta, last->theta, RMPC_NU);
    later->nu = 1;
    if (tube->turn.rows) {
        double end[RMPC_NX], x_s[RMPC_NX], offset[RMPC_NU];
        steady_state(last->theta, x_s);
        copy(end, last->start, RMPC_NX);
        FOR(k, RMPC_HORIZON) {
            planned_offset(tube, last, k, end, x_s, offset);
            advance(end, offset);
        }
        add_scaled(end, -1, x_s, RMPC_NX);
        if (EQUATIONS) add_scaled(end, 1, s->equations.end, RMPC_COURSE_NX);
        add_product(appended, &tube->turn, end);
    }
}
