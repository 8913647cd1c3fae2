"""Print the closed-loop cost of the flexible mass beside that of Schwenkel et al. (2025)."""

from dataclasses import replace
from pathlib import Path

import rmpc

EXAMPLES = Path(__file__).parents[1] / "examples"
TRUE_DELTA = rmpc.Realisation.transfer_function(
    [0.0211132438, 0.0038387716, -0.0172744722], [1, -1.4932821497, 0.5777351248]
)


def main() -> int:
    problem, safe = rmpc.load(EXAMPLES / "flexible_mass.toml"), True
    print("| tube | K | cost | unsafe runs of 20 |\n| --- | --- | --- | --- |")
    for tube in ("linear", "conic"):
        for K in (problem.K, None):
            design = rmpc.design(replace(problem, tube=tube, K=K))
            true = rmpc.simulate(design, runs=1, steps=50, delta=TRUE_DELTA, disturbance=-0.05)
            attacked = rmpc.simulate(design, runs=20)
            safe &= true.safe and attacked.safe
            gain = f"{'designed' if K is None else 'given'}: {design.K[0].round(1).tolist()}"
            print(f"| {tube} | {gain} | {true.first.cost:.1f} | {attacked.violating_runs} |")
    print("Published: 1441.1, and 1414.6 with their observer and optimised start.")
    return int(not safe)


if __name__ == "__main__":
    raise SystemExit(main())
