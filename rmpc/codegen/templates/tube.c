/* ---- One run inside one tube: the nominal state, the history and the tube's feedback ---- */

/* The plan for one step, with the tube and the state that it belongs to. */
typedef struct {
    int outcome, guaranteed, binds;
    problem posed;
    const rmpc_plan *plan; /* null outside every tube */
    rmpc_tube_state nominal;
    int level; /* of the polytope, outside every tube */
} choice;

/* Return the part of a d that the known response answers. Clipping a forecast only improves it. */
static double known_part(const double *d, int i)
{
    return smaller(larger(d[i], -known_half_range[i]), known_half_range[i]);
}

/* Enter the d that has just come within the preview. */
static void reveal(double *known, const double *d)
{
    FOR(i, RMPC_ND) known[RMPC_NKNOWN - RMPC_ND + i] += known_part(d, i);
}

static void advance_known(double *known)
{
    double next[RMPC_SLOTS(RMPC_NKNOWN)];
    product(next, RMPC_NKNOWN, &known_A, known);
    copy(known, next, RMPC_NKNOWN);
}

/* Give the state of a run that has no past, and has been told the forecast a value at a time. */
static void begin_run(const rmpc_state *s, const double *x, rmpc_tube_state *nominal)
{
    clear(nominal->feedback, RMPC_SLOTS(RMPC_NFEEDBACK));
    clear(nominal->known, RMPC_SLOTS(RMPC_NKNOWN));
    if (RMPC_ND) FOR(k, RMPC_ND_ROWS) {
        advance_known(nominal->known);
        reveal(nominal->known, s->forecast[k]);
    }
    FOR(i, RMPC_NX) nominal->x[i] = x[i] - (RMPC_ND ? nominal->known[i] : 0);
}

/* Tell whether a start breaks a limit, whatever the input. */
static int is_broken_at(const tube_data *tube, const double *x, const double *d)
{
    FOR(i, RMPC_NALL_LIMITS) {
        const limit_data *limit = &tube->limits[i];
        if (limit->soft || !limit->first_row) continue;
        const int at = limit->signal;
        double z = row_times(&present, at, x) + present_offset[at];
        z += row_times(&present_by_d, at, d);
        if (!(limit->sign * z + limit->width_at_start <= limit->bound)) return 1;
    }
    return 0;
}

/* Give the measurement that a nominal state predicts. */
static void expected(const double *x, const double *known, double *y)
{
    double total[RMPC_NX];
    FOR(i, RMPC_NX) total[i] = x[i] + (RMPC_ND ? known[i] : 0);
    product(y, NMEASURED, &measured, total);
}

/* Return the rounding error that the prediction of a watched signal may have gathered. */
static double watch_rounding(const tube_data *tube, const rmpc_tube_state *nominal, const double *y,
                             int row)
{
    double x[RMPC_NX], terms[NMEASURED + RMPC_NFEEDBACK], sums[RMPC_SLOTS(NWATCHED)] = {0};
    FOR(i, RMPC_NX) x[i] = fabs(nominal->x[i]);
    add_magnitudes(x, &lqr_loop, nominal->x);
    FOR(i, NMEASURED) terms[i] = fabs(y_op[i]) + fabs(y[i]);
    add_magnitudes(terms, &measured, x);
    copy(terms + NMEASURED, nominal->feedback, RMPC_NFEEDBACK);
    add_magnitudes(sums, &tube->watch, terms);
    return WATCH_ROUNDING * sums[row];
}

/* Tell whether the forecast, the measurement or a signal that it fixes contradicts the model. */
static int contradicts(const rmpc_state *s, const tube_data *tube, const rmpc_tube_state *nominal,
                       const double *history, const double *y)
{
    double error[NMEASURED + RMPC_NFEEDBACK];
    FOR(k, RMPC_ND_ROWS) FOR(i, RMPC_ND) {
        const double *d = s->forecast[k], first = nominal->known[RMPC_NX + k * RMPC_ND + i];
        if (fabs(d[i]) > d_half_range[i] + d_error[i]) return 1;
        if (fabs(known_part(d, i) - first) > 2 * d_error[i]) return 1;
    }
    expected(nominal->x, nominal->known, error);
    FOR(i, NMEASURED) error[i] = y[i] - error[i];
    copy(error + NMEASURED, nominal->feedback, RMPC_NFEEDBACK);
    FOR(row, NWATCHED) {
        const signal_bound *bound = &tube->signals[tube->watched[row]];
        const double width = bound->margin_now + history[bound->at] + tube->negligible[row];
        const double excess = fabs(row_times(&tube->watch, row, error)) - width;
        if (excess <= 0) continue;
        if (!isfinite(excess) || excess > watch_rounding(tube, nominal, y, row)) return 1;
    }
    return 0;
}

