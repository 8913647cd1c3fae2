"""Compare the impulse bounds of large tubes with the responses that true members reach.

Each ratio is a signal's bound, summed over all lags and the channels of the plan, over the same sum
of the largest responses found. The search for those is written here, apart from rmpc's own.
"""

import argparse
from dataclasses import replace
from time import process_time

import numpy as np
from plants import mass_chain

import rmpc
from rmpc.analysis.loop import Loop
from rmpc.certify.tubes.tube import check_tube
from rmpc.model.uncertainty import center_gain
from rmpc.standard.reduction import standard_form
from rmpc.support.arrays import Array
from rmpc.support.threads import one_thread
from rmpc.tightening.error_system import error_system
from rmpc.tightening.margins import steady_gains
from rmpc.tightening.nominal import Nominal
from rmpc.tightening.tube import Work, draft_tube

LAGS, SWEEPS, MEMBERS = 120, 8, 3000


def cases(states: int) -> dict[str, rmpc.Problem]:
    """Return chains of masses with a strong loop through Δ, or with memory in it."""
    base, n = mass_chain(states), states // 2
    certain = replace(base.plant, Bp=None, Cq=None, Dqp=None, Dqw=None, Dqu=None, Dzp=None)
    found = {
        f"springs ±{width:.0%}": (base.plant, [rmpc.Interval((-width, width))] * n)
        for width in (0.12, 0.18)
    }
    found["constant springs ±30%"] = (
        base.plant, [rmpc.Interval((-0.3, 0.3), time_varying=False)] * n
    )  # fmt: skip
    last = certain.u_names[-1]
    for gain in (0.25, 0.5):
        found[f"actuator dynamics {gain:.0%}"] = rmpc.add_input_dynamics(
            certain, gain, 0.85, inputs=last
        )
    found["varying delay"] = rmpc.add_input_delay(certain, 1, inputs=last)
    return {name: replace(base, plant=G, uncertainty=D) for name, (G, D) in found.items()}


def by_ascent(G: Loop, row: int, column: int) -> Array:
    """Return the largest response at each lag, over gains or delays chosen by the adjoint."""
    block, (n, m) = G.uncertainty[0], G.Bp.shape
    if isinstance(block, rmpc.Delay):
        options = np.eye(block.max_steps + 1) - np.eye(block.max_steps + 1)[0]
    else:
        options = np.array(block.bounds)[:, None]
    memory, best = options.shape[1], np.zeros(LAGS)
    sign, ends = np.repeat([1.0, -1.0], LAGS), np.tile(np.arange(LAGS), 2)  # one run for each
    mu, taps = np.zeros((LAGS, 2 * LAGS, m)), np.zeros((LAGS, 2 * LAGS, m, memory))
    for _ in range(SWEEPS):
        x, q, z = np.zeros((2 * LAGS, n)), np.zeros((LAGS + memory, 2 * LAGS, m)), []
        for k in range(LAGS):
            q[k] = x @ G.Cq.T + (k == 0) * G.Dqv[:, column]
            window = np.moveaxis(q[k - np.arange(memory)], 0, 2)
            if block.time_varying:
                taps[k] = options[(mu[k][..., None] * (window @ options.T)).argmax(axis=2)]
            p = (taps[k] * window).sum(axis=2)
            z.append(x @ G.Cz[row] + p @ G.Dzp[row] + (k == 0) * G.Dzv[row, column])
            x = x @ G.A.T + p @ G.Bp.T + (k == 0) * G.Bv[:, column]
        best = np.maximum(best, np.abs(z).max(axis=1))
        costate, by_q = np.zeros((2 * LAGS, n)), np.zeros(q.shape)
        for k in reversed(range(LAGS)):
            seen = (sign * (ends == k))[:, None]
            mu[k] = costate @ G.Bp + seen * G.Dzp[row]
            by_q[k - np.arange(memory)] += np.moveaxis(mu[k][..., None] * taps[k], 2, 0)
            costate = costate @ G.A + by_q[k] @ G.Cq + seen * G.Cz[row]
        if not block.time_varying:
            taps[:] = options[((mu * q[:LAGS]).sum(axis=0) > 0).astype(int)]
    return best


def by_all_passes(G: Loop, row: int, column: int) -> Array:
    """Return the largest response at each lag, over random all-passes behind random delays."""
    block, rng = G.uncertainty[0], np.random.default_rng(0)
    z = np.exp(2j * np.pi * np.arange(4 * LAGS + 1) / (8 * LAGS))
    back = block.decay / z
    delta = (
        block.gain
        * rng.choice([-1, 1], (MEMBERS, 1))
        * back ** (rng.geometric(0.2, (MEMBERS, 1)) - 1)
    )
    for _ in range(2):
        a = np.sqrt(rng.random((MEMBERS, 1))) * np.exp(1j * np.pi * rng.random((MEMBERS, 1)) ** 2)
        factors = [(back - b.conj()) / (1 - b * back) for b in (a, a.conj(), a.real)]
        delta *= np.choose(
            rng.integers(3, size=(MEMBERS, 1)), [1, factors[2], factors[0] * factors[1]]
        )
    C, B = np.vstack([G.Cz[row], G.Cq]), np.column_stack([G.Bv[:, column], G.Bp])
    D = np.array([[G.Dzv[row, column], G.Dzp[row, 0]], [G.Dqv[0, column], G.Dqp[0, 0]]])
    (zv, zp), (qv, qp) = np.moveaxis(
        C @ np.linalg.inv(z[:, None, None] * np.eye(len(B)) - G.A) @ B + D, 0, 2
    )
    return np.abs(np.fft.irfft(zv + zp * delta * qv / (1 - qp * delta))).max(axis=0)[:LAGS]


def ratios(problem: rmpc.Problem, rows: list[int]) -> tuple[list[float], float]:
    """Return the ratio for some signals under the LQR, and the seconds for the verified tube."""
    problem = standard_form(problem)
    nominal, started = Nominal(problem, center_gain(problem.uncertainty)), process_time()
    tube = draft_tube(nominal, nominal.lqr()[0], None, Work())[0]
    check_tube(problem, tube)
    seconds, system, found = process_time() - started, error_system(problem, tube.K), []
    search = by_all_passes if isinstance(problem.uncertainty[0], rmpc.Dynamic) else by_ascent
    for row in rows:
        reached = [search(system.loop, row, column).sum() for column in system.plan]
        found.append(steady_gains(tube.signals[row]).sum() / sum(reached))
    return found, seconds


@one_thread
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--states", type=int, default=20)
    parser.add_argument("--only", default="", help="a part of the name of a case")
    arguments = parser.parse_args()
    print(f"{'case':24}{'first mass':>11}{'last mass':>11}{'an input':>11}{'seconds':>9}")
    for name, problem in cases(arguments.states).items():
        if arguments.only in name:
            n = arguments.states // 2
            found, seconds = ratios(problem, [0, n - 1, n])
            print(f"{name:24}", *(f"{r:10.2f}" for r in found), f"{seconds:8.1f}", flush=True)


if __name__ == "__main__":
    main()
