/* ---- The plan of least cost ----
 *
 * It makes the predicted true input that of the LQR, with the set-points and d previewed.
 */

/* Set each free move to what the LQR adds to K x at that step, less the target's theta. */
static inline void previewed_moves(const rmpc_state *s, const double *load, int steps,
                                   rmpc_plan *plan)
{
    const double *aimed_at = reference_at(s, RMPC_HORIZON);
    const int given = s->reference_rows > RMPC_ND_ROWS ? s->reference_rows : RMPC_ND_ROWS;
    const int rows = fewer(given, steps + 1);
    double later[RMPC_NU] = {0}, costate[RMPC_NX] = {0};
    for (int k = rows - 1; k >= 0; k--) {
        const double *reference = reference_at(s, k);
        const double *d = s->forecast[fewer(k, RMPC_ND_ROWS - 1)];
        double theta[RMPC_NU], change[RMPC_NU + RMPC_ND];
        wanted_theta(reference, load, theta);
        add_product(theta, &theta_by_d, d);
        if (all_equal(reference, aimed_at, RMPC_NR)) {
            add_scaled(theta, 1, s->aim.correction, RMPC_NU);
        }
        FOR(i, RMPC_NU) change[i] = theta[i] - later[i];
        copy(later, theta, RMPC_NU);
        if (k < rows - 1) { /* the LQR sets out early towards a target that will move */
            const double *next_d = s->forecast[fewer(k + 1, RMPC_ND_ROWS - 1)];
            double before[RMPC_NX] = {0};
            FOR(i, RMPC_ND) change[RMPC_NU + i] = d[i] - next_d[i];
            add_product(before, &costate_by_theta, change);
            add_product(before, &costate_by_d, change + RMPC_NU);
            add_transposed(before, &lqr_loop, costate);
            copy(costate, before, RMPC_NX);
            add_product(theta, &theta_by_costate, costate);
        }
        if (k < RMPC_HORIZON) FOR(i, RMPC_NU) plan->moves[k][i] = theta[i] - s->aim.theta[i];
    }
    for (int k = rows; k < RMPC_HORIZON; k++) copy(plan->moves[k], plan->moves[rows - 1], RMPC_NU);
}

/* Follow the known response to d: note what it adds to the outputs, and take it from the moves. */
static void follow_known(const problem *p)
{
    rmpc_work *w = p->work;
    double state[RMPC_SLOTS(RMPC_NKNOWN)], next[RMPC_SLOTS(RMPC_NKNOWN)];
    copy(state, p->known, RMPC_NKNOWN);
    FOR(k, fewer(p->tube->steps, RMPC_KNOWN_STEPS)) {
        product(w->known[k], RMPC_NOUT, &known_outputs, state);
        if (k < RMPC_HORIZON) {
            FOR(i, RMPC_NU) w->free.moves[k][i] -= row_times(&known_moves, i, state);
        }
        product(next, RMPC_NKNOWN, &known_A, state);
        copy(state, next, RMPC_NKNOWN);
    }
}

/* Begin each soft row with its margin at the target, less its bound. */
static void set_soft_margins(const problem *p)
{
    const tube_data *tube = p->tube;
    rmpc_work *w = p->work;
    double y[RMPC_SLOTS(RMPC_NOUT)], q[RMPC_SLOTS(RMPC_NQ)] = {0};
    steady_outputs(w->free.theta, p->past_q, y);
    if (EQUATIONS) add_scaled(y, 1, w->anchored_steady, RMPC_NOUT);
    FOR(c, RMPC_NQ) q[c] = fabs(y[NSIGNALS + c]);
    FOR(row, tube->soft_count) {
        const soft_row *soft = &tube->soft_rows[row];
        const double margin = soft->margin + row_times(&tube->soft_gains, row, q);
        w->soft[row] = smaller(margin, soft->widest) - soft->bound;
    }
}