/* Give a table one step later: nu times its later rows, of which the last is a geometric one. */
static void age(double *table, int rows, double nu, double rate, const double *growth, int steps)
{
    FOR(k, rows - 1) table[k] = nu * table[k + 1];
    table[rows - 1] *= nu * rate;
    add_scaled(table, 1, growth, steps);
}

static void excite(double *restrict table, const signal_bound *bound, const double *q)
{
    double size[RMPC_SLOTS(RMPC_NQ)];
    FOR(c, NEXCITED) size[c] = fabs(q[c]);
    FOR(k, bound->rows) {
        double sum = table[k];
        FOR(c, NEXCITED) sum += size[c] * impulse_of(bound, c)[k + 1];
        table[k] = sum;
    }
}

static void advance_history(rmpc_state *s, const tube_data *tube, double nu, const double *q)
{
    FOR(signal, NBOUNDED) {
        const signal_bound *bound = &tube->signals[signal];
        double *total = s->history + bound->at;
        age(total, bound->rows, nu, bound->rate, bound->growth, tube->steps);
        if (NEXCITED) excite(total, bound, q);
        if (signal < NSIGNALS) {
            double *own = s->disturbed + bound->disturbed_at;
            age(own, bound->disturbed_rows, nu, bound->rate, bound->own_growth, tube->steps);
        }
    }
}

static void show_margins(rmpc_state *s, const tube_data *tube, double nu, const double *outputs)
{
    FOR(i, RMPC_NLIMITS) {
        const int signal = tube->limits[i].signal;
        const signal_bound *bound = &tube->signals[signal];
        const double disturbed = bound->disturbance_now + nu * s->disturbed[bound->disturbed_at];
        double width = bound->margin[0] + nu * s->history[bound->at];
        FOR(c, NEXCITED) width += impulse_of(bound, c)[0] * fabs(outputs[NSIGNALS + c]);
        s->status.planned[i] = outputs[signal] + limit_op[i];
        s->status.disturbance_margin[i] = disturbed;
        s->status.uncertainty_margin[i] = width - disturbed;
    }
}

/* Follow a plan for one step, and give u = planned + known response + feedback on the error.
 * Give how far the estimate and u are off the plan, too. */
static void follow(rmpc_state *s, const choice *chosen, const goal *now, double *u, double *off)
{
    const problem *p = &chosen->posed;
    const tube_data *tube = p->tube;
    const rmpc_plan *plan = chosen->plan;
    const rmpc_tube_state *was = &chosen->nominal;
    double outputs[RMPC_SLOTS(RMPC_NOUT)], error[NMEASURED];
    if (p->first) {
        copy(s->history, tube->first_history, tube->history_size);
        copy(s->disturbed, tube->first_disturbed, tube->disturbed_size);
    }
    planned_offset(tube, plan, 0, plan->start, NULL, u);
    planned_outputs(p, 0, plan->start, u, outputs);
    show_margins(s, tube, plan->nu, outputs);
    advance_history(s, tube, plan->nu, outputs + NSIGNALS);
    model_step(plan->start, u, s->nominal.x);
    add_product(u, &lqr_gain, plan->start);
    s->plan = *plan;

    expected(plan->start, was->known, error);
    FOR(i, NMEASURED) error[i] = now->y[i] - error[i];
    FOR(i, RMPC_NX) off[i] = now->estimate[i] - plan->start[i] - (RMPC_ND ? was->known[i] : 0);
    product(off + RMPC_NX, RMPC_NU, &tube->feedback_D, error);
    add_product(off + RMPC_NX, &tube->feedback_C, was->feedback);
    add_scaled(u, 1, off + RMPC_NX, RMPC_NU);
    product(s->nominal.feedback, RMPC_NFEEDBACK, &tube->feedback_A, was->feedback);
    add_product(s->nominal.feedback, &tube->feedback_B, error);
    add_product(u, &known_input, was->known);
    copy(s->last_known, was->known, RMPC_NKNOWN);
    product(s->nominal.known, RMPC_NKNOWN, &known_A, was->known);
}
