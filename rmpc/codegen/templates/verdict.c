/* ---- The verdict on a plan's rows. Every comparison fails on NaN. ---- */

typedef struct {
    int binds;    /* a row, hard or soft, does not leave the whole back-off */
    int crowded;  /* a hard row misses it by more than the solver's tolerance */
    int rejected; /* a hard row leaves less than half of it, and less than in the shifted plan */
    int breaks;   /* a hard row is past the limit itself */
    int steps;    /* of the plan that were looked at */
    int count;
    rmpc_row worst[CUTS_PER_ROUND]; /* the rows that miss their targets most, in descending order */
} verdict;

/* Neighbouring rows of one limit that miss their targets. */
typedef struct {
    rmpc_row worst;
    int next;
} stretch;

static void clear_verdict(verdict *found)
{
    found->binds = found->crowded = found->rejected = found->breaks = found->count = 0;
}

static double back_off(const problem *p, const limit_data *limit, int row)
{
    const int steady = p->tube->signals[limit->signal].rows + 1;
    if (p->near_steady && row == steady) row--;
    if (p->first && !limit->movable[row]) return 0;
    return (row == steady ? INTERIOR : BACK_OFF) * limit->scale;
}

/* Return the value of a row in the shifted plan, or minus infinity where that does not matter. */
static double shifted_value(const problem *p, int limit, int row)
{
    const rmpc_row *raised = p->work->raised;
    const limit_data *own = &p->tube->limits[limit];
    if (EQUATIONS && p->loosened > 0) return own->bound + p->loosened * own->scale;
    if (p->metric == PINNED && !row && own->of_input) return own->bound + ON_ITS_LIMIT * own->scale;
    if (p->raising == APPLYING) FOR(i, p->work->raised_count) {
        if (raised[i].limit == limit && raised[i].row == row) return raised[i].value;
    }
    return -(double)INFINITY;
}

/* Return what the solver is to keep a row below. */
static double target_of(const problem *p, int index, int row)
{
    const limit_data *limit = &p->tube->limits[index];
    return larger(shifted_value(p, index, row), limit->bound - back_off(p, limit, row));
}

static double soft_excess(const problem *p, double nu, int row)
{
    const soft_row *soft = &p->tube->soft_rows[row];
    const limit_data *limit = &p->tube->limits[soft->limit];
    const double error = p->work->soft[row] + nu * p->work->soft_by_reset[row];
    return (limit->sign * p->work->along.y[limit->signal][soft->step] + error) / limit->scale;
}

/* Put a row into a list that keeps those of the largest excess, in descending order. */
static void rank_row(rmpc_row *list, int *count, int room, rmpc_row row)
{
    if (*count == room && row.excess <= list[room - 1].excess) return;
    int at = *count < room ? (*count)++ : room - 1;
    for (; at > 0 && list[at - 1].excess < row.excess; at--) list[at] = list[at - 1];
    list[at] = row;
}

static void note_broken(verdict *found, rmpc_row row)
{
    if (row.excess > TOLERANCE) rank_row(found->worst, &found->count, CUTS_PER_ROUND, row);
}

/* Judge a row that is near its limit, and return by how much of its scale it misses its target. */
static double judge_row(const problem *p, int index, int row, double value, verdict *found)
{
    const limit_data *limit = &p->tube->limits[index];
    const int steady = row > p->tube->signals[limit->signal].rows;
    const double spare = back_off(p, limit, row), shifted = shifted_value(p, index, row);
    const double excess = (value - limit->bound) / limit->scale + (steady ? INTERIOR : BACK_OFF);
    const double leeway = LEEWAY * limit->scale;
    const double most = SINGLE && p->raising != RECORDING ? leeway : PLAN_ROUNDING * limit->scale;
    const int breaks = !(value <= limit->bound + most);
    found->binds |= !(value <= limit->bound - spare);
    found->crowded |= !(excess <= TOLERANCE);
    found->rejected |= !(value <= larger(shifted, limit->bound - spare / 2 + leeway));
    found->breaks |= breaks;
    if (p->raising == RECORDING && excess > 0) {
        rmpc_row raised = {index, row, excess, value};
        /* Or else rounding could lift a row a little at every step. */
        if (SINGLE && !breaks) raised.value = smaller(value, limit->bound + leeway / 4);
        rank_row(p->work->raised, &p->work->raised_count, RMPC_NCUTS, raised);
    }
    return (value - larger(shifted, limit->bound - spare)) / limit->scale;
}

/* Judge a signal's row against both of its limits. Past the horizon neighbouring rows are nearly
 * parallel, so of each stretch that misses its target only the worst is worth a cut. */
static void judge_signal(const problem *p, int signal, int k, double width, stretch *stretches,
                         verdict *found)
{
    const int steady = k > p->tube->signals[signal].rows;
    const double z = p->work->along.y[signal][fewer(k, p->tube->steps)];
    FOR(side, 2) {
        const int index = hard_limits[2 * signal + side];
        if (index < 0) continue;
        const limit_data *limit = &p->tube->limits[index];
        const double value = limit->sign * z + width;
        if (k < limit->first_row || value <= limit->bound - INTERIOR * limit->scale) continue;
        const rmpc_row row = {index, k, judge_row(p, index, k, value, found), value};
        stretch *open = &stretches[side];
        if (!(row.excess > TOLERANCE)) continue;
        if (k <= RMPC_HORIZON || steady || k != open->next) {
            note_broken(found, open->worst);
            open->worst = row;
        } else if (row.excess > open->worst.excess) {
            open->worst = row;
        }
        open->next = k + 1;
    }
}
