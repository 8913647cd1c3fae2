/* ---- Which pieces the quadratic program holds ---- */

#define KINKS_PER_ROUND 12       /* more at once are mostly mended by the others */
#define HARMLESS (TOLERANCE / 8) /* a wrong sign that takes less from every row */

static void drop_piece(rmpc_work *w, int place)
{
    w->pieces[place].limit = UNUSED;
    w->qp.upper[place] = (double)INFINITY;
    w->qp.excess[place] = -(double)INFINITY;
}

/* Return the place of a piece, or -1. */
static int place_of(const problem *p, const rmpc_piece *piece)
{
    FOR(i, p->work->qp.count) {
        const rmpc_piece *other = &p->work->pieces[i];
        int same = other->limit == piece->limit && other->row == piece->row;
        if (!same || other->channel != piece->channel) continue;
        if (piece->limit >= 0 && piece->row >= p->tube->steps) {
            FOR(g, p->tube->groups) same &= other->ends[g] == piece->ends[g];
        }
        if (same) return i;
    }
    return -1;
}

/* Add a piece that the trial plan breaks. If it is there and `exact`, only rounding can have kept
 * the plan off it, so it takes this excess as its own. */
static void add_piece(const problem *p, const rmpc_piece *piece, double excess, int exact)
{
    rmpc_projection *qp = &p->work->qp;
    int place = place_of(p, piece);
    if (place < 0) {
        p->work->pieces[place = new_row(qp)] = *piece;
        cut(p, place);
    } else if (exact) {
        qp->upper[place] = dot(qp->rows[place], qp->v, RMPC_NV) - (qp->excess[place] = excess);
    }
}

static inline double share_of(const tube_data *tube, int limit, int row, int channel, int step)
{
    if (limit < 0 || row < step) return 0;
    return weight_of(tube, bound_of(tube, limit), row, channel, step) / tube->limits[limit].scale;
}

/* Return the most that a wrong sign takes from an active or a broken row. */
static double harm_of(const problem *p, const verdict *found, int channel, int step)
{
    const rmpc_work *w = p->work;
    double most = 0;
    FOR(j, w->qp.rank) {
        const rmpc_piece *piece = &w->pieces[w->qp.active[j]];
        most = larger(most, share_of(p->tube, piece->limit, piece->row, channel, step));
    }
    FOR(i, found->count) {
        const rmpc_row *row = &found->worst[i];
        most = larger(most, share_of(p->tube, row->limit, row->row, channel, step));
    }
    return 2 * most * fabs(w->along.y[NSIGNALS + channel][step]);
}

/* Tell whether a piece holds the sign of some q from `first` up to `last`. */
static int holds_sign(const tube_data *tube, const rmpc_piece *piece, int first, int last)
{
    if (piece->limit == KINK) return first <= piece->row && piece->row <= last;
    if (piece->limit < 0 || piece->row < first) return 0;
    return last == tube->steps || piece->row < bound_of(tube, piece->limit)->rows;
}

/* Mend the signs that no active piece holds, drop the pieces that held them, and list the most
 * harmful of the rest, each with its channel for a limit. Return their number. */
static int mend_signs(const problem *p, const verdict *found, rmpc_row *wrong)
{
    rmpc_work *w = p->work;
    const int T = p->tube->steps;
    int held = -1, steady_held = 0, first = T + 1, last = -1, count = 0;
    FOR(j, w->qp.rank) {
        const rmpc_piece *piece = &w->pieces[w->qp.active[j]];
        if (piece->row > held && holds_sign(p->tube, piece, 0, T - 1)) held = piece->row;
        steady_held |= holds_sign(p->tube, piece, T, T);
    }
    FOR(c, NEXCITED) FOR(k, found->steps + (found->steps == T)) {
        if (!(sign_of(w, c, k) * w->along.y[NSIGNALS + c][k] < 0)) continue;
        if (k < T ? k > held : !steady_held) {
            w->negative[c][k] ^= 1;
            first = fewer(first, k);
            if (k > last) last = k;
            continue;
        }
        const rmpc_row sign = {c, k, harm_of(p, found, c, k), 0};
        if (sign.excess > HARMLESS) rank_row(wrong, &count, KINKS_PER_ROUND, sign);
    }
    if (last >= 0) FOR(i, w->qp.count) {
        if (w->qp.is_active[i]) continue;
        if (holds_sign(p->tube, &w->pieces[i], first, last)) drop_piece(w, i);
    }
    return count;
}

/* Add what cuts the trial plan off. */
static void cut_off(const problem *p, const verdict *found)
{
    const rmpc_work *w = p->work;
    rmpc_row wrong[KINKS_PER_ROUND];
    const int count = mend_signs(p, found, wrong);
    FOR(i, found->count) {
        rmpc_piece piece = {found->worst[i].limit, found->worst[i].row, 0, {0}, 0};
        FOR(g, p->tube->groups) piece.ends[g] = w->along.ends[g];
        add_piece(p, &piece, found->worst[i].excess, !count || piece.limit == SOFT_LIMIT);
    }
    FOR(i, count) {
        const rmpc_piece kink = {KINK, wrong[i].row, wrong[i].limit, {0}, 0};
        const double q = w->along.y[NSIGNALS + kink.channel][kink.row];
        add_piece(p, &kink, kink_unit(p->tube, kink.channel) * fabs(q), 1);
    }
}

/* Begin with the pieces that were active a step ago, as they lie now. */
static void cut_as_before(const problem *p)
{
    const tube_data *tube = p->tube;
    rmpc_work *w = p->work;
    const int end = w->qp.lasting + w->warm_pieces;
    int broken = 0;
    w->warm_pieces = 0;
    if (end == w->qp.lasting || w->warm_first != w->qp.lasting) return;
    FOR(c, NEXCITED) FOR(k, tube->steps - 1) w->negative[c][k] = w->negative[c][k + 1];
    for (int i = w->qp.lasting; i < end; i++) {
        rmpc_piece *piece = &w->pieces[i];
        if (piece->limit != SOFT_LIMIT && piece->row < tube->steps) piece->row--;
        if (piece->row < (piece->limit < 0 ? 0 : tube->limits[piece->limit].first_row)) continue;
        const int place = new_row(&w->qp);
        if (place != i) w->pieces[place] = *piece;
        cut(p, place);
        broken |= piece->limit != KINK && w->qp.upper[place] < 0;
    }
    /* A flip turns the basis from the first hard row on, so those come last. */
    if (broken) FOR(hard, 2) for (int i = w->qp.lasting; i < w->qp.count; i++) {
        if ((w->pieces[i].limit >= 0) == hard) guess_active(&w->qp, i);
    }
}

/* Add 0 <= nu <= 1. */
static void bound_reset(rmpc_work *w)
{
    FOR(side, 2) {
        const int place = new_row(&w->qp);
        w->pieces[place].limit = UNUSED;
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
    w->warm_first = w->qp.lasting; /* which changes when the reset comes or goes */
    w->warm_pieces = next - w->qp.lasting;
}
