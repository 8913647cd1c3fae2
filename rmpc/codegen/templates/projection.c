/* ---- The quadratic program ----
 *
 * minimise |v|^2 subject to rows v <= upper, by the dual active-set method of Goldfarb and Idnani
 * (1983). Rows may be added between calls, and the work so far is kept. It only proposes: every
 * result is checked.
 *
 * The hard rows of a plan hold each |q| as sign * q, with one sign for all rows. Where a sign is
 * wrong, the row sign * q >= 0 enters: a kink. Its multiplier may grow only until it has turned the
 * slope of |q| around in the active rows. Then the sign flips and the kink leaves. So a plan comes
 * to rest on q = 0 by one pivot, where plain cuts need a row for each pattern of signs.
 */

enum { SOFT_LIMIT = -1, KINK = -2, UNUSED = -3 }; /* in place of the limit of a hard row */

/* Multipliers that are zero count as so small, and kinks as having so little room left. Among ties
 * the fastest to fall then leaves first, and flips come last. */
#define LEAST_MULTIPLIER 1e-25
#define LEAST_ROOM 1e-15
#define NO_STEP 1e-20                   /* such as ends at a multiplier that is zero */
#define NO_RISE (SINGLE ? 1e-6 : 1e-12) /* of the largest: rounding, where a row is dependent */

static inline const signal_bound *bound_of(const tube_data *tube, int limit)
{
    return &tube->signals[tube->limits[limit].signal];
}

/* Return the weight of |q| at a step in a hard row. Step T stands for the steady state. */
static inline double weight_of(const tube_data *tube, const signal_bound *bound, int row,
                               int channel, int step)
{
    const int T = tube->steps;
    const int lag = row < step ? -1 : row - step; /* a zero lies before each kernel */
    if (step < T) return row < bound->rows ? impulse_of(bound, channel)[lag] : 0;
    return row < bound->rows ? settled_of(bound, T, channel)[lag] : bound->whole[channel];
}

/* Return how many times a kink's row is added to another row when its sign flips. */
static inline double coupling(const tube_data *tube, const rmpc_piece *piece,
                              const rmpc_piece *kink)
{
    if (piece->limit < 0) return 0;
    const signal_bound *bound = bound_of(tube, piece->limit);
    return weight_of(tube, bound, piece->row, kink->channel, kink->row) * piece->flip * kink->flip;
}

/* Flip the sign of an active kink, which leaves. The active rows span what they did before. */
static void flip(const problem *p, int j)
{
    rmpc_work *w = p->work;
    rmpc_projection *qp = &w->qp;
    const int place = qp->active[j];
    const rmpc_piece *kink = &w->pieces[place];
    int first = 0;
    while (first < j && coupling(p->tube, &w->pieces[qp->active[first]], kink) == 0) first++;
    while (j > first) exchange(qp, --j);
    for (int i = j + 1; i < qp->rank; i++) {
        const double times = coupling(p->tube, &w->pieces[qp->active[i]], kink);
        if (times != 0) add_scaled(qp->triangle[i], times, qp->triangle[j], j + 1);
    }
    release(qp, j);
    FOR(i, qp->count) {
        const double times = coupling(p->tube, &w->pieces[i], kink);
        if (times == 0) continue;
        add_scaled(qp->rows[i], times, qp->rows[place], RMPC_NV);
        qp->upper[i] += times * qp->upper[place];
        qp->excess[i] += times * qp->excess[place];
    }
    FOR(i, RMPC_NV) qp->rows[place][i] = -qp->rows[place][i];
    qp->upper[place] = -qp->upper[place];
    w->negative[kink->channel][kink->row] ^= 1;
}

/* Set `rise`, of the multipliers, and `fall`, of v along the basis, so that the active rows lose
 * their excess at a step of 1. Return the first entry of `fall` that counts. If the last row is
 * dependent, v stays, and that row takes over the others' multipliers. */
static int set_direction(rmpc_projection *qp, int dependent)
{
    const int count = qp->rank - dependent;
    int first = dependent ? qp->rank : 0;
    if (dependent) {
        FOR(j, count) qp->rise[j] = -qp->triangle[count][j];
        qp->rise[count] = 1;
    } else {
        while (first < count && qp->excess[qp->active[first]] == 0) qp->rise[first++] = 0;
        for (int j = first; j < count; j++) {
            const double done = dot(qp->triangle[j] + first, qp->fall + first, j - first);
            const double inverse = 1 / qp->triangle[j][j];
            qp->rise[j] = qp->fall[j] = (qp->excess[qp->active[j]] - done) * inverse;
        }
    }
    for (int j = count - 1; j >= 0; j--) {
        const double inverse = 1 / qp->triangle[j][j]; /* which need not wait for the row before */
        add_scaled(qp->rise, -(qp->rise[j] *= inverse), qp->triangle[j], j);
    }
    return first;
}

