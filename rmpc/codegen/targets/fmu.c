/* @banner */

/* The controller as an FMI 2.0 co-simulation.
 *
 * Its guarantee needs each input applied in the sample of its measurement. So the outputs answer at
 * once to inputs that are set at a sample, from a copy of the run; fmi2DoStep then takes the step.
 */

#include <math.h>
#include <string.h>

#ifndef FMI2_OVERRIDE_FUNCTION_PREFIX
#define FMI2_FUNCTION_PREFIX rmpc_
#endif
#include "fmi2Functions.h"
#include "rmpc.h"

#define ON_TIME ((fmi2Real)1e-6) /* of a sample: the rounding of an importer's clock */
#define EACH(i, count) for (size_t i = 0; i < (size_t)(count); i++)

/* @variables */

typedef struct {
    rmpc_state state;
    rmpc_status shown;
    fmi2Real values[REALS];
    fmi2Real first; /* the time of the first sample */
    fmi2Real taken; /* samples so far */
    int due;        /* the next sample is now */
    int fresh;      /* inputs were set since the outputs were computed */
    int running;
} run;

typedef struct {
    run now;
    rmpc_state trial;
    fmi2CallbackFunctions host;
    char name[64];
} instance;

static fmi2Status tell(fmi2Component c, fmi2Status status, const char *message)
{
    const instance *self = c;
    if (self->host.logger) {
        self->host.logger(self->host.componentEnvironment, self->name, status, "logAll", message);
    }
    return status;
}

static fmi2Status lacks(fmi2Component c)
{
    return tell(c, fmi2Error, "This FMU has no such variable or function.");
}

/* Step a state with the present inputs, and set the outputs. */
static int answer(run *now, rmpc_state *s)
{
    double given[REALS];
    EACH(i, REALS) given[i] = (double)now->values[i];
    if (now->taken == 0) rmpc_reset(s, given + ESTIMATE, given + LAST_INPUT);
    rmpc_set_prices(s, given + PRICE, RMPC_PRICE_ROWS);
    const int outcome = rmpc_step(s, given + Y, given + REFERENCE, given + D, given + U);
    EACH(i, RMPC_NU) now->values[U + i] = (fmi2Real)given[U + i];
    EACH(i, RMPC_NR) now->values[TARGET + i] = (fmi2Real)s->status.target[i];
    now->shown = s->status;
    now->fresh = 0;
    return outcome;
}

static const run *shown(fmi2Component c)
{
    instance *self = c;
    if (self->now.due && self->now.fresh) {
        self->trial = self->now.state;
        answer(&self->now, &self->trial);
    }
    return &self->now;
}

const char *fmi2GetTypesPlatform(void) { return "default"; }
const char *fmi2GetVersion(void) { return "2.0"; }

fmi2Status fmi2Reset(fmi2Component c)
{
    run *now = &((instance *)c)->now;
    memset(now, 0, sizeof *now);
    memcpy(now->values, starts, sizeof starts);
    now->due = now->fresh = 1;
    return fmi2OK;
}

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                              const fmi2CallbackFunctions *host, fmi2Boolean visible,
                              fmi2Boolean logging)
{
    (void)resources, (void)visible, (void)logging;
    instance *self = host && name && guid ? host->allocateMemory(1, sizeof *self) : NULL;
    if (!self) return NULL;
    self->host = *host;
    strncpy(self->name, name, sizeof self->name - 1);
    if (type != fmi2CoSimulation || strcmp(guid, GUID)) {
        tell(self, fmi2Error, "This is a co-simulation, and takes only its own description.");
        host->freeMemory(self);
        return NULL;
    }
    fmi2Reset(self);
    return self;
}

void fmi2FreeInstance(fmi2Component c)
{
    if (c) ((instance *)c)->host.freeMemory(c);
}

fmi2Status fmi2ExitInitializationMode(fmi2Component c)
{
    ((instance *)c)->now.running = 1;
    return fmi2OK;
}

fmi2Status fmi2DoStep(fmi2Component c, fmi2Real time, fmi2Real length, fmi2Boolean final)
{
    run *now = &((instance *)c)->now;
    (void)final;
    if (now->taken == 0) now->first = time;
    const fmi2Real next = now->taken + now->due;
    const fmi2Real early = SAMPLE > 0 ? next - (time + length - now->first) / SAMPLE : 0;
    if (!(length > 0 && early >= -ON_TIME)) {
        return tell(c, fmi2Error, "The communication step must be the controller's sample time, "
                                  "or divide it: a sample that is left out voids the guarantee.");
    }
    const int outcome = now->due ? answer(now, &now->state) : 0;
    now->taken = next;
    now->due = early <= ON_TIME;
    now->fresh = 0;
    if (outcome >= 0) return fmi2OK;
    return tell(c, fmi2Warning, "There is no plan from this start, so the last input is held.");
}

fmi2Status fmi2SetReal(fmi2Component c, const fmi2ValueReference at[], size_t n, const fmi2Real x[])
{
    run *now = &((instance *)c)->now;
    EACH(i, n) {
        if (at[i] >= (now->running ? ESTIMATE : U)) {
            return tell(c, fmi2Error, "Only inputs can be set, and parameters before the run.");
        }
        now->values[at[i]] = x[i];
        now->fresh = 1;
    }
    return fmi2OK;
}

