"""The linear feedback that acts where no limit binds: the LQR, on an estimate of state and load."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import product

import numpy as np

from rmpc.certify.records.design import Regulator
from rmpc.certify.tubes.regulator import check_regulator
from rmpc.model.feedback import LinearController
from rmpc.model.sets import unit_balls
from rmpc.model.signals import measured_matrix, tracked_matrix
from rmpc.support.arrays import Array
from rmpc.support.errors import InputError, InvalidCertificateError, NotCertifiableError
from rmpc.synthesis.estimate import extreme_members, guessed_stability
from rmpc.synthesis.loop_cost import loop_cost, model_error
from rmpc.tightening.error_system import OpenErrorSystem
from rmpc.tightening.lqr import kalman_gain
from rmpc.tightening.nominal import Nominal
from rmpc.tightening.stability import prove_stable

# The share of its error that the estimate of a load loses per step. Each is tried if the one before
# is not robustly stable.
_LOAD_RATES = (0.5, 0.15, 0.04, 0.01)
_DISTRUST = (100.0, 10.0, 1.0, 0.1, 0.01)  # factors on the model error of Kalman filters to rank
_MOST_FILTERS = 3  # whose robust stability is tested
_MOST_PROVED = 40  # states of the regulator's loop; past this no proof is cheap
_FLOOR = 1e-4  # of a signal's size: the least noise and model error that the filter assumes
_SEEN = 1e-8  # a combination of states this far from the measured ones is not among them


def find_regulator(nominal: Nominal) -> tuple[Regulator, bool]:
    """Return the briskest regulator that is robustly stable, and whether any is.

    No limit rests on that, so guesses may choose, and a proof gets one cheap attempt.
    """
    problem, K = nominal.problem, nominal.lqr()[0]
    rates, filters = _LOAD_RATES if problem.offset_free else (0.0,), list(_filters(nominal))
    members, errors, doubtful = extreme_members(problem.uncertainty), OpenErrorSystem(problem), []
    for L, rate in product(filters, rates):
        found = _regulator(nominal, L, rate)
        system = errors.closed(_law(nominal, K, found))
        at_extremes, switching_too = guessed_stability(system.loop, members)
        if not at_extremes:
            continue
        if len(system.loop.A) <= _MOST_PROVED and (proof := prove_stable(system)):
            proved = replace(found, stability=proof)
            with suppress(InvalidCertificateError):  # the design stands without it
                check_regulator(problem, nominal.center, K, proved)
                return proved, True
        if switching_too:
            return _checked(nominal, found), True
        doubtful.append(found)
    kalman = filters[-_MOST_FILTERS:][0]  # the user's own may be unstable
    found = doubtful[0] if doubtful else _regulator(nominal, kalman, rates[-1])
    return _checked(nominal, replace(found, fragile=not doubtful)), False


def _checked(nominal: Nominal, regulator: Regulator) -> Regulator:
    try:
        check_regulator(nominal.problem, nominal.center, nominal.lqr()[0], regulator)
    except InvalidCertificateError as error:
        raise NotCertifiableError(
            f"The solver failed: the estimator did not verify ({error})"
        ) from None
    return regulator


def _filters(nominal: Nominal) -> Iterator[Array | None]:
    """Yield gains of the estimator: the user's own, then Kalman filters, the cheapest first."""
    seen, G, x_size = nominal.problem.measurement, nominal.plant, nominal.sizes[0]
    if seen is None:
        yield None
        return
    if seen.L is not None:
        yield seen.L
    noise = unit_balls(seen.noise, len(seen.C)).factor
    noise = noise @ noise.T + np.diag((_FLOOR * np.abs(seen.C) @ x_size) ** 2 + 1e-100)

    def cost(L: Array) -> float:
        law = _law(nominal, nominal.lqr()[0], Regulator.none(nominal.problem, L))
        return float(f"{sum(loop_cost(nominal, law, pushes)):.6g}")  # ties keep their order

    pushes, covariance = model_error(nominal), _covariance(nominal)
    filters = (kalman_gain(G.A, seen.C, distrust * covariance, noise) for distrust in _DISTRUST)
    yield from sorted(filters, key=cost)[:_MOST_FILTERS]


def _covariance(nominal: Nominal) -> Array:
    """Return that of the model's error in x+. Carried states have none."""
    G, pushes = nominal.plant, model_error(nominal)
    anywhere = _FLOOR * nominal.sizes[0] * (np.arange(G.nx) < G.nx - G.carried_states)
    return pushes @ pushes.T + np.diag(anywhere**2)


def _regulator(nominal: Nominal, L: Array | None, rate: float) -> Regulator:
    """Add an estimate of the load with this rate, which leaves the filter's poles as they are."""
    problem, G = nominal.problem, nominal.plant
    if not problem.offset_free:
        return Regulator.none(problem, L)
    if L is None:
        directions = np.eye(G.nx, G.nx - G.carried_states)
        load_gain = rate * directions.T
    else:
        C, x_size = measured_matrix(problem), nominal.sizes[0]
        _require_measured(nominal)
        kept = np.eye(G.nx) - L @ C
        settled = np.linalg.inv(np.eye(G.nx) - G.A @ kept)
        # Each load is the likeliest drift that explains one lasting surprise in the measurement.
        y_size = np.where(C.any(axis=1), np.abs(C) @ x_size, 1.0)
        left, gains, _ = np.linalg.svd(C * x_size / y_size[:, None])
        independent = left[:, : np.sum(gains > _SEEN)].T / y_size
        surprise = independent @ C @ settled
        likely = _covariance(nominal) @ surprise.T
        directions, load_gain = likely @ np.linalg.inv(surprise @ likely), rate * independent
        L = L + kept @ settled @ directions @ load_gain
    return Regulator(L, directions, load_gain, nominal.steady.theta_by_drift @ directions)


def _require_measured(nominal: Nominal) -> None:
    problem, x_size = nominal.problem, nominal.sizes[0]
    S, C = tracked_matrix(problem) * x_size, measured_matrix(problem) * x_size
    unseen = S - np.linalg.lstsq(C.T, S.T)[0].T @ C
    if (np.abs(unseen).sum(axis=1) > _SEEN * np.abs(S).sum(axis=1)).any():
        raise InputError(
            "offset_free needs tracked outputs that are measured: give `tracked`, with rows that "
            "are combinations of those of measurement.C."
        )


def _law(nominal: Nominal, K: Array, regulator: Regulator) -> LinearController:
    """Return the regulator as a controller from y to u."""
    G, C, L, load_gain = (
        nominal.plant,
        measured_matrix(nominal.problem),
        regulator.L,
        regulator.load_gain,
    )
    states = G.nx * (L is not None) + len(load_gain)
    prior, before, y = np.split(np.eye(states + len(C)), [states - len(load_gain), states])
    surprise = y if L is None else y - C @ prior
    x, load = y if L is None else prior + L @ surprise, before + load_gain @ surprise
    u = K @ x + regulator.theta_by_load @ load
    x_next = G.A @ x + G.Bu @ u + regulator.directions @ load
    step = load - load_gain @ x_next if L is None else np.vstack([x_next, load])
    if not states:
        return LinearController(D=u)
    return LinearController(
        A=step[:, :states], B=step[:, states:], C=u[:, :states], D=u[:, states:]
    )
