/* ---- Cutting planes ----
 *
 * Each row is convex and piecewise linear in v. It enters the quadratic program only once a plan
 * breaks it, as its linear piece at that plan.
 */

/* A linear function of a plan: sign * a limit's signal at one step, and weights on the rest. */
typedef struct {
    const limit_data *limit;
    int step;
    int last;                /* no later step counts */
    const rmpc_piece *piece; /* weighs q(k) by its signs and the impulse; null for no weight */
    double steady[RMPC_SLOTS(RMPC_NOUT)];
    double end[RMPC_NX]; /* on the last state's distance from the steady state */
} weights;

static inline double sign_of(const rmpc_piece *piece, int step, int channel)
{
    static const double signs[2] = {1, -1};
    const unsigned bit = (unsigned)(step * NEXCITED + channel);
    return signs[piece->negative[bit / 8] >> bit % 8 & 1];
}

/* Add the gradient in v, in units of the limit's scale, by one backward pass through the
 * prediction. Return what the weights on q(k) give at the trial plan. */
static double add_gradient(const problem *p, const weights *on, double *out)
{
    const tube_data *tube = p->tube;
    const rmpc_work *w = p->work;
    const signal_bound *bound = &tube->signals[on->limit->signal];
    const double per_scale = 1 / on->limit->scale;
    double x[RMPC_NX], x_s[RMPC_NX], theta[RMPC_NU] = {0}, moves[RMPC_NU] = {0}, nu = 0;
    double value[RMPC_SLOTS(RMPC_NQ)] = {0}, total = 0;
    FOR(i, RMPC_NX) x_s[i] = -(x[i] = on->end[i]);

    for (int k = on->last; k >= 0; k--) {
        double y[RMPC_SLOTS(RMPC_NOUT)] = {0}, u[RMPC_NU], before[RMPC_NX];
        const int signed_at = on->piece ? fewer(k + on->piece->age, tube->steps - 1) : k;
        if (on->piece) FOR(c, NEXCITED) {
            const double weight = impulse_of(bound, c)[on->piece->row - k];
            y[NSIGNALS + c] = weight * sign_of(on->piece, signed_at, c);
            value[c] += y[NSIGNALS + c] * w->along.y[NSIGNALS + c][k];
        }
        if (k == on->step) { /* a fixed index keeps y in registers */
            FOR(i, RMPC_NLIMITED) y[i] += i == on->limit->signal ? on->limit->sign : 0;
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
        const double weight = sum * sign_of(piece, T, c);
        on->steady[NSIGNALS + c] += weight;
        value += weight * p->work->along.y[NSIGNALS + c][T];
        add_scaled(by_alpha, sum, tube->q_support + c * tube->groups, tube->groups);
    }
    if (piece->row > bound->rows) return value;
    FOR(g, tube->groups) {
        const int end = piece->ends[g], row = (end < 0 ? -end : end) - 1;
        add_scaled(on->end, end < 0 ? -by_alpha[g] : by_alpha[g], tube->F + row * RMPC_NX, RMPC_NX);
    }
    return value + dot(on->end, p->work->along.distance, RMPC_NX);
}

/* Write the gradient of a piece of a hard row, and return its excess at the trial plan. */
static double hard_cut(const problem *p, const rmpc_piece *piece, double *out)
{
    const tube_data *tube = p->tube;
    rmpc_work *w = p->work;
    const limit_data *limit = &tube->limits[piece->limit];
    const signal_bound *bound = &tube->signals[limit->signal];
    const int T = tube->steps, row = piece->row, step = fewer(row, T);
    const double past = p->history[bound->at + row];
    const int last = row > bound->rows ? -1 : fewer(row, T - 1);
    weights on = {limit, step, last, row < bound->rows ? piece : NULL, {0}, {0}};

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
    const weights on = {limit, soft->step, soft->step, NULL, {0}, {0}};
    if (RESETS && p->resets) {
        out[NDECISIONS] = w->soft_by_reset[row] / limit->scale / ROOT_RESET_PRICE;
    }
    add_gradient(p, &on, out);
    out[SLACKS + row] = -1 / ROOT_SLACK_PRICE;
    return soft_excess(p, w->trial.nu, row) - w->qp.v[SLACKS + row] / ROOT_SLACK_PRICE;
}

/* Fill in the row of the quadratic program for the piece at a place. */
static void cut(const problem *p, int place)
{
    rmpc_projection *qp = &p->work->qp;
    const rmpc_piece *piece = &p->work->pieces[place];
    double *row = qp->rows[place];
    const int soft = RMPC_NSOFT && piece->limit == SOFT_LIMIT;
    const double excess = soft ? soft_cut(p, piece->row, row) : hard_cut(p, piece, row);
    qp->upper[place] = dot(row, qp->v, RMPC_NV) - excess;
}

/* Add the pieces at the trial plan of some rows. */
static void cut_off(const problem *p, const rmpc_row *rows, int count)
{
    rmpc_work *w = p->work;
    rmpc_piece *piece = &w->newest;
    unsigned byte = 0;
    FOR(g, p->tube->groups) piece->ends[g] = w->along.ends[g];
    piece->age = 0;
    FOR(k, p->tube->steps + 1) FOR(c, NEXCITED) {
        const unsigned bit = (unsigned)(k * NEXCITED + c);
        byte = (bit % 8 ? byte : 0) | (unsigned)(w->along.y[NSIGNALS + c][k] < 0) << bit % 8;
        piece->negative[bit / 8] = (unsigned char)byte;
    }
    FOR(i, count) {
        const int place = new_row(&w->qp);
        piece->limit = rows[i].limit;
        piece->row = rows[i].row;
        w->pieces[place] = *piece;
        cut(p, place);
    }
}

/* Add the pieces that were active a step ago, as they lie now. */
static void cut_as_before(const problem *p)
{
    const tube_data *tube = p->tube;
    rmpc_work *w = p->work;
    const int end = w->qp.lasting + w->warm_pieces;
    w->warm_pieces = 0;
    for (int i = w->qp.lasting; i < end; i++) {
        rmpc_piece *piece = &w->pieces[i];
        if (piece->limit != SOFT_LIMIT) {
            if (piece->row < tube->steps) piece->row--;
            if (piece->row < tube->limits[piece->limit].first_row) continue;
            piece->age = fewer(piece->age + 1, tube->steps);
        }
        const int place = new_row(&w->qp);
        if (place != i) w->pieces[place] = *piece;
        cut(p, place);
    }
}

/* Add 0 <= nu <= 1. */
static void bound_reset(rmpc_work *w)
{
    FOR(side, 2) {
        const int place = new_row(&w->qp);
        w->qp.rows[place][NDECISIONS] = (side ? 1 : -1) / ROOT_RESET_PRICE;
        w->qp.upper[place] = side;
    }
    w->qp.lasting = w->qp.count;
}

/* Move the active pieces to the front, for the next step. */
static void keep_active(rmpc_work *w)
{
    int next = w->qp.lasting;
    for (int i = next; i < w->qp.count; i++) {
        if (!w->qp.is_active[i]) continue;
        if (next != i) w->pieces[next] = w->pieces[i];
        next++;
    }
    w->warm_pieces = next - w->qp.lasting;
}

static int is_listed(const verdict *found, const rmpc_piece *piece)
{
    FOR(i, found->count) {
        if (found->worst[i].limit == piece->limit && found->worst[i].row == piece->row) return 1;
    }
    return 0;
}

/* One q that changes sign leaves the pieces of many active rows a little off, and starting over is
 * then cheaper than swapping them one by one. Return whether it has started over. */
static int cut_anew(const problem *p, const verdict *found)
{
    rmpc_work *w = p->work;
    rmpc_projection *qp = &w->qp;
    int count = 0, stale = 0;
    FOR(j, qp->rank) {
        const rmpc_piece *piece = &w->pieces[qp->active[j]];
        if (qp->active[j] < qp->lasting) continue;
        if (is_listed(found, piece)) {
            stale++;
        } else {
            w->renewed[count++] = (rmpc_row){piece->limit, piece->row, 0, 0};
        }
    }
    if (found->count < CUTS_PER_ROUND || 2 * stale < CUTS_PER_ROUND) return 0;
    FOR(i, qp->lasting) qp->is_active[i] = 0;
    qp->count = qp->lasting;
    qp->rank = 0;
    cut_off(p, w->renewed, count);
    cut_off(p, found->worst, found->count);
    clear(qp->v, RMPC_NV);
    return 1;
}
