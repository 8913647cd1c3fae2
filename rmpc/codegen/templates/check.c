/* ---- The check of a plan ----
 *
 * The guarantee rests on these rows alone. For each hard limit and each row k,
 *
 *     sign * z(k) + margin(k) + nu * history(k) + sum_j impulse(k - j) |q(j)| <= bound,
 *
 * where the terminal set bounds z and q past the plan's end.
 */

/* The size of q along a plan, by channel. */
typedef struct {
    double steady[RMPC_SLOTS(RMPC_NQ)];
    double past_end[RMPC_SLOTS(RMPC_NQ)];
    double peak[RMPC_SLOTS(RMPC_NQ)];
} excitation;

/* Add what one channel of q adds to the half-widths of the block of rows from `first` on. */
static inline void convolve(const problem *p, const signal_bound *bound, int c, double past_end,
                            int first, double *restrict widths)
{
    const int T = p->tube->steps;
    const double *restrict impulse = impulse_of(bound, c) + first;
    const double *restrict size = p->work->q_size[c];
    double sum[BLOCK] = {0};
    for (int j = 0; j < fewer(T, first + BLOCK); j += 4) {
        const double *f = impulse - j, *a = size + j;
        if (a[0] < 0) break; /* never so, but it makes gcc vectorise the inner loop, not this one */
        FOR(i, BLOCK) {
            sum[i] += (a[0] * f[i] + a[1] * f[i - 1]) + (a[2] * f[i - 2] + a[3] * f[i - 3]);
        }
    }
    if (first + BLOCK > T) add_scaled(sum, past_end, settled_of(bound, T, c) + (first - T), BLOCK);
    FOR(i, BLOCK) widths[i] += sum[i];
}

/* Order the channels by the most that each can add, and give what is left after each. */
static void order_channels(const signal_bound *bound, const excitation *q, int *order, double *left)
{
    FOR(c, NEXCITED) {
        const double most = bound->whole[c] * q->peak[c];
        int at = c;
        for (; at > 0 && left[at - 1] < most; at--) {
            left[at] = left[at - 1];
            order[at] = order[at - 1];
        }
        left[at] = most;
        order[at] = c;
    }
    left[NEXCITED] = 0;
    for (int c = NEXCITED - 1; c >= 0; c--) left[c] += left[c + 1];
}

/* Return the side of the range in which a signal is far from its limit. */
static double far_end(const tube_data *tube, int signal, int side)
{
    if (hard_limits[2 * signal + side] < 0) return side ? (double)INFINITY : -(double)INFINITY;
    const limit_data *limit = &tube->limits[hard_limits[2 * signal + side]];
    return limit->sign * (limit->bound - BACK_OFF * limit->scale);
}

static inline int have_room(const double *widths, const double *room, double more)
{
    FOR(i, BLOCK) if (!(widths[i] + more <= room[i])) return 0;
    return 1;
}

/* Give each row's half-width without q, and the room that its signal leaves to it. */
static void measure_room(const problem *p, int signal, double nu, double terminal,
                         double *restrict widths, double *restrict room)
{
    const signal_bound *bound = &p->tube->signals[signal];
    const int T = p->tube->steps, rows = bound->rows;
    const double *z = p->work->along.y[signal], *past = p->history + bound->at;
    const double low = far_end(p->tube, signal, 0), high = far_end(p->tube, signal, 1);
    const double late_room = smaller(high - z[T], z[T] - low);
    FOR(k, T) {
        widths[k] = bound->margin[k] + nu * past[k];
        room[k] = smaller(high - z[k], z[k] - low);
    }
    for (int k = T; k < rows; k++) {
        widths[k] = bound->margin[k] + nu * past[k] + terminal;
        room[k] = late_room;
    }
    FOR(i, BLOCK) {
        widths[rows + i] = 0;
        room[rows + i] = (double)INFINITY;
    }
}

enum { TIGHT_BLOCKS, TIGHT_AND_LAST, EVERY_ROW };

/* Judge a signal's rows. A block of them is done once it has room for the most that the remaining
 * channels can add, and is tight if it never has. */
