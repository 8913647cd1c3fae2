/* @banner */

/* Replays steps that the Python controller has taken, and compares outcomes and inputs.
 *
 *     cc -std=c99 -O2 rmpc.c rmpc_selftest.c -lm && ./a.out
 *
 * On a target without stdio, define RMPC_NO_MAIN and call rmpc_selftest from your own code. */

#include <math.h>

#include "rmpc.h"

/* @record */

int rmpc_selftest(rmpc_state *s);

/* Return 0 if every step agrees, or else the number of the first that does not. */
int rmpc_selftest(rmpc_state *s)
{
    for (int k = 0; k < RECORDED_STEPS; k++) {
        const double *reference = gives_reference[k] ? references + k * RMPC_NR : NULL;
        const double *d = RMPC_ND ? forecasts + k * RMPC_ND_ROWS * RMPC_ND : NULL;
        double u[RMPC_NU];
        if (starts_run[k]) rmpc_reset(s, NULL, NULL);
        rmpc_set_prices(s, prices + k * RMPC_PRICE_ROWS * RMPC_NU, RMPC_PRICE_ROWS);
        const int outcome = rmpc_step(s, measurements + k * RMPC_NY, reference, d, u);
        if (outcome != outcomes[k]) return k + 1;
        for (int i = 0; i < RMPC_NU && outcome >= 0; i++) {
            if (!(fabs(u[i] - inputs[k * RMPC_NU + i]) <= tolerance[i])) return k + 1;
        }
    }
    return 0;
}

#ifndef RMPC_NO_MAIN
#include <stdio.h>

int main(void)
{
    static rmpc_state state;
    const int failed = rmpc_selftest(&state);
    if (failed) {
        printf("Step %d of %d differs from the record.\n", failed, RECORDED_STEPS);
    } else {
        printf("All %d steps agree with the record.\n", RECORDED_STEPS);
    }
    return failed != 0;
}
#endif
