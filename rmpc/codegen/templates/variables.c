/* ---- The variables of the quadratic program ----
 *
 * v = (moves and theta, the reset, slacks of the soft rows), scaled so that the cost is |v|^2.
 */

#define NDECISIONS ((RMPC_HORIZON + 1) * RMPC_NU)
#define SLACKS (NDECISIONS + RESETS) /* the first of them */

static inline void times_unit(const double *unit, const double *x, double *out)
{
    FOR(i, RMPC_NU) out[i] = dot(unit + i * RMPC_NU, x, RMPC_NU);
}

/* Return the matrix that gives move k, or theta for k = RMPC_HORIZON, from its variables. */
static inline const double *unit_of(const problem *p, int k)
{
    static const double none[RMPC_NU * RMPC_NU] = {0};
    if (p->metric < FILTERING) return unit_move;
    return k ? loose_move : p->metric == PINNED ? none : first_move;
}

static inline const double *per_unit_of(const problem *p, int k)
{
    return p->metric < FILTERING ? per_unit_move : k ? per_loose_move : per_first_move;
}

/* Count the moves from the LQR in place of the terminal feedback, or for sign -1 the other way. */
static void turn_moves(const problem *p, double sign, rmpc_plan *plan)
{
    const tube_data *tube = p->tube;
    double x[RMPC_NX], x_s[RMPC_NX], distance[RMPC_NX], turned[RMPC_NU], offset[RMPC_NU];
    if (!tube->turn.rows) return;
    steady_state(plan->theta, x_s);
    copy(x, plan->start, RMPC_NX);
    FOR(k, RMPC_HORIZON) {
        FOR(i, RMPC_NX) distance[i] = x[i] - x_s[i];
        if (EQUATIONS) add_scaled(distance, 1, p->work->anchored_distance[k], RMPC_COURSE_NX);
        product(turned, RMPC_NU, &tube->turn, distance);
        FOR(i, RMPC_NU) offset[i] = plan->theta[i] + plan->moves[k][i] + (sign > 0) * turned[i];
        add_scaled(plan->moves[k], sign, turned, RMPC_NU);
        advance(x, offset);
    }
}

static void add_decisions(const problem *p, const double *v, rmpc_plan *plan)
{
    double steady[RMPC_NU], move[RMPC_NU];
    times_unit(unit_of(p, RMPC_HORIZON), v + RMPC_HORIZON * RMPC_NU, steady);
    FOR(i, RMPC_NU) steady[i] /= ROOT_STEADY_PRICE;
    add_scaled(plan->theta, 1, steady, RMPC_NU);
    FOR(k, RMPC_HORIZON) {
        times_unit(unit_of(p, k), v + k * RMPC_NU, move);
        if (p->metric == FROM_TERMINAL) copy(plan->moves[k], move, RMPC_NU);
        else FOR(i, RMPC_NU) plan->moves[k][i] += move[i] - steady[i];
    }
}

static void plan_at(const problem *p, const double *v, rmpc_plan *plan)
{
    const rmpc_work *w = p->work;
    *plan = SINGLE ? w->origin : w->free;
    if (RESETS && p->resets) {
        const double nu = v[NDECISIONS] / ROOT_RESET_PRICE;
        plan->nu = nu > NO_RESET ? smaller(nu, 1) : 0;
        add_scaled(plan->start, plan->nu, w->by_reset.start, RMPC_NX);
        FOR(k, RMPC_HORIZON) add_scaled(plan->moves[k], plan->nu, w->by_reset.moves[k], RMPC_NU);
    }
    add_decisions(p, v, plan);
    if (p->metric == FROM_TERMINAL) turn_moves(p, 1, plan);
}

/* Count the decisions from where they are now. The free plan may lie thousands of ranges away, and
 * a short v that counted from there would lack the digits for the last corrections. The solver
 * needs only each row's excess, so it does not notice. */
static void move_origin(const problem *p)
{
    rmpc_work *w = p->work;
    rmpc_projection *qp = &w->qp;
    add_decisions(p, qp->v, &w->origin);
    add_scaled(w->first_move, 1, qp->v, RMPC_NU);
    FOR(i, qp->count) qp->upper[i] -= dot(qp->rows[i], qp->v, NDECISIONS);
    clear(qp->v, NDECISIONS);
}

/* Return the cost of a plan. With soft limits it must be the one that was predicted last. */
static double cost_of(const problem *p, const rmpc_plan *plan)
{
    const rmpc_work *w = p->work;
    double steady[RMPC_NU], move[RMPC_NU], v[RMPC_NU];
    rmpc_plan turned;
    FOR(i, RMPC_NU) steady[i] = plan->theta[i] - w->free.theta[i];
    times_unit(per_unit_of(p, RMPC_HORIZON), steady, v);
    double cost = ROOT_STEADY_PRICE * ROOT_STEADY_PRICE * dot(v, v, RMPC_NU);
    if (p->metric == FROM_TERMINAL) {
        turned = *plan;
        turn_moves(p, -1, &turned);
    }
    FOR(k, RMPC_HORIZON) {
        FOR(i, RMPC_NU) {
            move[i] = plan->moves[k][i] - w->free.moves[k][i] + steady[i];
            if (RESETS && p->resets) move[i] -= plan->nu * w->by_reset.moves[k][i];
        }
        if (p->metric == FROM_TERMINAL) copy(move, turned.moves[k], RMPC_NU);
        times_unit(per_unit_of(p, k), move, v);
        cost += dot(v, v, RMPC_NU);
    }
    if (RMPC_NSOFT) FOR(row, p->tube->soft_count) {
        const double slack = ROOT_SLACK_PRICE * larger(soft_excess(p, plan->nu, row), 0);
        cost += slack * slack;
    }
    return cost + p->resets * ROOT_RESET_PRICE * ROOT_RESET_PRICE * plan->nu * plan->nu;
}
