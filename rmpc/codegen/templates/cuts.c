/* ---- Cutting planes ----
 *
 * Each row is convex and piecewise linear in v. It enters the quadratic program only once a plan
 * breaks it, as its linear piece for the signs of q that the search holds.
 */

/* A linear function of a plan: unit * (sign * an output at one step + weights on the rest). */
typedef struct {
    int signal;
    double sign;
    double unit;
    int step;
    int last; /* no later step counts */
    int row;  /* weighs q(k) by its sign and the impulse up to this row; -1 for no weight */
    double steady[RMPC_SLOTS(RMPC_NOUT)];
    double end[RMPC_NX]; /* on the last state's distance from the steady state */
} weights;

static inline double sign_of(const rmpc_work *w, int channel, int step)
{
    static const double signs[2] = {1, -1};
    return signs[w->negative[channel][step]];
}

/* Add the gradient in v, by one backward pass through the prediction. Return what the weights on
 * q(k) give at the trial plan. */
static double add_gradient(const problem *p, const weights *on, double *out)
{
    const tube_data *tube = p->tube;
    const rmpc_work *w = p->work;
    const double per_scale = on->unit;
    double x[RMPC_NX], x_s[RMPC_NX], theta[RMPC_NU] = {0}, moves[RMPC_NU] = {0}, nu = 0;
    double value[RMPC_SLOTS(RMPC_NQ)] = {0}, total = 0;
    FOR(i, RMPC_NX) x_s[i] = -(x[i] = on->end[i]);

    for (int k = on->last; k >= 0; k--) {
        double y[RMPC_SLOTS(RMPC_NOUT)] = {0}, u[RMPC_NU], before[RMPC_NX];
        if (on->row >= 0) FOR(c, NEXCITED) {
            const double weight = impulse_of(&tube->signals[on->signal], c)[on->row - k];
            y[NSIGNALS + c] = weight * sign_of(w, c, k);
            value[c] += y[NSIGNALS + c] * w->along.y[NSIGNALS + c][k];
        }
        if (k == on->step) { /* a fixed index keeps y in registers */
            FOR(i, RMPC_NOUT) y[i] += i == on->signal ? on->sign : 0;
        }
        model_transposed(x, y, before, u);
        copy(x, before, RMPC_NX);
        FOR(i, RMPC_NU) theta[i] += u[i];
        if (k < RMPC_HORIZON) {
            FOR(i, RMPC_NU) moves[i] += u[i];
            if (RESETS && p->resets) nu += dot(u, w->by_reset.moves[k], RMPC_NU);
            const double *unit = unit_of(p, k);
            FOR(i, RMPC_NU) {
                add_scaled(out + k * RMPC_NU, per_scale * u[i], unit + i * RMPC_NU, RMPC_NU);
            }
        }
        if (tube->turn.rows && (k >= RMPC_HORIZON || p->metric == FROM_TERMINAL)) {
            double turned[RMPC_NX] = {0};
            add_transposed(turned, &tube->turn, u);
            add_scaled(x, 1, turned, RMPC_NX);
            add_scaled(x_s, -1, turned, RMPC_NX);
        }
    }
    if (on->step == tube->steps) add_transposed(theta, &steady_y_by_theta, on->steady);
    if (on->step == tube->steps || tube->turn.rows) add_transposed(theta, &steady_x_by_theta, x_s);
    FOR(i, RMPC_NU) {
        if (p->metric != FROM_TERMINAL) theta[i] -= moves[i];
        const double slope = theta[i] / ROOT_STEADY_PRICE;
        const double *unit = unit_of(p, RMPC_HORIZON) + i * RMPC_NU;
        add_scaled(out + NDECISIONS - RMPC_NU, per_scale * slope, unit, RMPC_NU);
    }
    if (RESETS && p->resets) {
        nu += dot(x, w->by_reset.start, RMPC_NX);
        out[NDECISIONS] += per_scale * nu / ROOT_RESET_PRICE;
    }
    FOR(c, NEXCITED) total += value[c];
    return total;
}

/* Weigh what a row past the plan's end takes from the steady state and from the terminal set, and
 * return its value at the trial plan. */
