/* ---- Watch that the input comes to rest, and detach the cost if it does not ----
 *
 * A swing is the way of one input from a turning point to the next. It is a strike if it is no
 * smaller than those before it, and the loop no nearer to its target. Inputs are in units of their
 * typical sizes, and distances are squared.
 */

#define MOST_STEPS 1000000000 /* counters stop here */

static void forget_verdicts(rmpc_leg *leg)
{
    leg->allowed = leg->record = (double)INFINITY;
    leg->farthest = 0;
    leg->bound = leg->strikes = leg->since = 0;
}

static void begin_progress(rmpc_progress *now, const double *u)
{
    now->mode = ANSWERING;
    now->watching = now->excused = now->shaken = 0;
    now->unstable = FRAGILE;
    now->swing = 0;
    FOR(i, RMPC_NU) {
        now->legs[i].start = now->legs[i].extreme = u[i] / usual_input[i];
        now->legs[i].direction = 1;
        now->ripples[i] = now->legs[i];
    }
}

static void unlearn(rmpc_progress *now, const double *load)
{
    clear(now->lasting, NERRORS);
    FOR(i, RMPC_NLOAD) now->lasting[NERRORS + i] = load[i];
}

/* Start counting afresh, with the error answered unless the LQR itself is unstable. */
static void count_again(rmpc_progress *now, double distance, int retries)
{
    FOR(i, RMPC_NU) forget_verdicts(&now->legs[i]);
    FOR(i, RMPC_NU) forget_verdicts(&now->ripples[i]);
    now->mode = now->unstable ? DETACHED : ANSWERING;
    now->runaway = RUNAWAY * larger(distance, 1);
    now->retries = fewer(retries, MOST_STEPS / WINDOW - 1);
    now->age = now->pressed = now->waited = 0;
}

/* Move a leg on by a step. If it has turned by `least`, give the one that ended and return 1. */
static int follow_leg(rmpc_leg *leg, double value, double least, double distance, int binds,
                      rmpc_leg *done)
{
    leg->farthest = larger(leg->farthest, distance);
    leg->bound |= binds;
    if (leg->direction * (leg->extreme - value) > least) {
        *done = *leg;
        leg->start = leg->extreme;
        leg->extreme = value;
        leg->direction = -leg->direction;
        leg->farthest = distance;
        leg->bound = binds;
        return 1;
    }
    if (leg->direction * (value - leg->extreme) > 0) leg->extreme = value;
    return 0;
}

static void judge_swing(rmpc_leg *leg, double swing, double farthest, int age)
{
    if (farthest < NEARER * leg->record) {
        leg->record = farthest;
        leg->allowed = smaller(leg->allowed, swing);
        leg->strikes = 0;
        leg->since = age;
    } else if (swing < SMALLER * leg->allowed) {
        leg->allowed = larger(swing, SMALLER * leg->allowed / 2);
    } else {
        leg->allowed = swing;
        leg->strikes++;
    }
}

/* Move a leg on by a step. Its strikes are the regular swings in a row. */
static void follow_ripple(rmpc_leg *leg, double value, int counts)
{
    rmpc_leg done;
    if (!follow_leg(leg, value, STILL, 0, counts, &done)) return;
    const double swing = fabs(done.extreme - done.start);
    const int regular = LEAST_REGULAR * leg->allowed <= swing &&
                        swing <= MOST_REGULAR * leg->allowed;
    leg->strikes = done.bound && regular ? fewer(leg->strikes + 1, MOST_STEPS) : 0;
    leg->allowed = swing;
}

static void watch_detached(rmpc_progress *now, const double *error, const double *load,
                           const double *u, const double *wish, double distance)
{
    int anchor = now->retries >= ANCHORED_FROM;
    const int wait = (1 + now->retries) * WINDOW;
    int again = now->age > wait && distance < now->retry_below && !now->unstable;
    again &= now->retries < ANCHORED_FROM;
    int turns = 0;
    FOR(i, RMPC_NU) {
        const double least = STILL + NOISE * now->swing * now->excused;
        rmpc_leg *leg = &now->legs[i], done;
        if (follow_leg(leg, wish[i], least, distance, 0, &done) && now->age > wait) {
            const double swing = fabs(done.extreme - done.start);
            leg->strikes = fewer(leg->strikes + (swing >= SMALLER * leg->allowed), MOST_STEPS);
            leg->allowed = swing;
        }
        if (leg->strikes > turns) turns = leg->strikes;
    }
    const int noisy = now->excused && turns >= STRIKES && distance <= 1;
    if (again || noisy) now->shaken = noisy;
    again |= noisy;
    if (now->age > LEARNING_STEPS && now->waited >= wait) {
        FOR(i, RMPC_NU) again |= fabs(wish[i] - now->rest[1][i]) > MOVED;
        FOR(i, RMPC_NU) anchor |= fabs(u[i] - now->rest[0][i]) > STILL / 2;
    }
    if (again) {
        count_again(now, distance, now->retries + 1);
    } else if (now->age <= LEARNING_STEPS) {
        const double share = now->age > WINDOW ? LEARNING_RATE / WINDOW / (1 + turns) : 0;
        double *lasting = now->lasting;
        FOR(i, NERRORS) lasting[i] += share * (error[i] - lasting[i]);
        FOR(i, RMPC_NLOAD) lasting[NERRORS + i] += share * (load[i] - lasting[NERRORS + i]);
    } else {
        if (now->waited < wait) {
            now->waited += distance <= 1 || !anchor;
            copy(now->rest[0], u, RMPC_NU);
            copy(now->rest[1], wish, RMPC_NU);
        }
        if (anchor) now->mode = ANCHORED;
    }
}