fmi2Status fmi2GetReal(fmi2Component c, const fmi2ValueReference at[], size_t n, fmi2Real x[])
{
    EACH(i, n) {
        if (at[i] >= REALS) return lacks(c);
        x[i] = shown(c)->values[at[i]];
    }
    return fmi2OK;
}

fmi2Status fmi2GetInteger(fmi2Component c, const fmi2ValueReference at[], size_t n, fmi2Integer x[])
{
    EACH(i, n) {
        if (at[i]) return lacks(c);
        x[i] = shown(c)->shown.outcome;
    }
    return fmi2OK;
}

fmi2Status fmi2GetBoolean(fmi2Component c, const fmi2ValueReference at[], size_t n, fmi2Boolean x[])
{
    EACH(i, n) {
        if (at[i]) return lacks(c);
        x[i] = shown(c)->shown.guaranteed;
    }
    return fmi2OK;
}

/* ---- A copy of the run ---- */

fmi2Status fmi2SerializedFMUstateSize(fmi2Component c, fmi2FMUstate state, size_t *size)
{
    (void)c, (void)state;
    *size = sizeof(run);
    return fmi2OK;
}

fmi2Status fmi2SerializeFMUstate(fmi2Component c, fmi2FMUstate state, fmi2Byte bytes[], size_t size)
{
    if (size < sizeof(run)) return tell(c, fmi2Error, "The state does not fit.");
    memcpy(bytes, state, sizeof(run));
    return fmi2OK;
}

static fmi2Status keep(fmi2Component c, const void *from, fmi2FMUstate *state)
{
    if (!*state) *state = ((instance *)c)->host.allocateMemory(1, sizeof(run));
    if (!*state) return tell(c, fmi2Error, "There is no memory for the state.");
    memcpy(*state, from, sizeof(run));
    return fmi2OK;
}

fmi2Status fmi2DeSerializeFMUstate(fmi2Component c, const fmi2Byte bytes[], size_t size,
                                   fmi2FMUstate *state)
{
    if (size != sizeof(run)) return tell(c, fmi2Error, "This is another controller's state.");
    *state = NULL;
    return keep(c, bytes, state);
}

fmi2Status fmi2GetFMUstate(fmi2Component c, fmi2FMUstate *state)
{
    return keep(c, &((instance *)c)->now, state);
}

fmi2Status fmi2SetFMUstate(fmi2Component c, fmi2FMUstate state)
{
    ((instance *)c)->now = *(run *)state;
    return fmi2OK;
}

fmi2Status fmi2FreeFMUstate(fmi2Component c, fmi2FMUstate *state)
{
    ((instance *)c)->host.freeMemory(*state);
    *state = NULL;
    return fmi2OK;
}

/* ---- What the standard demands, and a controller has no use for ---- */

#ifdef __GNUC__
#pragma GCC diagnostic ignored "-Wunused-parameter"
#endif
#define SOME fmi2Component c, const fmi2ValueReference at[], size_t n
#define ASKED fmi2Component c, const fmi2StatusKind kind

fmi2Status fmi2SetDebugLogging(fmi2Component c, fmi2Boolean on, size_t n, const fmi2String kinds[])
{
    return fmi2OK;
}

fmi2Status fmi2SetupExperiment(fmi2Component c, fmi2Boolean has_tolerance, fmi2Real tolerance,
                               fmi2Real start, fmi2Boolean has_stop, fmi2Real stop)
{
    return fmi2OK;
}

fmi2Status fmi2EnterInitializationMode(fmi2Component c) { return fmi2OK; }
fmi2Status fmi2Terminate(fmi2Component c) { return fmi2OK; }
fmi2Status fmi2CancelStep(fmi2Component c) { return lacks(c); }
fmi2Status fmi2GetString(SOME, fmi2String x[]) { return n ? lacks(c) : fmi2OK; }
fmi2Status fmi2SetString(SOME, const fmi2String x[]) { return n ? lacks(c) : fmi2OK; }
fmi2Status fmi2SetInteger(SOME, const fmi2Integer x[]) { return n ? lacks(c) : fmi2OK; }
fmi2Status fmi2SetBoolean(SOME, const fmi2Boolean x[]) { return n ? lacks(c) : fmi2OK; }
fmi2Status fmi2GetStatus(ASKED, fmi2Status *x) { return fmi2Discard; }
fmi2Status fmi2GetRealStatus(ASKED, fmi2Real *x) { return fmi2Discard; }
fmi2Status fmi2GetIntegerStatus(ASKED, fmi2Integer *x) { return fmi2Discard; }
fmi2Status fmi2GetBooleanStatus(ASKED, fmi2Boolean *x) { return fmi2Discard; }
fmi2Status fmi2GetStringStatus(ASKED, fmi2String *x) { return fmi2Discard; }

fmi2Status fmi2SetRealInputDerivatives(SOME, const fmi2Integer order[], const fmi2Real x[])
{
    return lacks(c);
}

fmi2Status fmi2GetRealOutputDerivatives(SOME, const fmi2Integer order[], fmi2Real x[])
{
    return lacks(c);
}

fmi2Status fmi2GetDirectionalDerivative(SOME, const fmi2ValueReference known[], size_t count,
                                        const fmi2Real seed[], fmi2Real x[])
{
    return lacks(c);
}
