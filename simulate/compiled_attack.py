"""Play the adversary against the generated C, for a million steps in all.

In single precision the same runs are also played in double, for their cost. Exits 1 if a limit
breaks, a signal leaves its tube, the cost differs by more than 1%, or in double a step has no
guarantee. In single such a step has left the ranges for which rounding is bounded, and is listed.
"""

from math import ceil

from compiled_designs import designs, parser_for

import rmpc
from rmpc.codegen.compiled import CompiledController
from rmpc.codegen.source import PRECISIONS

COST_GOAL = 0.01
COMPARED_RUNS = 20


def main() -> int:
    parser = parser_for(__doc__)
    parser.add_argument("--steps", type=int, default=1_000_000)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--precision", choices=PRECISIONS, default="double")
    arguments, total, failures = parser.parse_args(), 0, 0
    columns = "problem | steps by outcome | violations | tube exits | without guarantee"
    print(f"| {columns} | rounding's share | cost over double's |\n" + "| --- " * 7 + "|")
    for done, (name, design) in enumerate(designs(arguments)):
        try:
            controller = CompiledController(design, precision=arguments.precision)
        except rmpc.InputError as refusal:
            print(f"| {name} | refused: {refusal} |", flush=True)
            continue
        steps = (arguments.steps - total) / (len(arguments.only) - done)
        runs = max(ceil(steps / design.problem.steps), 1)
        campaign = rmpc.simulate(design, runs=runs, controller=controller, jobs=arguments.jobs)
        counts = campaign.violations, campaign.tube_exits, campaign.unguaranteed_steps
        total += sum(campaign.outcomes.values())
        failures += sum(counts[:2] if controller.source.single else counts)
        outcomes = ", ".join(f"{count} {outcome}" for outcome, count in campaign.outcomes.items())
        cells = [name, outcomes, *counts, "", ""]
        if single := controller.source.single:
            ours, theirs = (
                rmpc.simulate(design, runs=min(runs, COMPARED_RUNS), controller=each).mean_cost
                for each in (controller, design.controller())
            )
            failures += abs(ours / theirs - 1) > COST_GOAL
            cells[-2:] = f"{single.share:.2%}", f"{ours / theirs:.4f}"
        print(f"| {' | '.join(map(str, cells))} |", flush=True)
    print(f"\n{total} steps, {failures} failures")
    return 1 if failures else 0


if __name__ == "__main__":
    raise SystemExit(main())