static void watch_answering(rmpc_progress *now, const rmpc_aim *aim, const double *load,
                            const double *u, double distance, int binds)
{
    const int counts = binds || !PROVED;
    const double patience = (double)PATIENCE * (1 + now->retries);
    int caught = distance > now->runaway && counts, excused = 0, unstable = !binds;
    double q[RMPC_SLOTS(RMPC_NQ)] = {0};
    now->pressed = fewer(now->pressed + counts, MOST_STEPS);
    const double late = now->pressed / patience, cube = late * late * late;
    const double fade = 1 / (1 + cube * cube);
    FOR(c, steady_q.rows) q[c] = fabs(row_times(&steady_q, c, aim->steady));
    FOR(i, RMPC_NU) {
        const double most = swing_by_w[i] + row_times(&swing_by_q, i, q);
        rmpc_leg *leg = &now->legs[i], done;
        if (!follow_leg(leg, u[i], STILL + fade * most, distance, binds, &done)) continue;
        now->swing = fabs(done.extreme - done.start);
        if (done.bound || !PROVED) judge_swing(leg, now->swing, done.farthest, now->age);
        const int stalled = now->age - leg->since >= WINDOW ||
                            done.farthest > FARTHER * leg->record;
        if (leg->strikes < STRIKES || !stalled) continue;
        caught = 1;
        excused = now->swing <= most;
        unstable = !excused && !done.bound;
    }
    if (!now->retries || !now->shaken) FOR(i, RMPC_NU) {
        rmpc_leg *leg = &now->ripples[i], last = *leg;
        follow_ripple(leg, u[i], counts);
        if (leg->strikes <= last.strikes || leg->strikes <= REPEATS) continue;
        if (now->age < WINDOW || caught) continue;
        now->swing = leg->allowed;
        caught = 1;
        unstable = LEAST_REGULAR * leg->allowed > last.allowed && !binds && !PROVED;
        excused = !unstable;
    }
    if (!caught) return;
    now->retry_below = distance / FARTHER;
    FOR(i, RMPC_NU) now->retry_below = smaller(now->retry_below, now->legs[i].record / FARTHER);
    count_again(now, distance, now->retries);
    unlearn(now, load);
    now->mode = DETACHED;
    now->excused = excused;
    now->unstable = unstable;
}

/* Note a step, and choose the mode of the next. `error` is how far it was off the plan. */
static void watch_progress(rmpc_progress *now, const goal *seen, const rmpc_aim *aim,
                           const double *input, const double *error, int binds)
{
    double u[RMPC_NU], distance = 0, moved = 0;
    if (PROVED && !now->watching && !binds) return;
    FOR(i, NERRORS) {
        const double off = (i < RMPC_NX ? seen->estimate[i] : input[i - RMPC_NX]) - aim->steady[i];
        distance += distance_weights[i] * off * off;
    }
    FOR(i, RMPC_NU) {
        u[i] = input[i] / usual_input[i];
        moved = larger(moved, fabs(aim->asked[i] / usual_input[i] - now->asked[i]));
    }
    if (!now->watching) unlearn(now, seen->load);
    if (!now->watching || moved > STILL + NEW_AIM * now->swing) {
        FOR(i, RMPC_NU) now->asked[i] = aim->asked[i] / usual_input[i];
        now->watching = 1;
        count_again(now, distance, 0);
    }
    now->age = fewer(now->age + 1, MOST_STEPS);
    if (now->mode == ANSWERING) {
        watch_answering(now, aim, seen->load, u, distance, binds);
    } else { /* the LQR's input shows a disturbance, however gentle the tube's gain is */
        double wish[RMPC_NU];
        FOR(i, RMPC_NU) wish[i] = row_times(&lqr_gain, i, seen->estimate) / usual_input[i];
        watch_detached(now, error, seen->load, u, wish, distance);
    }
}
