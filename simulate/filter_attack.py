"""Attack the compiled safety filter with random and adversarial `wanted`, w, noise and Δ.

    python simulate/filter_attack.py [STEPS]

STEPS is the total, 100,000 by default. The last column is the share of steps that pass unchanged
when the plant starts at rest, and the design's own input with a small dither is wanted.
"""

import sys
from copy import copy
from dataclasses import replace
from pathlib import Path

import numpy as np

import rmpc
from rmpc.simulation.requests import input_box

EXAMPLES = Path(__file__).parents[1] / "examples"
RUN = 200  # steps
DITHER = 0.01  # of the input's half-range


def cases() -> dict[str, rmpc.Problem]:
    """Return problems that have between them observers, dead times, rates and equations."""
    cart = rmpc.Plant([[1, 0.2], [0, 0.95]], Bu=[0.02, 0.2], Bw=[0.02, 0.2], dead_time=[2])
    cart, gain = rmpc.add_input_gain(cart, (0.95, 1.05))
    limits = rmpc.Constraints(
        x_min=[-2, -1], x_max=[2, 1], u_min=-1, u_max=1, du_min=-0.4, du_max=0.4
    )
    late = rmpc.Problem(cart, gain, rmpc.Box(0.02), limits, horizon=15, x0=[0, 0])
    seen = rmpc.Measurement(C=[[1, 0]], noise=rmpc.Box(0.002), initial_error=rmpc.Box(0.005))
    names = "polytopic", "input_delay", "output_feedback", "pendulum", "arm", "column"
    found = {name: rmpc.load(EXAMPLES / f"{name}.toml") for name in names}
    return found | {
        "dead time and rate": late,
        "those and an observer": replace(late, measurement=seen),
    }


def unchanged_share(design: rmpc.Design) -> float:
    """Return the share of steps at which a small change to the design's own input passes."""
    problem, rng = design.problem, np.random.default_rng(0)
    half = input_box(problem)[1]

    class Gentle:
        """Dithers the input of a twin of the filter, which it keeps in step."""

        def __init__(self) -> None:
            self.own = design.controller("c")
            self.reset = self.own.reset

        def step(self, y: np.ndarray, d: np.ndarray | None = None) -> np.ndarray:
            u = copy(self.own).step(y, d=d) + DITHER * half * rng.uniform(-1, 1, len(half))
            self.own.step(y, wanted=u, d=d)
            return u

    start = np.zeros(problem.plant.nx) if problem.plant.x_op is None else problem.plant.x_op
    calm = rmpc.simulate(design, solver="c", wanted=Gentle, x0=start, runs=5, steps=RUN)
    return float(np.mean([(run.u == run.wanted).all(axis=1).mean() for run in calm.kept]))


def main(total: int) -> None:
    """Print a row for each problem, and fail if a limit broke."""
    problems, broken = cases(), 0
    runs = -(-total // (2 * RUN * len(problems)))
    print(
        "| problem | steps | violations | not guaranteed | acted: random | adversarial | passed |"
    )
    print("| --- " * 7 + "|")
    for name, problem in problems.items():
        design = rmpc.design(replace(problem, references=()))
        both = [
            rmpc.simulate(design, solver="c", wanted=kind, runs=runs, steps=RUN)
            for kind in ("random", "adversarial")
        ]
        violations = sum(each.violations for each in both)
        lost = sum(each.infeasible_steps + each.unguaranteed_steps for each in both)
        shares = [each.intervention_share for each in both] + [unchanged_share(design)]
        cells = [name, f"{2 * runs * RUN:,}", violations, lost, *(f"{s:.1%}" for s in shares)]
        print("|", " | ".join(map(str, cells)), "|", flush=True)
        broken += violations + lost
    sys.exit(broken > 0)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 100_000)
