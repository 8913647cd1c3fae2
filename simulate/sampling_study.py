"""Attack designs for continuous plants, with the bound on the sampling error and without it.

The plant is integrated by Runge and Kutta, apart from rmpc's simulator. Each constant parameter
sits at a corner. The disturbance and the time-varying parameters switch within the samples: at
random, or to push one limit as hard as they can. The table gives the furthest that a signal got
past a limit, as a share of that limit; a negative number is room that was left.

The exit status is 1 if a design with the bound breaks a limit.
"""

import argparse
import sys
import warnings
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
from scipy.linalg import block_diag, expm
from threadpoolctl import threadpool_limits

import rmpc
from rmpc.model.sets import unit_balls

TUTORIAL = Path(__file__).parents[1] / "examples" / "mass_spring.toml"
PIECES = 16  # per sample, in each of which w and the gains are constant
STEPS = 40  # at most: the limits bind early in a run
ROUNDING = 1e-9  # a limit is broken if it is passed by this share


def mass_spring(dt: float) -> rmpc.Problem:
    """Return the example `mass_spring` at another sample time, where its K must be designed."""
    problem = rmpc.load(TUTORIAL)
    plant = rmpc.zero_order_hold(problem.plant.source, dt)
    return replace(problem, plant=plant, K=problem.K if dt == problem.plant.dt else None)


def random_problem(seed: int) -> rmpc.Problem:
    """Return a stable plant whose set-point lies past a limit, so that the limit binds."""
    rng = np.random.default_rng(seed)
    n = 2 + seed % 2
    A = rng.normal(size=(n, n))
    A -= (np.linalg.eigvals(A).real.max() + 0.7) * np.eye(n)
    Bu, Bw = rng.normal(size=(2, n))
    parameters = [
        rmpc.Parameter(name, (-0.08, 0.08), A=np.outer(*rng.normal(size=(2, n))), time_varying=on)
        for name, on in (("fixed", False), ("moving", True))
    ]
    plant, blocks = rmpc.add_parameters(rmpc.Plant(A, Bu=Bu, Bw=Bw), parameters)
    rest = -np.linalg.solve(A, Bu)
    limits = rmpc.Constraints(x_min=-np.ones(n), x_max=np.ones(n))
    return rmpc.Problem(
        rmpc.zero_order_hold(plant, rng.choice([0.1, 0.2, 0.3])),
        blocks,
        rmpc.Box(0.03),
        limits,
        Q=100,
        x0=np.zeros(n),
        references=[(0, 2 * rest / np.abs(rest).max())],
    )


def families(problem: rmpc.Problem) -> Iterator[np.ndarray]:
    """Yield, for each corner of the constant blocks, (A, Bu, Bw) at each corner of the others."""
    plant, blocks = problem.plant.source, problem.uncertainty
    q = np.hstack([problem.plant.Cq, problem.plant.Dqu, problem.plant.Dqw])
    choices = [
        [[gain] for gain in b._vertex_gains()] if b._lti else [b._vertex_gains()] for b in blocks
    ]
    for family in product(*choices):
        gains = [block_diag(np.zeros((0, 0)), *corner) for corner in product(*family)]
        loops = [np.linalg.solve(np.eye(len(g)) - g @ problem.plant.Dqp, g @ q) for g in gains]
        yield np.hstack([plant.A, plant.Bu, plant.Bw]) + plant.Bp @ np.array(loops)


def attack(design: rmpc.Design, modes: np.ndarray, aim: np.ndarray | None) -> np.ndarray:
    """Return the states of one run, by step and piece. Without an aim it switches at random."""
    problem, rng = design.problem, np.random.default_rng(0)
    n, h = problem.plant.nx, problem.plant.dt / PIECES
    region, schedule = unit_balls(problem.disturbance, problem.plant.nw), dict(problem.references)
    ahead = [expm(modes.mean(axis=0)[:, :n] * h * (PIECES - j - 0.5)) for j in range(PIECES)]
    controller, x, states, keywords = design.controller(), problem.x0, [], {}
    for k in range(min(problem.steps, STEPS)):
        keywords = {"reference": schedule[k]} if k in schedule else keywords
        u = controller.step(x, **keywords)
        for flow in ahead:
            c = (rng.normal(size=n) if aim is None else aim) @ flow
            options = [(F, np.r_[u, region.extreme(c @ F[:, n + len(u) :])]) for F in modes]
            F, held = max(options, key=lambda option: c @ option[0] @ np.r_[x, option[1]])
            rate = k1 = F @ np.r_[x, held]
            for share, weight in ((0.5, 2), (0.5, 2), (1, 1)):
                rate = F @ np.r_[x + share * h * rate, held]
                k1 = k1 + weight * rate
            states.append(x := x + h / 6 * k1)
    return np.reshape(states, (-1, PIECES, n))


def excess(problem: rmpc.Problem, design: rmpc.Design) -> tuple[float, float]:
    """Return the worst excess over the limits on x: at the sample times, and at all times."""
    limits = [limit for limit in problem.limits if limit.signal.kind == "x"]
    rows = np.array([limit.sign * np.eye(problem.plant.nx)[limit.signal.entry] for limit in limits])
    bounds = np.array([limit.sign * limit.bound for limit in limits])
    runs = [attack(design, modes, aim) for modes in families(problem) for aim in (None, *rows)]
    shares = (np.array(runs) @ rows.T - bounds) / np.where(bounds == 0, 1, np.abs(bounds))
    return shares[:, :, -1].max(), shares.max()


def study(name: str, problem: rmpc.Problem, effort: str) -> bool:
    """Print one row of the table, and tell whether the designs with the bound kept their limits."""
    always = replace(problem.constraints, between_samples=True)
    variants = [
        replace(problem, plant=replace(problem.plant, source=None)),
        problem,
        replace(problem, constraints=always),
    ]
    found = []
    for variant, column in zip(variants, (0, 0, 1), strict=True):
        try:
            found.append(excess(problem, rmpc.design(variant, effort=effort))[column])
        except (rmpc.NotCertifiableError, rmpc.InfeasibleError):
            found.append(np.nan)
    cells = ["no design" if np.isnan(share) else f"{share:+.4%}" for share in found]
    print(f"| {name} | {' | '.join(cells)} |", flush=True)
    return not any(share > ROUNDING for share in found[1:])


def main() -> int:
    """Run the study."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, help="problems in place of the usual ones")
    parser.add_argument("--seeds", type=int, default=6, help="the number of random plants")
    parser.add_argument("--effort", default="low")
    given = parser.parse_args()
    problems = {path.stem: rmpc.load(path) for path in given.files} or {
        **{f"mass_spring, dt {dt}": mass_spring(dt) for dt in (0.1, 0.2, 0.4)},
        **{f"random {seed}": random_problem(seed) for seed in range(given.seeds)},
    }
    warnings.simplefilter("ignore", rmpc.RmpcWarning)  # without the bound, runs leave their tubes
    print("| plant | without the bound | with it | `between_samples`, at all times |")
    print("| --- | --- | --- | --- |")
    with threadpool_limits(1):
        kept = [study(name, problem, given.effort) for name, problem in problems.items()]
    return int(not all(kept))


if __name__ == "__main__":
    sys.exit(main())
