"""Time rmpc's analysis beside plain CVXPY with Clarabel, and whole designs, on one thread."""

import argparse
import resource
from collections.abc import Callable
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Any

import cvxpy as cp
import numpy as np
from plants import mass_chain, two_parameters
from scipy.optimize import minimize_scalar
from threadpoolctl import threadpool_limits

import rmpc

EXAMPLES = Path(__file__).parents[1] / "examples"


def plain_theorem_2(G: rmpc.Plant, delta: rmpc.Polytope) -> float:
    """Return the paper's Theorem 2 as anyone would write it. Nothing checks the result."""
    x, p, w = np.split(np.eye(G.nx + G.np + G.nw), [G.nx, G.nx + G.np])
    x_next, z = G.A @ x + G.Bp @ p + G.Bw @ w, G.Cz @ x + G.Dzp @ p + G.Dzw @ w
    s = np.vstack([G.Cq @ x + G.Dqp @ p + G.Dqw @ w, p])

    def gain(rho: float) -> float:
        P, lam = cp.Variable((G.nx, G.nx), symmetric=True), cp.Variable(2, nonneg=True)
        M = [cp.Variable((2 * G.np,) * 2, symmetric=True) for _ in range(2)]
        lmis = [
            x_next.T @ P @ x_next - rho * x.T @ P @ x + s.T @ M[0] @ s - lam[0] * w.T @ w << 0,
            z.T @ z - x.T @ P @ x + s.T @ M[1] @ s - lam[1] * w.T @ w << 0,
        ]
        graphs = [np.vstack([np.eye(G.np), np.diag(vertex)]) for vertex in delta.vertices]
        lmis += [graph.T @ each @ graph >> 0 for each in M for graph in graphs]
        lmis += [each[G.np :, G.np :] << 0 for each in M]
        problem = cp.Problem(cp.Minimize(lam[0] / (1 - rho) + lam[1]), lmis)
        try:
            return min(float(np.sqrt(problem.solve(cp.CLARABEL, max_threads=1))), 1e6)
        except cp.SolverError:
            return 1e6

    floor = np.abs(np.linalg.eigvals(G.A)).max() ** 2
    return minimize_scalar(gain, bounds=(floor, 1), method="bounded", options={"xatol": 2e-3}).fun


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[Any, float]:
    """Return the result, and the least time."""
    times = []
    for _ in range(repeats):
        started, result = perf_counter(), work()
        times.append(perf_counter() - started)
    return result, min(times)


def beside_cvxpy(name: str, plant: rmpc.Plant, delta: Any, repeats: int) -> None:
    ours, our_time = timed(partial(rmpc.peak_gain, plant, delta, theorem=2, lookback=0), repeats)
    theirs, their_time = timed(partial(plain_theorem_2, plant, delta), repeats)
    print(
        f"{name}: rmpc {ours.upper:.5g} in {our_time:.3g} s, verified and with a lower bound; "
        f"CVXPY {theirs:.5g} in {their_time:.3g} s: {their_time / our_time:.1f} times faster"
    )


def example() -> None:
    problem = rmpc.load(EXAMPLES / "paper_example1_varying.toml")
    beside_cvxpy("Example 1", problem.plant, problem.uncertainty[0], repeats=5)


def forty() -> None:
    beside_cvxpy("40 states", *two_parameters(40), repeats=1)


def growth() -> None:
    small, large = (
        timed(partial(rmpc.peak_gain, *two_parameters(states), lookback=0), repeats)[1]
        for states, repeats in ((10, 3), (100, 1))
    )
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(
        f"10 states {small:.3g} s, 100 states {large:.3g} s: {large / small:.0f} times as long, "
        f"in {memory:.2f} GB"
    )


def designs(sizes: tuple[int, ...] = (4, 12, 40)) -> None:
    for states in sizes:
        design, seconds = timed(partial(rmpc.design, mass_chain(states)))
        campaign = rmpc.simulate(design, runs=4)
        print(f"Chain of masses, {states} states: designed in {seconds:.3g} s; {campaign}")


def main() -> None:
    studies = {study.__name__: study for study in (example, growth, forty, designs)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=studies)
    only = parser.parse_args().only
    with threadpool_limits(1):
        for name in [only] if only else studies:
            studies[name]()


if __name__ == "__main__":
    main()