static void check_signal(const problem *p, int signal, const excitation *q, double nu, int scope,
                         verdict *found)
{
    const signal_bound *bound = &p->tube->signals[signal];
    const double terminal = dot(bound->support, p->work->along.alpha, p->tube->groups);
    const int rows = bound->rows;
    double *widths = p->work->widths, *room = p->work->room, left[RMPC_NQ + 1];
    int order[RMPC_SLOTS(RMPC_NQ)], measured = 0;
    stretch stretches[2] = {{{0, 0, 0, 0}, 0}, {{0, 0, 0, 0}, 0}};
    for (int first = 0; first < rows; first += BLOCK) {
        unsigned char *was_tight = &p->work->tight[signal][first / BLOCK];
        if (scope != EVERY_ROW && !*was_tight) continue;
        if (!measured++) {
            order_channels(bound, q, order, left);
            measure_room(p, signal, nu, terminal, widths, room);
        }
        int done = 0, clear = have_room(widths + first, room + first, left[0]);
        while (!clear && done < NEXCITED) {
            const int c = order[done++];
            convolve(p, bound, c, q->past_end[c], first, widths + first);
            clear = have_room(widths + first, room + first, left[done]);
        }
        *was_tight = !clear;
        if (clear) continue;
        for (int k = first; k < fewer(first + BLOCK, rows); k++) {
            if (!(widths[k] <= room[k])) judge_signal(p, signal, k, widths[k], stretches, found);
        }
    }
    if (scope != TIGHT_BLOCKS) {
        const double for_ever = terminal + dot(bound->whole, q->past_end, NEXCITED);
        const double at_rest = dot(bound->whole, q->steady, NEXCITED);
        judge_signal(p, signal, rows, bound->margin[rows] + for_ever, stretches, found);
        judge_signal(p, signal, rows + 1, bound->margin[rows + 1] + at_rest, stretches, found);
    }
    FOR(side, 2) note_broken(found, stretches[side].worst);
}

/* Measure q along a plan. Return 0 if it or the terminal set is not finite. */
static int measure_q(const problem *p, excitation *q)
{
    const rmpc_prediction *along = &p->work->along;
    const tube_data *tube = p->tube;
    double total = 0;
    FOR(g, tube->groups) total += along->alpha[g];
    FOR(c, NEXCITED) {
        const double *y = along->y[NSIGNALS + c];
        const double *support = tube->q_support + c * tube->groups;
        q->steady[c] = fabs(y[tube->steps]);
        double peak = q->past_end[c] = q->steady[c] + dot(support, along->alpha, tube->groups);
        total += peak;
        FOR(k, tube->steps) {
            const double size = p->work->q_size[c][k] = fabs(y[k]);
            peak = larger(peak, size);
            total += size;
        }
        clear(p->work->q_size[c] + tube->steps, 3); /* convolve reads them in fours */
        q->peak[c] = peak;
    }
    return isfinite(total);
}

/* Evaluate every row of the plan that was predicted last. */
static void check(const problem *p, double nu, verdict *found)
{
    excitation q = {{0}, {0}, {0}};
    clear_verdict(found);
    found->steps = p->tube->steps;
    found->binds = found->rejected = found->breaks = !measure_q(p, &q);
    FOR(signal, RMPC_NLIMITED) check_signal(p, signal, &q, nu, EVERY_ROW, found);
    if (RMPC_NSOFT) FOR(row, p->tube->soft_count) found->binds |= soft_excess(p, nu, row) > 0;
}

/* Look only at the blocks that were tight at the last check, and predict no further than they
 * reach. Return whether they give cuts; if not, nothing is known of the plan. */
static int glance(const problem *p, const rmpc_plan *plan, verdict *found)
{
    excitation q = {{0}, {0}, {0}};
    int steps = 0;
    FOR(signal, RMPC_NLIMITED) FOR(block, RMPC_NBLOCKS) {
        if (p->work->tight[signal][block] && steps <= block * BLOCK) steps = (block + 1) * BLOCK;
    }
    predict_first(p, plan, found->steps = fewer(steps, p->tube->steps));
    clear_verdict(found);
    if (!measure_q(p, &q)) return 0;
    const int scope = steps < p->tube->steps ? TIGHT_BLOCKS : TIGHT_AND_LAST;
    FOR(signal, RMPC_NLIMITED) check_signal(p, signal, &q, plan->nu, scope, found);
    return found->count;
}
