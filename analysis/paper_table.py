"""Print rmpc's bounds on the examples of Schwenkel et al. (IFAC 2023) beside the published ones."""

from pathlib import Path
from time import perf_counter
from typing import Any

import rmpc

EXAMPLES = Path(__file__).parents[1] / "examples"
THEOREM_1 = {"theorem": 1, "lookback": 0, "filter_order": 2, "filter_pole": -0.25, "rho": 0.18}
THEOREM_3 = {"lookback": 0, "filter_order": 2, "filter_pole": 0.2, "rho": 0.96**2}

ROWS: list[tuple[str, str, dict[str, Any], str]] = [
    ("paper_example1_invariant", "Theorem 1", THEOREM_1, "60.61"),
    ("paper_example1_varying", "Theorem 1", {"theorem": 1, "lookback": 0, "rho": 0.23}, "67.81"),
    ("paper_example1_varying", "Theorem 2", {"theorem": 2, "lookback": 0}, "66.93"),
    ("paper_example2", "Theorem 3", THEOREM_3, "7.04"),
    ("paper_example1_invariant", "default", {}, "59.41 to 60.61"),
    ("paper_example1_varying", "default", {}, "65.66 to 66.93"),
    ("paper_example2", "default", {}, "7.04"),
    ("paper_example2_box", "default", {}, "8.38"),
]


def main() -> None:
    print(f"{'example':26}{'method':11}{'published':>15}{'lower':>10}{'upper':>10}{'seconds':>9}")
    for name, method, settings, published in ROWS:
        problem, started = rmpc.load(EXAMPLES / f"{name}.toml"), perf_counter()
        described = problem.plant, problem.uncertainty, problem.disturbance
        if "example1" in name:
            gain = rmpc.peak_gain(*described, **settings)
            lower, upper = gain.lower, gain.upper
        else:
            reach = rmpc.reachable_set(*described, **settings)
            lower, upper = reach.neg_log_det_lower, reach.neg_log_det
        seconds = perf_counter() - started
        print(f"{name:26}{method:11}{published:>15}{lower:10.4f}{upper:10.4f}{seconds:9.1f}")
    print("Example 1: the peak-to-peak gain. Example 2: -log det Q of the reachable ellipsoid.")


if __name__ == "__main__":
    main()
