/* ---- Between the caller's physical signals and those of the model ---- */

/* Move to the nearest input that keeps its own hard limits, those on its size first. */
static void clip(double *u, const double *last)
{
    FOR(i, RMPC_NU) {
        double held = smaller(larger(u[i], last[i] + du_min[i]), last[i] + du_max[i]);
        if (!isfinite(held) || isnan(u[i])) held = last[i];
        u[i] = smaller(larger(held, u_min[i]), u_max[i]);
    }
}

/* Tell whether each input that is still on its way into nonlinear terms keeps its hard limits. */
static int keeps_past_limits(const double *last)
{
    FOR(i, RMPC_NU) if (bounded_past[i] && (last[i] < u_min[i] || last[i] > u_max[i])) return 0;
    return 1;
}

static void show_no_plan(rmpc_status *status)
{
    status->tube = -1;
    FOR(i, RMPC_NLIMITS) {
        status->planned[i] = status->disturbance_margin[i] = (double)NAN;
        status->uncertainty_margin[i] = (double)NAN;
    }
    FOR(i, RMPC_NR) status->target[i] = (double)NAN;
    FOR(i, RMPC_NALL_LIMITS) status->blocking[i] = 0;
}

static void default_reference(rmpc_state *s)
{
    clear(s->references[0], RMPC_NR);
    s->reference_rows = 1;
}

/* Keep the set-points that a plan can see, and the last. */
static void take_references(rmpc_state *s, const double *given, size_t rows)
{
    const int kept = rows > RMPC_REFERENCE_ROWS ? RMPC_REFERENCE_ROWS + 1 : (int)rows;
    for (size_t k = 0; k < rows; k++) if (!all_finite(given + k * RMPC_NR, RMPC_NR)) return;
    const double *last = given + (rows - 1) * RMPC_NR;
    FOR(k, kept) FOR(i, RMPC_NR) {
        s->references[k][i] = (k == kept - 1 ? last[i] : given[k * RMPC_NR + i]) - tracked_op[i];
    }
    s->reference_rows = kept;
}

static void take_forecast(rmpc_state *s, const double *d)
{
    FOR(k, RMPC_ND_ROWS) FOR(i, RMPC_ND) s->forecast[k][i] = d[k * RMPC_ND + i] - d_center[i];
}

/* Let a step pass for the set-points, the forecast and the prices. Their last rows hold. */
static void drop_first_rows(rmpc_state *s)
{
    if (s->reference_rows > 1) {
        s->reference_rows--;
        FOR(k, s->reference_rows) copy(s->references[k], s->references[k + 1], RMPC_NR);
    }
    FOR(k, RMPC_ND_ROWS - 1) copy(s->forecast[k], s->forecast[k + 1], RMPC_ND);
    FOR(k, RMPC_PRICE_ROWS - 1) copy(s->prices[k], s->prices[k + 1], RMPC_NU);
}

/* Advance the states that the controller carries, such as the last input or a dead time. */
static void carry(rmpc_state *s, const double *y, const double *u)
{
    double now[RMPC_SLOTS(RMPC_NCARRIED)] = {0};
    copy(now, s->carried, RMPC_NCARRIED);
    if (SEES_STATE) copy(now, y + SEES_STATE * RMPC_NSTATES, RMPC_NCARRIED);
    product(s->carried, RMPC_NCARRIED, &carried_A, now);
    add_product(s->carried, &carried_B, u);
    copy(s->last_input, u, RMPC_NU);
}
