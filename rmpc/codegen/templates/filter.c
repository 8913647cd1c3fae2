/* ---- The safety filter: the cost is the first input's distance from the wanted one ---- */

/* Give a wanted input of a size that the solver can bear. Return 0 if there is no finite one. */
static int within_reach(const double *given, const double *last, double *wanted)
{
    double far = 0;
    if (!given || !all_finite(given, RMPC_NU)) return 0;
    FOR(i, RMPC_NU) {
        wanted[i] = given[i] - u_op[i];
        far = larger(far, fabs(wanted[i] - last[i]) / input_range[i] / FARTHEST_WANTED);
    }
    if (far > 1) FOR(i, RMPC_NU) wanted[i] = last[i] + (wanted[i] - last[i]) / far;
    return 1;
}

/* Tell whether an input is the wanted one, but for rounding. */
static int is_wanted(const double *u, const double *given)
{
    FOR(i, RMPC_NU) {
        if (!(fabs(u[i] - (given[i] - u_op[i])) <= SAME_INPUT * input_range[i])) return 0;
    }
    return 1;
}
