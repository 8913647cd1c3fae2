/* ---- What the cost knows at one step ---- */

/* The cost is on the predicted true trajectory, on the plan, or on the plan's distance from the
 * terminal feedback. */
enum { ANSWERING, DETACHED, ANCHORED };

#define NERRORS (RMPC_NX + RMPC_NU) /* by which the true state and input lie off the plan */

typedef struct {
    double y[NMEASURED];
    double estimate[RMPC_NX];
    double load[RMPC_SLOTS(RMPC_NLOAD)];
    double wanted[RMPC_NU];
    int filters; /* the plan is to begin with `wanted` */
    int settles; /* the loop is meant to come to rest */
    int mode;
} goal;

static const double *reference_at(const rmpc_state *s, int step)
{
    return s->references[fewer(step, s->reference_rows - 1)];
}
