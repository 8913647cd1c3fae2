/* ---- The known input of nonlinear terms, and what it does to a plan ---- */

/* Give the known input for a step from x to `later`, or for a steady state if that is x. */
static void anchor_at(const double *x, const double *u, const double *later, double *a)
{
    double step[2 * RMPC_NX + RMPC_NU];
    copy(step, x, RMPC_NX);
    copy(step + RMPC_NX, u, RMPC_NU);
    copy(step + RMPC_NX + RMPC_NU, later, RMPC_NX);
    model_anchor(step, a);
}

/* Add the nominal model's response to the anchors to what is known of every plan. */
static void follow_anchors(const problem *p)
{
    const double zero[RMPC_NX + RMPC_NU] = {0};
    const tube_data *tube = p->tube;
    rmpc_work *w = p->work;
    double x[RMPC_NX] = {0}, x_s[RMPC_NX], pushed[RMPC_NX], drift[RMPC_NX], offset[RMPC_NU] = {0};
    double y[RMPC_SLOTS(RMPC_NOUT)], at_zero[RMPC_SLOTS(RMPC_NOUT)];
    model_step(zero, zero, drift);
    model_outputs(zero, zero, at_zero);
    product(pushed, RMPC_NX, &state_by_anchor, w->equations.anchors[tube->steps]);
    product(x_s, RMPC_NX, &steady_x_by_push, pushed);
    product(w->anchored_steady, RMPC_NOUT, &steady_y_by_push, pushed);
    add_product(w->anchored_steady, &outputs_by_anchor, w->equations.anchors[tube->steps]);
    FOR(k, tube->steps + 1) {
        const double *a = w->equations.anchors[k];
        FOR(i, RMPC_NX) w->anchored_end[i] = x[i] - x_s[i];
        if (k <= RMPC_HORIZON) copy(w->anchored_distance[k], w->anchored_end, RMPC_NX);
        if (k == tube->steps) break;
        if (k >= RMPC_HORIZON) product(offset, RMPC_NU, &tube->turn, w->anchored_end);
        model_outputs(x, offset, y);
        add_product(y, &outputs_by_anchor, a);
        FOR(i, RMPC_NOUT) w->known[k][i] = (RMPC_ND ? w->known[k][i] : 0) + y[i] - at_zero[i];
        advance(x, offset);
        add_scaled(x, -1, drift, RMPC_NX);
        add_product(x, &state_by_anchor, a);
    }
}
