"""Check what a design holds beside its tubes: the regulator, and the feed-forward of d."""

from dataclasses import replace

import numpy as np

from rmpc.certify.arithmetic.exact import Matrix, selectors, stack
from rmpc.certify.chains.series import check_series
from rmpc.certify.loops import Feedback, Loop, cover, error_system, nominal
from rmpc.certify.records.design import Feedforward, Regulator, Series
from rmpc.certify.records.fields import ensure, floats, instance, sequence, within
from rmpc.certify.tubes.tube import check_stable
from rmpc.model.signals import measured_matrix
from rmpc.standard.form import StandardForm
from rmpc.support.arrays import Array


def check_regulator(problem: StandardForm, center: Array, K: Array, regulator: Regulator) -> None:
    """Prove that u = K x̂ + θ(b) is robustly stable, if that is claimed."""
    instance("regulator", regulator, Regulator)
    nx, nu, C = problem.plant.nx, problem.plant.nu, Matrix.of(measured_matrix(problem))
    directions = Matrix.of(floats("directions", regulator.directions, nx, None))
    nb = directions.shape[1]
    ensure(bool(nb) == problem.offset_free, "It must estimate a load if and only if offset_free.")
    load_gain = Matrix.of(floats("load_gain", regulator.load_gain, nb, len(C)))
    by_load = Matrix.of(floats("theta_by_load", regulator.theta_by_load, nu, nb))
    if problem.measurement:
        L = Matrix.of(floats("L", regulator.L, nx, len(C)))
    if regulator.stability is None:
        return

    exact = Matrix.of(center)
    prior, before, y = selectors(nx * bool(problem.measurement), nb, len(C))
    if problem.measurement:
        x, load = prior + L @ (y - C @ prior), before + load_gain @ (y - C @ prior)
    else:  # the one state b⁻ − L_b x̂⁻ stands for both
        x, load = y, before + load_gain @ y
    u = Matrix.of(K) @ x + by_load @ load
    no_w = Matrix.zeros(problem.plant.nw, y.shape[1])
    x_next = nominal(problem, exact, [], x, no_w, u)[0] + directions @ load
    state_next = stack(x_next, load) if problem.measurement else load - load_gain @ x_next
    state = stack(prior, before)
    law = Feedback(state_next @ state.T, state_next @ y.T, u @ state.T, u @ y.T)
    start = problem.measurement.initial_error if problem.measurement else None
    check_stable(error_system(problem, exact, law, [], start).loop, regulator.stability)


def check_feedforward(problem: StandardForm, center: Array, record: Feedforward | None) -> None:
    """Prove the bounds on the nominal response to each d̄ that comes within the preview."""
    known, plant = problem.measured_disturbance, problem.plant
    ensure((known is None) == (record is None), "It goes with a measured disturbance, and only so.")
    if known is None or record is None:
        return
    instance("feedforward", record, Feedforward)
    x, d, later, v = selectors(plant.nx, plant.nd, known.preview * plant.nd, plant.nd)
    state = stack(x, d, later)
    u = Matrix.of(floats("K", record.K, plant.nu, len(state))) @ state
    by_d = replace(plant, Bw=plant.Bd, Dqw=plant.Dqd, Dzw=plant.Dzd, w_names=plant.d_names)
    driven = replace(problem, plant=by_d, disturbance=known.range)
    signals = list(dict.fromkeys(limit.signal for limit in problem.limits))
    x_next, outputs = nominal(driven, Matrix.of(center), signals, x, d, u)
    entering = Matrix.of(cover(known.range, plant.nd).factor) @ v
    loop = Loop(stack(x_next, later, entering), x[:0], outputs, (1,) * plant.nd, ())
    responses = sequence("responses", record.responses)
    ensure(len(responses) == len(outputs), "It needs a response per limited signal and per q.")
    for row, series in enumerate(responses):
        with within(f"response {row + 1}"):
            check_series(loop.with_output(row), instance("A response", series, Series))
            ensure(np.array_equal(series.inputs, range(plant.nd)), "It must cover all of d.")
