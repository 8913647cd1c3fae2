"""Check what a design holds beside its tubes: the regulator, and the feed-forward of d."""

from dataclasses import replace

import numpy as np

from rmpc.certify.arithmetic.envelopes import Envelope, as_balls, precise
from rmpc.certify.arithmetic.exact import Matrix, rational, selectors, stack
from rmpc.certify.chains.series import check_series
from rmpc.certify.loops import Feedback, Loop, cover, error_system, nominal
from rmpc.certify.records.design import Feedforward, Regulator, Series
from rmpc.certify.records.fields import (
    decay_rate,
    ensure,
    floats,
    instance,
    magnitudes,
    sequence,
    within,
)
from rmpc.certify.small_gain.recursion import check_recursion
from rmpc.certify.small_gain.responses import is_stable
from rmpc.certify.tubes.tube import check_stable
from rmpc.model.signals import measured_matrix
from rmpc.standard.form import StandardForm
from rmpc.support.arrays import Array


def check_regulator(problem: StandardForm, center: Array, K: Array, regulator: Regulator) -> None:
    """Prove that the estimate stays bounded, and if claimed that u = K x̂ + θ(b) is stable."""
    instance("regulator", regulator, Regulator)
    nx, nu, ny = problem.plant.nx, problem.plant.nu, len(measured_matrix(problem))
    nb = floats("directions", regulator.directions, nx, None).shape[1]
    ensure(bool(nb) == problem.offset_free, "It must estimate a load if and only if offset_free.")
    floats("load_gain", regulator.load_gain, nb, ny)
    gains = np.hstack([K, floats("theta_by_load", regulator.theta_by_load, nu, nb)])
    if problem.measurement:
        floats("L", regulator.L, nx, ny)
    exact = Matrix.of(center)
    if regulator.stability is not None:  # the estimator's poles are among that loop's
        start = problem.measurement.initial_error if problem.measurement else None
        law = _law(problem, exact, gains, regulator)
        check_stable(error_system(problem, exact, law, [], start).loop, regulator.stability)
    elif nb or problem.measurement:  # an estimate that overflows would spoil the plan
        alone = _law(problem, exact, 0 * gains, regulator).A
        ensure(is_stable(alone), "The estimator is not shown to be stable.")


def _law(problem: StandardForm, center: Matrix, gains: Array, regulator: Regulator) -> Feedback:
    """Return the estimator with u = gains·(x̂, b)."""
    C, load_gain = Matrix.of(measured_matrix(problem)), Matrix.of(regulator.load_gain)
    states = problem.plant.nx * bool(problem.measurement)
    prior, before, y = selectors(states, len(load_gain), len(C))
    if problem.measurement:
        surprise = y - C @ prior
        x, load = prior + Matrix.of(regulator.L) @ surprise, before + load_gain @ surprise
    else:  # the one state b⁻ − L_b x̂⁻ stands for both
        x, load = y, before + load_gain @ y
    u, no_w = Matrix.of(gains) @ stack(x, load), Matrix.zeros(problem.plant.nw, y.shape[1])
    x_next = nominal(problem, center, [], x, no_w, u)[0] + Matrix.of(regulator.directions) @ load
    state_next = stack(x_next, load) if problem.measurement else load - load_gain @ x_next
    state = stack(prior, before)
    return Feedback(state_next @ state.T, state_next @ y.T, u @ state.T, u @ y.T)


@precise()
def check_feedforward(problem: StandardForm, center: Array, record: Feedforward | None) -> None:
    """Prove the bounds on the nominal response to each d̄ that comes within the preview."""
    known = problem.measured_disturbance
    ensure((known is None) == (record is None), "It goes with a measured disturbance, and only so.")
    if record is None:
        return
    loop = known_loop(problem, center, instance("feedforward", record, Feedforward).K)
    responses = sequence("responses", record.responses)
    ensure(len(responses) == len(loop.z), "It needs a response per limited signal and per q.")
    shared = None if record.proof is None else check_recursion(loop, record.proof)
    for row, series in enumerate(responses):
        with within(f"response {row + 1}"):
            inputs = instance("A response", series, Series).inputs
            ensure(np.array_equal(inputs, range(problem.plant.nd)), "It must cover all of d.")
            if shared is None:
                check_series(loop.with_output(row), series)
                continue
            bounds = magnitudes("bounds", series.bounds, None, problem.plant.nd)
            ensure(len(bounds), "bounds must have at least one lag.")
            for claimed, proved in zip(bounds.T, shared.table[:, row].T, strict=True):
                claim = Envelope(as_balls(claimed), rational(decay_rate("rho", series.rho)))
                ensure(claim.covers([[Envelope.of(proved, shared.rate)]]), "It is below its proof.")


def known_loop(problem: StandardForm, center: Array, K: Array) -> Loop:
    """Return the loop from the d̄ that enters the preview to the limited signals and q."""
    known, plant = problem.measured_disturbance, problem.plant
    assert known is not None
    x, d, later, v = selectors(plant.nx, plant.nd, known.preview * plant.nd, plant.nd)
    state = stack(x, d, later)
    u = Matrix.of(floats("K", K, plant.nu, len(state))) @ state
    by_d = replace(plant, Bw=plant.Bd, Dqw=plant.Dqd, Dzw=plant.Dzd, w_names=plant.d_names)
    driven = replace(problem, plant=by_d, disturbance=known.range)
    signals = list(dict.fromkeys(limit.signal for limit in problem.limits))
    x_next, outputs = nominal(driven, Matrix.of(center), signals, x, d, u)
    entering = Matrix.of(cover(known.range, plant.nd).factor) @ v
    return Loop(stack(x_next, later, entering), x[:0], outputs, (1,) * plant.nd, ())
