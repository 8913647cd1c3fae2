/* ---- The quadratic program ----
 *
 * minimise |v|^2 subject to rows v <= upper, by the dual active-set method of Goldfarb and Idnani
 * (1983). The active rows are kept as triangle' * basis, with orthonormal rows in `basis`. Rows may
 * be added between calls, and the work so far is kept. It only proposes: every result is checked.
 */

/* A row is spanned by others if this share of its squared length is left. */
#define DEPENDENT (SINGLE ? 1e-13 : 1e-24)
#define CANCELLED 0.5 /* with less left, a second pass keeps rounding from growing in the basis */

static void begin_projection(rmpc_projection *qp, int pivots)
{
    qp->count = qp->lasting = qp->rank = 0;
    qp->pivots_left = pivots;
    clear(qp->v, RMPC_NV);
}

static inline double excess_of(const rmpc_projection *qp, int row)
{
    return dot(qp->rows[row], qp->v, RMPC_NV) - qp->upper[row];
}

/* Return the place for one more row: a new one, or else that of the slackest inactive row. The
 * first `lasting` rows stay. */
static int new_row(rmpc_projection *qp)
{
    int place = qp->count;
    if (place < RMPC_NCUTS) {
        qp->count++;
    } else {
        double most = 0;
        for (int i = qp->lasting; i < RMPC_NCUTS; i++) {
            if (qp->is_active[i]) continue;
            const double slack = -excess_of(qp, i);
            if (place == RMPC_NCUTS || slack > most) {
                most = slack;
                place = i;
            }
        }
    }
    qp->is_active[place] = 0;
    clear(qp->rows[place], RMPC_NV);
    return place;
}

/* Move what the basis spans of `across` into `along`, and return the squared length of the rest. */
static double orthogonalise(rmpc_projection *qp)
{
    const double *share = qp->trade;
    int i = 0;
    FOR(j, qp->rank) qp->along[j] += qp->trade[j] = dot(qp->basis[j], qp->across, RMPC_NV);
    for (; i + 4 <= qp->rank; i += 4) { /* four at a time saves loads and stores */
        const double a = share[i], b = share[i + 1], c = share[i + 2], d = share[i + 3];
        FOR(j, RMPC_NV) {
            qp->across[j] -= (a * qp->basis[i][j] + b * qp->basis[i + 1][j]) +
                             (c * qp->basis[i + 2][j] + d * qp->basis[i + 3][j]);
        }
    }
    for (; i < qp->rank; i++) add_scaled(qp->across, -share[i], qp->basis[i], RMPC_NV);
    return dot(qp->across, qp->across, RMPC_NV);
}

static inline void rotate(double *restrict a, double *restrict b, double c, double s)
{
    const double first = *a, second = *b;
    *a = c * first + s * second;
    *b = c * second - s * first;
}

/* Drop an active row, and keep the split of the entering row into `along` and `across` true. */
static void release(rmpc_projection *qp, int gone)
{
    const int rank = --qp->rank;
    qp->is_active[qp->active[gone]] = 0;
    for (int j = gone; j < rank; j++) {
        qp->active[j] = qp->active[j + 1];
        qp->multipliers[j] = qp->multipliers[j + 1];
        copy(qp->triangle[j], qp->triangle[j + 1], j + 2);
    }
    for (int j = gone; j < rank; j++) {
        const double a = qp->triangle[j][j], b = qp->triangle[j][j + 1];
        const double length = sqrt(a * a + b * b), c = a / length, s = b / length;
        for (int i = j; i < rank; i++) rotate(&qp->triangle[i][j], &qp->triangle[i][j + 1], c, s);
        FOR(i, RMPC_NV) rotate(&qp->basis[j][i], &qp->basis[j + 1][i], c, s);
        rotate(&qp->along[j], &qp->along[j + 1], c, s);
    }
    add_scaled(qp->across, qp->along[rank], qp->basis[rank], RMPC_NV);
}

/* Set `trade`, the fall of each active multiplier per unit of the entering one. Return the active
 * row whose multiplier reaches zero within `*step`, and shorten the step to that; or -1. */
static int first_to_leave(rmpc_projection *qp, double *step)
{
    int leaving = -1;
    copy(qp->trade, qp->along, qp->rank);
    for (int j = qp->rank - 1; j >= 0; j--) {
        const double fall = qp->trade[j] /= qp->triangle[j][j];
        add_scaled(qp->trade, -fall, qp->triangle[j], j);
        if (fall > 0 && qp->multipliers[j] < *step * fall) {
            *step = larger(qp->multipliers[j], 0) / fall;
            leaving = j;
        }
    }
    return leaving;
}

/* Make a broken row active. Return 0 if no v satisfies it, or if the pivots have run out. */
static int enter(rmpc_projection *qp, int row, double excess)
{
    const double length = dot(qp->rows[row], qp->rows[row], RMPC_NV);
    double multiplier = 0;
    copy(qp->across, qp->rows[row], RMPC_NV);
    clear(qp->along, qp->rank);
    double left = orthogonalise(qp);
    if (left < CANCELLED * length) left = orthogonalise(qp);

    while (qp->pivots_left-- > 0) {
        const int independent = qp->rank < RMPC_NV && left > DEPENDENT * length;
        double step = independent ? excess / left : (double)INFINITY;
        const int leaving = first_to_leave(qp, &step);
        if (!isfinite(step)) return 0;
        add_scaled(qp->multipliers, -step, qp->trade, qp->rank);
        multiplier += step;
        if (independent) {
            add_scaled(qp->v, -step, qp->across, RMPC_NV);
            excess -= step * left;
        }
        if (leaving < 0) {
            const int last = qp->rank++;
            const double norm = sqrt(left), inverse = 1 / norm;
            FOR(i, RMPC_NV) qp->basis[last][i] = inverse * qp->across[i];
            copy(qp->triangle[last], qp->along, last);
            qp->triangle[last][last] = norm;
            qp->multipliers[last] = multiplier;
            qp->active[last] = row;
            qp->is_active[row] = 1;
            return 1;
        }
        release(qp, leaving);
        left = dot(qp->across, qp->across, RMPC_NV);
    }
    return 0;
}

/* Move v to the least point that satisfies the rows so far. Return 0 if none was found. */
static int project(rmpc_projection *qp, double tolerance)
{
    if (!qp->rank) FOR(i, qp->count) { /* most rows of a warm start belong, so spare the search */
        const double excess = excess_of(qp, i);
        if (excess > tolerance && !enter(qp, i, excess)) return 0;
    }
    for (;;) { /* each pass uses up a pivot */
        double worst = tolerance;
        int row = -1;
        FOR(i, qp->count) {
            if (qp->is_active[i]) continue;
            const double excess = excess_of(qp, i);
            if (excess > worst) {
                worst = excess;
                row = i;
            }
        }
        if (row < 0) return 1;
        if (!enter(qp, row, worst)) return 0;
    }
}
