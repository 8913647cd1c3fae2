/* ---- A run in a tube whose plant has equations: each term is measured from the last plan ----
 *
 * A step works on a copy, work->equations, which becomes the state's once a plan is followed.
 */

/* Give the course of a plan under the anchors, without its response to d. */
static void course_of(const rmpc_equations *now, const rmpc_plan *plan, rmpc_course *course)
{
    copy(course->x[0], plan->start, RMPC_NX);
    FOR(k, RMPC_HORIZON) {
        FOR(i, RMPC_NU) course->u[k][i] = plan->theta[i] + plan->moves[k][i];
        model_step(course->x[k], course->u[k], course->x[k + 1]);
        add_product(course->x[k + 1], &state_by_anchor, now->anchors[k]);
        add_product(course->u[k], &lqr_gain, course->x[k]);
    }
}

static void add_known(rmpc_course *course, const double *known)
{
    double state[RMPC_SLOTS(RMPC_NKNOWN)];
    copy(state, known, RMPC_NKNOWN);
    if (RMPC_ND) FOR(k, RMPC_HORIZON + 1) {
        add_scaled(course->x[k], 1, state, RMPC_ND ? RMPC_NX : 0);
        if (k < RMPC_HORIZON) add_product(course->u[k], &known_input, state);
        advance_known(state);
    }
}

/* Add the course that an error takes under the LQR. Give what is left of it at the horizon. */
static void add_error(rmpc_course *course, double *error)
{
    double later[RMPC_NX];
    FOR(k, RMPC_HORIZON) {
        add_scaled(course->x[k], 1, error, RMPC_NX);
        add_product(course->u[k], &lqr_gain, error);
        product(later, RMPC_NX, &lqr_loop, error);
        copy(error, later, RMPC_NX);
    }
    add_scaled(course->x[RMPC_HORIZON], 1, error, RMPC_NX);
}

static double distance_from(const double *x, const double *rest)
{
    double sum = 0;
    FOR(i, RMPC_NX) sum += (x[i] - rest[i]) * (x[i] - rest[i]) / (steady_size[i] * steady_size[i]);
    return sum;
}

/* Set the anchors from the horizon on: along the way to rest, if that leads there. */
static void anchor_tail(const tube_data *tube, const double *end, rmpc_equations *now)
{
    const double *rest = now->rest;
    double x[RMPC_NX], distance[RMPC_NX], later[RMPC_NX], offset[RMPC_NU], u[RMPC_NU];
    anchor_at(rest, rest + RMPC_NX, rest, now->anchors[tube->steps]);
    copy(x, end, RMPC_NX);
    for (int k = RMPC_HORIZON; RMPC_NANCHORED && k < tube->steps; k++) {
        FOR(i, RMPC_NX) distance[i] = x[i] - rest[i];
        FOR(i, RMPC_NU) {
            offset[i] = rest[RMPC_NX + i] - row_times(&lqr_gain, i, rest);
            offset[i] += row_times(&tube->turn, i, distance);
            u[i] = offset[i] + row_times(&lqr_gain, i, x);
        }
        model_step(x, offset, distance);
        copy(later, distance, RMPC_NX);
        add_product(later, &state_by_anchor, now->anchors[k - 1]);
        anchor_at(x, u, later, now->anchors[k]);
        FOR(i, RMPC_NX) x[i] = distance[i] + row_times(&state_by_anchor, i, now->anchors[k]);
    }
    if (distance_from(x, rest) <= distance_from(end, rest) + SETTLED * SETTLED) return;
    for (int k = RMPC_HORIZON; k < tube->steps; k++) {
        copy(now->anchors[k], now->anchors[tube->steps], RMPC_NANCHORED);
    }
}

static void anchor_head(const rmpc_course *course, rmpc_equations *now)
{
    FOR(k, RMPC_HORIZON) anchor_at(course->x[k], course->u[k], course->x[k + 1], now->anchors[k]);
}

/* Put new anchors on the last plan, and linearise the cost there. */
static void renew(rmpc_state *s, const goal *seen, const tube_data *tube, const double *known)
{
    const problem p = {.tube = tube, .work = &s->work, .past_q = s->past_q};
    rmpc_equations *now = &s->work.equations;
    rmpc_course *course = &s->work.course;
    double error[RMPC_NX] = {0}, end[RMPC_NX];
    *course = now->course;
    add_known(course, known);
    if (!RESETS && seen->mode != ANCHORED) anchor_head(course, now);
    if (seen->mode == ANSWERING) { /* the next plan will answer the error much as the LQR does */
        FOR(i, RMPC_NX) error[i] = seen->estimate[i] - course->x[0][i];
        add_error(course, error);
    }
    if (seen->mode != ANCHORED) {
        if (RESETS) anchor_head(course, now);
        FOR(i, RMPC_NX) end[i] = now->course.x[RMPC_HORIZON][i] + (RESETS ? error[i] : 0);
        move_rest(&p, end, now);
        anchor_tail(tube, end, now);
    }
    const double *load = lasting_of(s, seen, tube, now->aim.error);
    copy(now->aim.load, load, RMPC_NLOAD);
    copy(now->aim.reference, reference_at(s, RMPC_HORIZON), RMPC_NR);
    copy(now->aim.d, s->forecast[RMPC_ND_ROWS - 1], RMPC_ND);
    linearise(&p, s, course, now);
}