/* Return the active row whose multiplier reaches zero within `*step`, and shorten it; or -1. */
static int first_to_leave(const rmpc_projection *qp, double noise, double *step)
{
    int leaving = -1;
    FOR(j, qp->rank) {
        const double left = larger(qp->multipliers[j], LEAST_MULTIPLIER), fall = -qp->rise[j];
        if (fall > noise && left < *step * fall) {
            *step = left / fall;
            leaving = j;
        }
    }
    return leaving;
}

/* The same for a kink whose multiplier reaches its most. */
static int first_to_flip(const problem *p, double noise, double *step)
{
    const rmpc_projection *qp = &p->work->qp;
    const rmpc_piece *pieces = p->work->pieces;
    rmpc_kink *kinks = p->work->kinks;
    int flipping = -1, count = 0;
    FOR(j, qp->rank) {
        const rmpc_piece *piece = &pieces[qp->active[j]];
        if (piece->limit == KINK) kinks[count++] = (rmpc_kink){j, piece->channel, piece->row, 0, 0};
    }
    if (count) FOR(j, qp->rank) {
        const rmpc_piece *piece = &pieces[qp->active[j]];
        if (piece->limit < 0) continue;
        const signal_bound *bound = bound_of(p->tube, piece->limit);
        const double most = piece->flip * qp->multipliers[j], rise = piece->flip * qp->rise[j];
        FOR(i, count) {
            rmpc_kink *kink = &kinks[i];
            const double weight = weight_of(p->tube, bound, piece->row, kink->channel, kink->step);
            kink->most += weight * most;
            kink->rise += weight * rise;
        }
    }
    FOR(i, count) {
        const int j = kinks[i].at;
        const double per_unit = pieces[qp->active[j]].flip;
        const double left = larger(per_unit * kinks[i].most - qp->multipliers[j], LEAST_ROOM);
        const double fall = qp->rise[j] - per_unit * kinks[i].rise;
        if (fall > noise && left < *step * fall) {
            *step = left / fall;
            flipping = j;
        }
    }
    return flipping;
}

/* Move v until no active row has an excess. Return 0 if no v satisfies them, or if the pivots have
 * run out. `p` is null unless the rows are those of its plan. */
static int settle(const problem *p, rmpc_projection *qp)
{
    while (qp->rank) {
        if (qp->pivots_left-- <= 0) return 0;
        const int dependent = qp->triangle[qp->rank - 1][qp->rank - 1] == 0;
        const int first = set_direction(qp, dependent);
        double step = dependent ? (double)INFINITY : 1, noise = 0;
        if (dependent) FOR(j, qp->rank) noise = larger(noise, NO_RISE * fabs(qp->rise[j]));
        const int leaving = first_to_leave(qp, noise, &step);
        const int flipping = NEXCITED && p ? first_to_flip(p, noise, &step) : -1;
        if (!isfinite(step)) return 0;
        add_scaled(qp->multipliers, step, qp->rise, qp->rank);
        if (step > NO_STEP) for (int j = first; j < qp->rank; j++) {
            add_scaled(qp->v, -step * qp->fall[j], qp->basis[j], RMPC_NV);
            qp->excess[qp->active[j]] *= 1 - step;
        }
        if (flipping >= 0) flip(p, flipping);
        else if (leaving >= 0) release(qp, leaving);
        else break;
    }
    return 1;
}

/* Guess that a row is active, while v is still zero. */
static void guess_active(rmpc_projection *qp, int row)
{
    qp->excess[row] = -qp->upper[row];
    if (!append(qp, row)) release(qp, qp->rank - 1);
}

/* Return the row of the largest excess above the tolerance, or -1. Only those count whose excess
 * was above `once` when it was last known. */
static int worst_row(rmpc_projection *qp, double tolerance, double once)
{
    int row = -1;
    FOR(i, qp->count) {
        if (qp->is_active[i] || qp->excess[i] <= once) continue;
        qp->excess[i] = dot(qp->rows[i], qp->v, RMPC_NV) - qp->upper[i];
        if (qp->excess[i] > tolerance) tolerance = qp->excess[row = i];
    }
    return row;
}

/* Move v to the least point that satisfies the rows so far. Return 0 if none was found. */
static int project_plan(const problem *p, rmpc_projection *qp, double tolerance)
{
    int unsettled = 0;
    FOR(j, qp->rank) unsettled |= qp->excess[qp->active[j]] != 0;
    if (unsettled && !settle(p, qp)) return 0;
    for (;;) { /* each pass uses up a pivot */
        int row = worst_row(qp, tolerance, tolerance);
        if (row < 0) row = worst_row(qp, tolerance, -DBL_MAX);
        if (row < 0) return 1;
        append(qp, row);
        if (!settle(p, qp)) return 0;
    }
}

static int project(rmpc_projection *qp, double tolerance)
{
    return project_plan(NULL, qp, tolerance);
}
