/* ---- The magnitudes for which the margins cover the rounding of single precision ---- */

static int are_within(const double *x, const double *most, int n)
{
    FOR(i, n) if (!(fabs(x[i]) <= most[i])) return 0;
    return 1;
}

/* Tell whether the step that was just taken, from y with the input u, has kept to them. */
static int within_ranges(const rmpc_state *s, const double *y, const double *u)
{
    const rmpc_plan *plan = &s->plan;
    double error[NMEASURED], offset[RMPC_NU], planned[RMPC_NU];
    expected(plan->start, s->last_known, error);
    FOR(i, NMEASURED) error[i] = y[i] - error[i];
    FOR(i, RMPC_NU) planned[i] = offset[i] = plan->theta[i] + plan->moves[0][i];
    add_product(planned, &lqr_gain, plan->start);
    return are_within(plan->start, most_x, RMPC_NX) && are_within(s->nominal.x, most_x, RMPC_NX) &&
           are_within(s->last_known, most_x, RMPC_ND ? RMPC_NX : 0) &&
           are_within(u, most_u, RMPC_NU) && are_within(planned, most_u, RMPC_NU) &&
           are_within(offset, most_offset, RMPC_NU) &&
           are_within(plan->theta, most_offset, RMPC_NU) && are_within(y, most_y, NMEASURED) &&
           are_within(error, most_error, NMEASURED) &&
           are_within(s->nominal.feedback, most_feedback, RMPC_NFEEDBACK);
}