static double weigh_end(const problem *p, const rmpc_piece *piece, weights *on)
{
    const tube_data *tube = p->tube;
    const limit_data *limit = &tube->limits[piece->limit];
    const signal_bound *bound = &tube->signals[limit->signal];
    const int T = tube->steps;
    double by_alpha[RMPC_NGROUPS], value = 0;
    copy(by_alpha, bound->support, tube->groups);
    on->steady[limit->signal] = limit->sign;
    FOR(c, NEXCITED) {
        const int finite = piece->row < bound->rows;
        const double sum = finite ? settled_of(bound, T, c)[piece->row - T] : bound->whole[c];
        const double weight = sum * sign_of(p->work, c, T);
        on->steady[NSIGNALS + c] += weight;
        value += weight * p->work->along.y[NSIGNALS + c][T];
        add_scaled(by_alpha, sum, tube->q_support + c * tube->groups, tube->groups);
    }
    if (piece->row > bound->rows) return value;
    FOR(g, tube->groups) {
        const int end = piece->ends[g], row = (end < 0 ? -end : end) - 1;
        add_row(on->end, end < 0 ? -by_alpha[g] : by_alpha[g], &tube->F, row);
    }
    return value + dot(on->end, p->work->along.distance, RMPC_NX);
}

/* Write the gradient of a piece of a hard row, and return its excess at the trial plan. */
static double hard_cut(const problem *p, rmpc_piece *piece, double *out)
{
    const tube_data *tube = p->tube;
    rmpc_work *w = p->work;
    const limit_data *limit = &tube->limits[piece->limit];
    const signal_bound *bound = &tube->signals[limit->signal];
    const int T = tube->steps, row = piece->row, step = fewer(row, T);
    const double past = p->history[bound->at + row];
    const int last = row > bound->rows ? -1 : fewer(row, T - 1);
    const int weighed = row < bound->rows ? row : -1;
    weights on = {limit->signal, limit->sign, 1 / limit->scale, step, last, weighed, {0}, {0}};
    piece->flip = 2 * on.unit;

    double value = limit->sign * w->along.y[limit->signal][step];
    value += bound->margin[row] + w->trial.nu * past;
    if (row >= T) value += weigh_end(p, piece, &on);
    if (RESETS && p->resets) out[NDECISIONS] = past / limit->scale / ROOT_RESET_PRICE;
    value += add_gradient(p, &on, out);
    return (value - target_of(p, piece->limit, row)) / limit->scale;
}

/* The same for a soft row, less its slack. */
static double soft_cut(const problem *p, int row, double *out)
{
    rmpc_work *w = p->work;
    const soft_row *soft = &p->tube->soft_rows[row];
    const limit_data *limit = &p->tube->limits[soft->limit];
    const int k = soft->step;
    const weights on = {limit->signal, limit->sign, 1 / limit->scale, k, k, -1, {0}, {0}};
    if (RESETS && p->resets) {
        out[NDECISIONS] = w->soft_by_reset[row] / limit->scale / ROOT_RESET_PRICE;
    }
    add_gradient(p, &on, out);
    out[SLACKS + row] = -1 / ROOT_SLACK_PRICE;
    return soft_excess(p, w->trial.nu, row) - w->qp.v[SLACKS + row] / ROOT_SLACK_PRICE;
}

/* Return the units in which a wrong sign's excess is well above what it takes from any row. */
static double kink_unit(const tube_data *tube, int channel)
{
    double most = 0;
    FOR(i, RMPC_NALL_LIMITS) {
        const limit_data *limit = &tube->limits[i];
        most = larger(most, tube->signals[limit->signal].whole[channel] / limit->scale);
    }
    return 8 * most;
}

/* The same for -sign * q <= 0. */
static double kink_cut(const problem *p, rmpc_piece *kink, double *out)
{
    const int signal = NSIGNALS + kink->channel, steady = kink->row == p->tube->steps;
    const double unit = kink_unit(p->tube, kink->channel);
    const double sign = -sign_of(p->work, kink->channel, kink->row);
    weights on = {signal, sign, unit, kink->row, steady ? -1 : kink->row, -1, {0}, {0}};
    on.steady[signal] = sign;
    kink->flip = 1 / unit;
    add_gradient(p, &on, out);
    return unit * sign * p->work->along.y[signal][kink->row];
}

/* Fill in the row of the quadratic program for the piece at a place. */
static void cut(const problem *p, int place)
{
    rmpc_projection *qp = &p->work->qp;
    rmpc_piece *piece = &p->work->pieces[place];
    double *row = qp->rows[place];
    const double excess = RMPC_NSOFT && piece->limit == SOFT_LIMIT ? soft_cut(p, piece->row, row)
                          : NEXCITED && piece->limit == KINK       ? kink_cut(p, piece, row)
                                                                   : hard_cut(p, piece, row);
    qp->upper[place] = dot(row, qp->v, RMPC_NV) - excess;
}
