/* ---- The search for a plan ---- */

#define NEARLY 0.1 /* of a scale: mending a smaller excess seldom makes other rows tight */

enum { NOT_FOUND, FOUND, UNCONSTRAINED };

/* Make the free plan the trial one, and begin a quadratic program about it. */
static void begin_search(const problem *p, int effort)
{
    rmpc_work *w = p->work;
    w->trial = w->free;
    if (SINGLE) w->origin = w->free;
    clear(w->first_move, RMPC_NU);
    predict(p, &w->trial);
    begin_projection(&w->qp, effort * RMPC_MAX_PIVOTS);
    FOR(i, RMPC_NLIMITED) FOR(block, RMPC_NBLOCKS) w->tight[i][block] = 0;
    if (!RESETS || !p->resets) return;
    FOR(i, RMPC_NX) w->by_reset.start[i] = -p->error[i];
    FOR(k, RMPC_HORIZON) FOR(i, RMPC_NU) {
        w->by_reset.moves[k][i] = -row_times(&p->tube->moves_by_reset, k * RMPC_NU + i, p->error);
    }
    bound_reset(w);
}

static void note_soft_rows(const problem *p, verdict *found)
{
    const rmpc_work *w = p->work;
    FOR(row, p->tube->soft_count) {
        const double slack = w->qp.v[SLACKS + row] / ROOT_SLACK_PRICE;
        const rmpc_row soft = {SOFT_LIMIT, row, soft_excess(p, w->trial.nu, row) - slack, 0};
        note_broken(found, soft);
    }
}

/* Leave the best plan in work->trial. Unless the result is NOT_FOUND, it has passed the check,
 * or else has loosened limits and only shows where anchors belong. */
static int search(const problem *p, int effort, verdict *found)
{
    rmpc_work *w = p->work;
    rmpc_projection *qp = &w->qp;
    int nearly_there = 0;
    begin_search(p, effort);
    cut_as_before(p);
    FOR(round, effort * RMPC_MAX_ROUNDS) {
        if (!project_plan(p, qp, TOLERANCE / 4)) return NOT_FOUND;
        if (SINGLE && qp->rank && p->metric != FROM_TERMINAL) move_origin(p);
        if (round || qp->rank) plan_at(p, qp->v, &w->trial);
        if (!nearly_there || !glance(p, &w->trial, found)) {
            if (round || qp->rank) predict(p, &w->trial);
            check(p, w->trial.nu, found);
            if (!round && !qp->rank && !found->binds) return UNCONSTRAINED;
            if (RMPC_NSOFT) note_soft_rows(p, found);
        }
        if (!found->count) {
            keep_active(w);
            return found->rejected && p->loosened == 0 ? NOT_FOUND : FOUND;
        }
        nearly_there = found->worst[0].excess < NEARLY;
        cut_off(p, found);
    }
    return NOT_FOUND;
}

/* The same. If a filter's plan begins near the wanted input, try that very input. */
static int solve(problem *p, int effort, verdict *found)
{
    rmpc_work *w = p->work;
    const int result = search(p, effort, found);
    double off = 0, slacks[RMPC_SLOTS(RMPC_NSOFT)];
    verdict on_pinned;
    if (result != FOUND || p->metric != FILTERING) return result;
    FOR(i, RMPC_NU) off = larger(off, fabs(w->first_move[i] + w->qp.v[i]));
    if (off <= SAME_INPUT || off >= NEAR_WANTED) return result;
    w->nearest = w->trial;
    copy(slacks, w->qp.v + SLACKS, RMPC_NSOFT);
    p->metric = PINNED;
    int exact = search(p, effort, &on_pinned) != NOT_FOUND;
    p->metric = FILTERING;
    FOR(row, RMPC_NSOFT) exact &= w->qp.v[SLACKS + row] <= slacks[row] + MORE_SLACK;
    if (exact) *found = on_pinned;
    else w->trial = w->nearest;
    return result;
}

/* Return a plan without a past, or null. It has nothing to fall back on, so it gets more work, and
 * at a second try its steady state may lie as near to a limit as any other step. */
static const rmpc_plan *first_plan(problem *p, verdict *found)
{
    rmpc_work *w = p->work;
    p->first = 1;
    w->warm_pieces = 0;
    if (clearly_passes(p, &w->free, found)) return &w->free;
    for (p->near_steady = 0; p->near_steady < 2 - EQUATIONS; p->near_steady++) {
        w->warm_pieces = 0;
        if (solve(p, FIRST_EFFORT, found)) return &w->trial;
    }
    p->near_steady = 0;
    return NULL;
}

/* Check the shifted plan, and let each row go as far as it does there. */
static void allow_shifted(problem *p, verdict *found)
{
    p->work->raised_count = 0;
    p->raising = RECORDING;
    predict(p, &p->work->shifted);
    check(p, 1, found);
    p->raising = APPLYING;
}

/* Give the costs of the trial plan and of the shifted one. */
static void compare_costs(const problem *p, double *trial, double *shifted)
{
    *trial = cost_of(p, &p->work->trial);
    if (RMPC_NSOFT) predict(p, &p->work->shifted);
    *shifted = cost_of(p, &p->work->shifted);
}

/* Give the best plan, or work->shifted if no other passed; then return NOT_FOUND.
 *
 * No row of the shifted plan is above those of the last plan. So unless that was `crowded`, the
 * first try spares its check. Convergence rests on each plan being no dearer than it. */
static int following_plan(problem *p, const rmpc_state *s, const double *x, const rmpc_plan **best,
                          verdict *found)
{
    rmpc_work *w = p->work;
    verdict on_shifted = {0};
    double cost = 0, most = 0;
    int result = NOT_FOUND;
    *best = &w->free;
    if (clearly_passes(p, &w->free, found)) {
        w->warm_pieces = 0;
        return UNCONSTRAINED;
    }
    *best = &w->trial;
    shift(p->tube, s, x, &w->shifted);
    for (int careful = s->crowded; careful < 2; careful++) {
        if (careful) allow_shifted(p, &on_shifted);
        result = solve(p, 1, found);
        if (result == UNCONSTRAINED || (result == FOUND && p->metric == FILTERING)) return result;
        if (result == FOUND) {
            compare_costs(p, &cost, &most);
            if (cost <= most * (1 + COST_TOLERANCE) + COST_FLOOR) return result;
        }
        w->warm_pieces = 0;
    }
    *best = &w->shifted;
    *found = on_shifted;
    return result == FOUND && cost <= AS_GOOD * most ? FOUND : NOT_FOUND;
}
