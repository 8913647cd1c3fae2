"""The worst step over the seeded plants, or over problem files, in processor time.

Each plant is steered to its own set-point, and then to one far past its limits, which holds the
plan at the edge of the feasible region. Each step counts with the least of its times in two equal
campaigns. A conic tube runs in Python. Only long-standing public names are used, so that an earlier
release on PYTHONPATH runs this too.
"""

import argparse
import warnings
from collections import Counter
from dataclasses import replace
from pathlib import Path
from time import thread_time
from typing import Any

import numpy as np
from seeded_plants import features, seeded_problem

import rmpc

RUNS, REPEATS = 4, 2


class Timed:
    """Passes steps on to a controller, and notes their times and outcomes."""

    def __init__(self, controller: rmpc.Controller) -> None:
        self._controller, self.reset = controller, controller.reset
        self.seconds, self.outcomes = list[float](), Counter[str]()

    def step(self, y: Any, reference: Any = None, d: Any = None) -> Any:
        started = thread_time()
        u = self._controller.step(y, reference, d)
        self.seconds.append(thread_time() - started)
        self.outcomes[self._controller.status.outcome] += 1
        return u


def measured(design: rmpc.Design, beyond: float) -> tuple[np.ndarray, Counter[str]]:
    """Return the milliseconds of each step, and the outcomes."""
    problem = design.problem
    controller = design.controller("auto" if problem.tube == "conic" else "c")
    problems = [problem]
    if problem.references:
        problems.append(replace(problem, references=[(0, problem.references[0][1] + beyond)]))
    repeats = [Timed(controller) for _ in range(REPEATS)]
    for timed in repeats:
        for each in problems:
            rmpc.simulate(each, controller=timed, runs=RUNS)
    return 1e3 * np.min([timed.seconds for timed in repeats], axis=0), repeats[0].outcomes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, help="Problems, in place of the seeded.")
    parser.add_argument("--count", type=int, default=8, help="Of seeded plants.")
    parser.add_argument("--beyond", type=float, default=2.6, help="Is added to the set-point.")
    parser.add_argument("--effort", default="normal")
    parser.add_argument("--designs", type=Path, help="A folder that keeps designs between calls.")
    arguments, worst = parser.parse_args(), []
    warnings.simplefilter("ignore")
    problems = {path.stem: rmpc.load(path) for path in arguments.files}
    problems = problems or {f"seed_{i}": seeded_problem(i) for i in range(arguments.count)}
    print("| problem | features | steps by outcome | mean, ms | worst, ms |\n" + "| --- " * 5 + "|")
    for name, problem in problems.items():
        kept = arguments.designs and arguments.designs / f"{name}.json"
        try:
            if kept and kept.exists():
                design = rmpc.load_design(kept)
            else:
                design = rmpc.design(problem, effort=arguments.effort)
                if kept:
                    design.save(kept)
            times, outcomes = measured(design, arguments.beyond)
        except rmpc.RmpcError as error:
            print(f"| {name} | {features(problem)} | {type(error).__name__} | | |", flush=True)
            continue
        worst.append(times.max())
        steps = ", ".join(f"{count} {outcome}" for outcome, count in outcomes.most_common())
        cells = name, features(problem), steps, f"{times.mean():.3f}", f"{times.max():.3f}"
        print(f"| {' | '.join(cells)} |", flush=True)
    if worst:
        median, tenth, most = np.quantile(worst, [0.5, 0.9, 1]).round(3)
        print(f"\nWorst of {len(worst)}, in ms: median {median}, nine tenths {tenth}, all {most}")


if __name__ == "__main__":
    main()