/* Let the free plan answer the part of the error that can be foreseen. */
static void answer_error(problem *p, const rmpc_state *s, const goal *now,
                         const rmpc_tube_state *nominal)
{
    enum { RESIDUAL = RMPC_NX + RMPC_NFEEDBACK, LOAD = RESIDUAL + NMEASURED };
    enum { SURPRISE = LOAD + RMPC_NLOAD, ERRORS = SURPRISE + (RMPC_ND_ROWS + 1) * RMPC_ND };
    const tube_data *tube = p->tube;
    rmpc_plan *plan = &p->work->free;
    double errors[ERRORS];
    FOR(i, RMPC_NX) {
        const double by_d = RMPC_ND ? p->known[i] : 0;
        errors[i] = p->error[i] = now->estimate[i] - (nominal->x[i] + by_d);
        if (RESETS) plan->start[i] = now->estimate[i] - by_d;
    }
    copy(errors + RMPC_NX, nominal->feedback, RMPC_NFEEDBACK);
    FOR(i, NMEASURED) errors[RESIDUAL + i] = now->y[i] - row_times(&measured, i, now->estimate);
    copy(errors + LOAD, now->load, RMPC_NLOAD);
    FOR(k, RMPC_ND_ROWS) FOR(i, RMPC_ND) {
        const int at = k * RMPC_ND + i;
        errors[SURPRISE + at] = s->forecast[k][i] - p->known[RMPC_NX + at];
    }
    copy(errors + ERRORS - RMPC_ND, s->forecast[RMPC_ND_ROWS - 1], RMPC_ND);
    if (tube->moves_by_error.rows) FOR(k, RMPC_HORIZON) FOR(i, RMPC_NU) {
        plan->moves[k][i] -= row_times(&tube->moves_by_error, k * RMPC_NU + i, errors);
    }
    if (RMPC_NSOFT) FOR(row, tube->soft_count) {
        p->work->soft[row] += row_times(&tube->soft_by_error, row, errors);
        p->work->soft_by_reset[row] = row_times(&tube->soft_by_reset, row, p->error);
    }
    FOR(i, RMPC_NU) { /* a lasting error must be offset for good */
        plan->theta[i] -= row_times(&tube->moves_by_error, RMPC_HORIZON * RMPC_NU + i, errors);
    }
}

/* Let it offset the lasting part of the error alone. */
static void offset_lasting(const problem *p, const double *error)
{
    double move[RMPC_NU], y[RMPC_SLOTS(RMPC_NOUT)];
    effects_of(error, move, y);
    FOR(k, RMPC_HORIZON) add_scaled(p->work->free.moves[k], -1, move, RMPC_NU);
    if (RMPC_NSOFT) FOR(row, p->tube->soft_count) {
        const limit_data *limit = &p->tube->limits[p->tube->soft_rows[row].limit];
        p->work->soft[row] += limit->sign * y[limit->signal];
    }
}

/* Let it follow the terminal feedback to the target, whatever the soft limits. */
static void anchor(problem *p)
{
    FOR(k, RMPC_HORIZON) clear(p->work->free.moves[k], RMPC_NU);
    turn_moves(p, 1, &p->work->free);
    p->metric = FROM_TERMINAL;
    if (RMPC_NSOFT) FOR(row, p->tube->soft_count) {
        p->work->soft[row] = -OUT_OF_REACH * p->tube->limits[p->tube->soft_rows[row].limit].scale;
    }
}

/* Set up the online problem of a tube, and its plan of least cost in work->free. */
static void pose(problem *p, rmpc_state *s, const goal *now, const tube_data *tube,
                 const rmpc_tube_state *nominal, const double *history)
{
    const int answers = now->mode == ANSWERING;
    rmpc_plan *plan = &s->work.free;
    double lasting[NERRORS];
    *p = (problem){.tube = tube, .work = &s->work, .history = history, .past_q = s->past_q,
                   .known = nominal->known, .resets = RESETS && answers, .raising = NEVER};
    const double *load = lasting_of(s, now, tube, lasting);
#if EQUATIONS
    const rmpc_equations *own = &s->work.equations;
    double *theta = s->aim.theta;
    s->aim = own->aim;
    FOR(i, RMPC_NU) theta[i] = own->rest[RMPC_NX + i] - row_times(&lqr_gain, i, own->rest);
    if (now->mode == ANCHORED) way_out(p, own, theta);
    FOR(k, RMPC_HORIZON) FOR(i, RMPC_NU) plan->moves[k][i] = own->theta[k][i] - theta[i];
    (void)load;
#else
    const double *last_d = s->forecast[RMPC_ND_ROWS - 1];
    take_aim(p, reference_at(s, RMPC_HORIZON), last_d, load, lasting, &s->aim);
    previewed_moves(s, load, tube->steps, plan);
#endif
    copy(plan->start, nominal->x, RMPC_NX);
    copy(plan->theta, s->aim.theta, RMPC_NU);
    plan->nu = !p->resets;
    if (RMPC_PRICE_ROWS) follow_prices(s, plan);
    if (now->filters) FOR(i, RMPC_NU) {
        const double offset = now->wanted[i] - row_times(&lqr_gain, i, now->estimate);
        plan->moves[0][i] = offset - plan->theta[i];
        p->metric = FILTERING;
    }
    if (RMPC_ND) follow_known(p);
#if EQUATIONS
    follow_anchors(p);
#endif
    if (RMPC_NSOFT) set_soft_margins(p);
    clear(s->work.soft_by_reset, RMPC_NSOFT);
    if (answers) answer_error(p, s, now, nominal);
    else if (now->mode == DETACHED) offset_lasting(p, lasting);
    else anchor(p);
}