/* Tell whether a course is much the same as the last, and keep it. */
static int has_settled(rmpc_course *last, const rmpc_course *course)
{
    int same = 1;
    FOR(k, RMPC_HORIZON) {
        const double *x = course->x[k + 1], *u = course->u[k], *size = steady_size;
        FOR(i, RMPC_NX) same &= fabs(x[i] - last->x[k + 1][i]) <= SETTLED * size[i];
        FOR(i, RMPC_NU) same &= fabs(u[i] - last->u[k][i]) <= SETTLED * size[RMPC_NX + i];
    }
    *last = *course;
    return same;
}

static const rmpc_plan *plan_at_start(rmpc_state *s, const goal *seen, const tube_data *tube,
                                      choice *chosen, verdict *found)
{
    pose(&chosen->posed, s, seen, tube, &chosen->nominal, tube->first_history);
    return first_plan(&chosen->posed, found);
}

/* Leave a plan within looser limits in work->trial: it shows where the anchors belong. */
static int loosen(problem *p, verdict *found)
{
    FOR(i, (int)(sizeof loosenings / sizeof *loosenings)) {
        p->loosened = loosenings[i];
        p->work->warm_pieces = 0;
        if (search(p, FIRST_EFFORT, found)) return 1;
    }
    return 0;
}

/* Plan and anchor anew in turn, from a course that `rolls` out or else stays where it is. */
static const rmpc_plan *first_from(rmpc_state *s, const goal *seen, const tube_data *tube,
                                   int rolls, choice *chosen, verdict *found)
{
    rmpc_work *w = &s->work;
    rmpc_equations *now = &w->equations;
    int has_plan = 0;
    FOR(k, RMPC_HORIZON + 1) copy(now->course.x[k], chosen->nominal.x, RMPC_NX);
    FOR(k, RMPC_HORIZON) clear(now->course.u[k], RMPC_NU);
    clear(now->steady, NERRORS);
    clear(now->rest, NERRORS);
    copy(now->P, first_cost, RMPC_NTRIANGLE);
    now->iterated = 0;
    if (rolls) {
        renew(s, seen, tube, chosen->nominal.known);
        roll_out(now);
    }
    FOR(round, FIRST_ROUNDS) {
        renew(s, seen, tube, chosen->nominal.known);
        const rmpc_plan *plan = plan_at_start(s, seen, tube, chosen, found);
        if (plan) w->planned = *now;
        else if (has_plan || !loosen(&chosen->posed, found)) break;
        has_plan |= plan != NULL;
        course_of(now, &w->trial, &w->course);
        if (has_settled(&now->course, &w->course)) {
            if (plan) return plan;
            break;
        }
    }
    if (!has_plan) return NULL;
    *now = w->planned;
    return plan_at_start(s, seen, tube, chosen, found);
}

/* Return a plan without a past, or null. */
static const rmpc_plan *first_with_anchors(rmpc_state *s, const goal *seen, const tube_data *tube,
                                           choice *chosen, verdict *found)
{
    const rmpc_plan *plan = first_from(s, seen, tube, 1, chosen, found);
    return plan ? plan : first_from(s, seen, tube, 0, chosen, found);
}

/* Seek a plan under new anchors. Failing that, put back the old, which have the shifted plan. */
static int plan_anew(rmpc_state *s, const goal *seen, const tube_data *tube, choice *chosen,
                     verdict *found)
{
    rmpc_work *w = &s->work;
    renew(s, seen, tube, chosen->nominal.known);
    if (seen->mode == ANCHORED) return NOT_FOUND;
    pose(&chosen->posed, s, seen, tube, &chosen->nominal, s->history);
    const int result = solve(&chosen->posed, 1, found);
    chosen->plan = &w->trial;
    if (result != NOT_FOUND) return result;
    FOR(k, tube->steps + 1) copy(w->equations.anchors[k], s->equations.anchors[k], RMPC_NANCHORED);
    w->warm_pieces = 0;
    return result;
}

/* Keep the anchors and the course of the plan that has been followed, one step on. */
static void keep_equations(rmpc_state *s, const tube_data *tube)
{
    const rmpc_work *w = &s->work;
    rmpc_equations *kept = &s->equations;
    rmpc_course *course = &kept->course;
    *kept = w->equations;
    course_of(kept, &s->plan, course);
    add_product(s->nominal.x, &state_by_anchor, kept->anchors[0]);
    copy(kept->end, w->anchored_distance[RMPC_HORIZON], RMPC_NX);
    FOR(k, tube->steps) copy(kept->anchors[k], kept->anchors[k + 1], RMPC_NANCHORED);
    FOR(k, RMPC_HORIZON) copy(course->x[k], course->x[k + 1], RMPC_NX);
    FOR(k, RMPC_HORIZON - 1) copy(course->u[k], course->u[k + 1], RMPC_NU);
}
