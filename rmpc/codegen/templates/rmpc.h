/* @banner */

#ifndef RMPC_H
#define RMPC_H

#include <stddef.h>

#ifdef __cplusplus
extern "C" {
#endif

/* @hash */

/* @signals */

/* @interface */

#define RMPC_SLOTS(count) ((count) ? (count) : 1) /* C has no empty arrays */

/* What rmpc_step returns. After a negative code the state is still at rest. */
enum {
    RMPC_OPTIMAL = 0,
    RMPC_FALLBACK = 1,        /* the last plan goes on, since no better one passed the check */
    RMPC_OUTSIDE_TUBE = 2,    /* the measurement or d contradicts the model */
    RMPC_BAD_MEASUREMENT = 3, /* y or d is not finite, so the plan goes on without it */
    RMPC_APPROACH = 4,        /* a certified input towards the states that a tube serves */
    RMPC_NO_PLAN = -1,        /* no plan was found from this start */
    RMPC_BAD_START = -2       /* at the first step, a value is missing or not finite */
};

/* What happened at the last step. The arrays follow rmpc_limit_names. */
typedef struct {
    /* The true signal of each limit lies within the sum of the two margins of `planned`. */
    double planned[RMPC_SLOTS(RMPC_NLIMITS)];
    double disturbance_margin[RMPC_SLOTS(RMPC_NLIMITS)];
    double uncertainty_margin[RMPC_SLOTS(RMPC_NLIMITS)];
    double target[RMPC_SLOTS(RMPC_NR)]; /* the set-point that the controller steers to */
    int blocking[RMPC_SLOTS(RMPC_NALL_LIMITS)]; /* 1 if it keeps the set-point out of reach */
    int outcome;
    int guaranteed; /* the limits hold from this step on, as long as the model does */
    int tube;       /* -1 outside every tube; `planned` and the margins are then NaN */
    int intervened; /* rmpc_filter has applied another input than the wanted one */
} rmpc_status;

/* The remaining sizes and types are the controller's own, and are here so that a caller can
 * allocate a state. */

/* @sizes */

typedef struct {
    double start[RMPC_NX];
    double moves[RMPC_HORIZON][RMPC_NU];
    double theta[RMPC_NU];
    double nu;
} rmpc_plan;

typedef struct {
    double y[RMPC_SLOTS(RMPC_NOUT)][RMPC_STEPS + 1]; /* by step, and last the steady state */
    double alpha[RMPC_NGROUPS];              /* the size of the terminal set, by group of modes */
    double distance[RMPC_NX];                /* of the last state from the steady state */
    int ends[RMPC_NGROUPS];                  /* the row of F that sets it: 1 + row, with its sign */
} rmpc_prediction;

typedef struct {
    double x[RMPC_NX];
    double feedback[RMPC_SLOTS(RMPC_NFEEDBACK)];
    double known[RMPC_SLOTS(RMPC_NKNOWN)];
} rmpc_tube_state;

typedef struct {
    double reference[RMPC_SLOTS(RMPC_NR)];
    double d[RMPC_SLOTS(RMPC_ND)];
    double load[RMPC_SLOTS(RMPC_NLOAD)];
    double error[RMPC_NX + RMPC_NU];
    double theta[RMPC_NU];
    double correction[RMPC_NU];
    double asked[RMPC_NU];
    double steady[RMPC_NX + RMPC_NU];
    double tracked[RMPC_SLOTS(RMPC_NR)];
    int blocking[RMPC_SLOTS(RMPC_NALL_LIMITS)];
    int tube;
} rmpc_aim;

typedef struct {
    double x[RMPC_COURSE_ROWS][RMPC_COURSE_NX];
    double u[RMPC_COURSE_ROWS][RMPC_NU];
} rmpc_course;

typedef struct {
    double anchors[RMPC_ANCHOR_ROWS][RMPC_SLOTS(RMPC_NANCHORED)];
    double theta[RMPC_COURSE_ROWS][RMPC_NU];
    double P[RMPC_SLOTS(RMPC_NTRIANGLE)];
    double steady[RMPC_COURSE_NX + RMPC_NU];
    double rest[RMPC_COURSE_NX + RMPC_NU];
    double end[RMPC_COURSE_NX]; /* what the anchors add to the distance from rest, at the horizon */
    rmpc_course course;
    rmpc_aim aim;
    int iterated;
} rmpc_equations;

typedef struct {
    double start;
    double extreme;
    double farthest;
    double allowed;
    double record;
    int direction;
    int bound;
    int strikes;
    int since;
} rmpc_leg;

typedef struct {
    rmpc_leg legs[RMPC_NU];
    rmpc_leg ripples[RMPC_NU];
    double lasting[RMPC_NX + RMPC_NU + RMPC_NLOAD];
    double asked[RMPC_NU];
    double rest[2][RMPC_NU];
    double swing;
    double runaway;
    double retry_below;
    int mode;
    int watching;
    int age;
    int pressed;
    int retries;
    int excused;
    int shaken;
    int unstable;
    int waited;
} rmpc_progress;

typedef struct {
    int limit;
    int row;
    double excess;
    double value;
} rmpc_row;

typedef struct {
    int limit;
    int row;
    int channel;
    int ends[RMPC_NGROUPS];
    double flip;
} rmpc_piece;

typedef struct {
    int at;
    int channel;
    int step;
    double most;
    double rise;
} rmpc_kink;

typedef struct {
    double rows[RMPC_NCUTS][RMPC_NV];
    double upper[RMPC_NCUTS];
    double excess[RMPC_NCUTS];
    double basis[RMPC_NV + 1][RMPC_NV];
    double triangle[RMPC_NV + 1][RMPC_NV + 2];
    double multipliers[RMPC_NV + 1];
    double v[RMPC_NV];
    double fall[RMPC_NV + 1];
    double rise[RMPC_NV + 1];
    int active[RMPC_NV + 1];
    int is_active[RMPC_NCUTS];
    int count;
    int lasting;
    int rank;
    int pivots_left;
} rmpc_projection;

typedef struct {
    rmpc_plan free;
    rmpc_plan by_reset;
    rmpc_plan trial;
    rmpc_plan shifted;
    rmpc_plan nearest;
    rmpc_plan origin; /* of the solver's variables, in single precision */
    double first_move[RMPC_NU];
    rmpc_prediction along; /* of the plan that was predicted last */
    rmpc_projection qp;
    rmpc_piece pieces[RMPC_NCUTS];
    rmpc_kink kinks[RMPC_NV + 1];
    rmpc_equations equations;
    rmpc_equations planned; /* the last that had a first plan */
    rmpc_course course;
    double anchored_distance[RMPC_COURSE_ROWS][RMPC_COURSE_NX];
    double anchored_end[RMPC_COURSE_NX];
    double anchored_steady[RMPC_SLOTS(RMPC_NOUT)];
    double known[RMPC_KNOWN_STEPS][RMPC_SLOTS(RMPC_NOUT)];
    double soft[RMPC_SLOTS(RMPC_NSOFT)];
    double soft_by_reset[RMPC_SLOTS(RMPC_NSOFT)];
    double q_size[RMPC_SLOTS(RMPC_NQ)][RMPC_STEPS + 3];
    double widths[RMPC_NROWS];
    double room[RMPC_NROWS];
    rmpc_row raised[RMPC_NCUTS];
    unsigned char negative[RMPC_SLOTS(RMPC_NQ)][RMPC_STEPS + 1];
    unsigned char tight[RMPC_SLOTS(RMPC_NLIMITED)][RMPC_NBLOCKS];
    int raised_count;
    int warm_first;
    int warm_pieces;
    int target_limits[RMPC_NCUTS];
} rmpc_work;

/* Everything that changes. It holds no pointer, so that a copy of it is a copy of the run. */
typedef struct {
    rmpc_status status;
    double estimate[RMPC_NX];
    double load[RMPC_SLOTS(RMPC_NLOAD)];
    double last_input[RMPC_NU];
    double carried[RMPC_SLOTS(RMPC_NCARRIED)];
    double past_q[RMPC_SLOTS(RMPC_NQ)];
    double references[RMPC_STEPS + 2][RMPC_SLOTS(RMPC_NR)];
    double forecast[RMPC_ND_ROWS][RMPC_SLOTS(RMPC_ND)];
    double prices[RMPC_SLOTS(RMPC_PRICE_ROWS)][RMPC_NU];
    double lowest[RMPC_NX];
    double highest[RMPC_NX];
    double history[RMPC_NHISTORY];
    double disturbed[RMPC_SLOTS(RMPC_NDISTURBED)];
    double last_known[RMPC_SLOTS(RMPC_NKNOWN)];
    rmpc_tube_state nominal;
    rmpc_plan plan;
    rmpc_aim aim;
    rmpc_progress progress;
    rmpc_equations equations;
    rmpc_work work;
    int reference_rows;
    int started;
    int promised_level;
    int crowded;
} rmpc_state;

extern const char *const rmpc_limit_names[RMPC_NALL_LIMITS + 1];

/* sizeof(rmpc_state), for callers in other languages. */
size_t rmpc_state_size(void);

/* Put the controller at rest. Call it before the first step, and to start another run.
 *   estimate    RMPC_NSTATES entries: with a measurement, the first estimate of the state
 *   last_input  RMPC_NU entries: the input that has been held up to now
 * A null pointer stands for the problem's x0 or u0, or else for the operating point. */
void rmpc_reset(rmpc_state *s, const double *estimate, const double *last_input);

/* Write the input to apply now, set s->status, and return its outcome.
 *   y          RMPC_NY entries: the state, or the measurement if the problem has one
 *   reference  RMPC_NR entries: a set-point. If it is null or not finite, the last one holds
 *   d          RMPC_ND_ROWS rows of RMPC_ND entries: the measured disturbance, now and ahead.
 *              If it is null, the last forecast goes on
 *   u          RMPC_NU entries. After a negative code, it is the last input */
int rmpc_step(rmpc_state *s, const double *y, const double *reference, const double *d, double *u);

/* The same with a set-point for each of the next `rows` steps; the last one holds. The state keeps
 * RMPC_REFERENCE_ROWS rows and the last, so give what remains of a longer run at every step. */
int rmpc_step_preview(rmpc_state *s, const double *y, const double *references, size_t rows,
                      const double *d, double *u);

/* Give set-points as rmpc_step_preview does, for the steps that follow. */
void rmpc_set_references(rmpc_state *s, const double *references, size_t rows);

/* Give what each input costs, as `rows` rows of RMPC_NU entries from the next step on; the last one
 * holds. The state keeps RMPC_PRICE_ROWS rows, so give what remains of more at every step. Prices
 * that are not finite are ignored, and so are all unless the problem is `priced`. */
void rmpc_set_prices(rmpc_state *s, const double *prices, size_t rows);

/* Step as a safety filter: write `wanted` (RMPC_NU entries) to u if a plan begins with it, and else
 * the nearest input that has one. If it is not finite, u is the controller's own. The two
 * may be one array. */
int rmpc_filter(rmpc_state *s, const double *y, const double *d, const double *wanted, double *u);

#ifdef __cplusplus
}
#endif

#endif
