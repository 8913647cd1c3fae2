"""A witness for transfer functions with parameters: values at which the text explains the logs."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares, minimize

from rmpc.model.plant import Plant, shift_loop
from rmpc.model.uncertainty import center_gain
from rmpc.standard.transfer.plant import realised_plant
from rmpc.support.arrays import Array
from rmpc.support.errors import RmpcError
from rmpc.validation.linear import explain, run_of, spectral_radius, system_of
from rmpc.validation.program import System
from rmpc.validation.traces import Evidence

_WIDER = (1, 5)  # of the tolerances: where the values are sought, and then to tell by what factor
_FITS = 30  # steps of the least-squares search
_TRIES = 30  # programs with which the largest miss is then lowered
_NEAR = 2.0  # that is tried only if the least-squares values need less than this factor
_GROWTH = 1e6  # of an unstable free run over a log, beyond which it says nothing
_FAILED = 1e3  # the miss at values for which the text is no plant


def least_factor(evidence: Evidence) -> float:
    """Return the least factor on tolerances and sets for which a witness is found."""
    stated = evidence.problem.plant.transfer
    assert stated is not None
    shares = np.zeros(sum(each.low < each.high for each in stated.parameters))
    systems = _systems_by_share(evidence)

    def factor(at: Array) -> float:
        found = systems(at)
        needs = [explain(system, locate=False).reached for system in found] if found else [np.inf]
        return max(*needs, np.abs(at).max(initial=0))

    best, central = factor(shares), systems(shares)
    if not central or max(spectral_radius(s.A) ** len(s) for s in central) > _GROWTH:
        return best
    size = len(_misses(central))

    def misses(moved: Array) -> Array:
        found = systems(moved - _WIDER[-1] - 1)  # relative differences need values clear of zero
        return _misses(found) if found else np.full(size, _FAILED)

    for wider in _WIDER:
        origin = _WIDER[-1] + 1
        fitted = least_squares(
            misses, shares + origin, bounds=(origin - wider, origin + wider), diff_step=1e-6,
            xtol=1e-10, ftol=1e-8, gtol=1e-14, max_nfev=_FITS,
        )  # fmt: skip
        shares = fitted.x - origin
        best = min(best, factor(shares))
        if 1 < best < _NEAR:
            simplex = np.vstack([shares, shares - np.diag(np.where(shares > 0, 0.2, -0.2))])
            options = {"maxfev": _TRIES, "initial_simplex": simplex}
            best = min(best, minimize(factor, shares, method="Nelder-Mead", options=options).fun)
        if best <= wider:
            break
    return float(best)


def _systems_by_share(evidence: Evidence) -> Callable[[Array], list[System] | None]:
    """Return the map from each parameter's place, −1 … 1 within its bounds, to the systems."""
    problem, plant = evidence.problem, evidence.problem.plant
    stated, traces = plant.transfer, evidence.traces
    assert stated is not None
    if plant.received is not None:  # the actuators are taken at their centres
        gain = center_gain(problem.uncertainty)
        passed = np.vstack([np.eye(plant.nu), gain @ shift_loop(plant, gain).Dqu])
        traces = [replace(t, u=t.u @ (plant.received @ passed).T) for t in traces]

    def sampled(shares: Array) -> Plant:
        places, values = iter(shares), []
        for each in stated.parameters:
            half = (each.high - each.low) / 2
            value = each.low + half + (half * next(places) if half else 0)
            values.append(each._replace(low=float(value), high=float(value)))
        fixed = replace(stated, parameters=tuple(values), blocks=0)
        return realised_plant(fixed, plant.dt or 1.0, plant.nu, plant.nd)[0]

    def systems(shares: Array) -> list[System] | None:
        try:
            member = sampled(shares)
        except RmpcError:
            return None
        return [system_of(evidence, member, problem.disturbance, trace) for trace in traces]

    return systems


def _misses(systems: list[System]) -> Array:
    """Return what a free run leaves of the outputs, from the start that fits best."""
    parts = []
    for system in systems:
        n, read = len(system.A), ~np.isnan(system.y)
        forced = run_of(system.A, np.zeros(n), system.b) @ system.C.T
        free = run_of(system.A.T, system.C.T, np.zeros(len(system))).transpose(0, 2, 1)[read]
        rest = (system.y - forced)[read]
        parts.append(rest - free @ np.linalg.lstsq(free, rest, rcond=1e-10)[0])
    return np.concatenate(parts)
