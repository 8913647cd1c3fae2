/* ---- The estimate of the state and of a constant load. Only the cost uses them. ---- */

static void correct(const rmpc_state *s, int usable, goal *now)
{
    double surprise[NMEASURED];
    copy(now->estimate, SEES_STATE ? now->y : s->estimate, RMPC_NX);
    copy(now->load, s->load, RMPC_SLOTS(RMPC_NLOAD));
    if (SEES_STATE ? !RMPC_NLOAD || !s->started : !usable) return;
    FOR(i, NMEASURED) surprise[i] = now->y[i] - row_times(&measured, i, s->estimate);
    add_product(now->load, &load_gain, surprise);
    add_product(now->estimate, &estimate_gain, surprise);
}

static void estimate_next(rmpc_state *s, const goal *now, const double *u)
{
    if (SEES_STATE && !RMPC_NLOAD) return;
#if EQUATIONS
    double point[NERRORS + RMPC_ND];
    copy(point, now->estimate, RMPC_NX);
    copy(point + RMPC_NX, u, RMPC_NU);
    copy(point + NERRORS, s->forecast[0], RMPC_ND);
    model_next(point, s->estimate);
#else
    double offset[RMPC_NU];
    FOR(i, RMPC_NU) offset[i] = u[i] - row_times(&lqr_gain, i, now->estimate);
    model_step(now->estimate, offset, s->estimate);
    add_product(s->estimate, &state_by_d, s->forecast[0]);
#endif
    add_product(s->estimate, &state_by_load, now->load);
    copy(s->load, now->load, RMPC_NLOAD);
}
