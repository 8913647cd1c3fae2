"""The bill of a priced controller beside that of a linear program that sees as far ahead.

    python simulate/prices_study.py [FILE ...]

The program is solved anew at each step by HiGHS, on the nominal model, and knows the true w of the
run, which is the centre of its set. It shares no code with rmpc. Without files, the cases are
examples/battery.toml and the room of docs/how-to/prices.md.
"""

import re
import sys
from pathlib import Path

import numpy as np
from scipy.optimize import linprog

import rmpc

ROOT = Path(__file__).parents[1]


def room() -> rmpc.Problem:
    """Return the problem as the manual states it."""
    page = (ROOT / "docs/how-to/prices.md").read_text(encoding="utf-8")
    names: dict = {}
    exec(re.search(r"```python\n(.*?)\ndesign =", page, re.S)[1], names)
    return names["problem"]


def program_bill(problem: rmpc.Problem, run: rmpc.Run) -> float:
    """Return the receding program's bill, for a plant without dead time or operating point."""
    G, N = problem.plant, problem.horizon
    d = np.zeros((1, G.nd)) if problem.d is None else problem.d
    x, bill = problem.x0, 0.0
    for k in range(run.steps):
        price, ahead = (np.take(a, range(k, k + N + 1), 0, mode="clip") for a in (problem.price, d))
        # Each signal is a matrix on (u(0), …, u(N − 1), 1).
        pick = np.eye(N * G.nu + 1)
        one, state, rows = pick[-1], np.outer(x, pick[-1]), []
        for j in range(N + 1):
            u = pick[j * G.nu : (j + 1) * G.nu] if j < N else np.zeros((G.nu, len(one)))
            z = G.Cz @ state + G.Dzu @ u + np.outer(G.Dzd @ ahead[j], one)
            for limit in problem.limits:
                row = {"x": state, "u": u, "z": z}[limit.signal.kind][limit.signal.entry]
                if row[:-1].any():
                    rows.append(limit.sign * (row - limit.bound * one))
            state = G.A @ state + G.Bu @ u + np.outer(G.Bw @ run.w[k] + G.Bd @ ahead[j], one)
        A = np.array(rows)
        u = linprog(price[:N].ravel(), A[:, :-1], -A[:, -1], bounds=(None, None)).x[: G.nu]
        x, bill = G.A @ x + G.Bu @ u + G.Bw @ run.w[k] + G.Bd @ ahead[0], bill + price[0] @ u
    return bill


def main(files: list[str]) -> None:
    """Print a row for each case and back end."""
    cases = {Path(file).stem: rmpc.load(file) for file in files}
    cases = cases or {"battery": rmpc.load(ROOT / "examples/battery.toml"), "room": room()}
    print("| case | back end | bill | linear program | more by | plain MPC | violations |")
    print("| --- " * 7 + "|")
    for name, problem in cases.items():
        design, center = rmpc.design(problem), problem.disturbance.center
        w = np.zeros(problem.plant.nw) if center is None else center
        for solver in ("auto", "c"):
            calm = rmpc.simulate(design, runs=1, solver=solver, disturbance=w if w.size else None)
            best, attacked = program_bill(problem, calm.first), rmpc.simulate(design, solver=solver)
            print(
                f"| {name} | {solver} | {calm.mean_bill:.6g} | {best:.6g} | "
                f"{(calm.mean_bill - best) / abs(best):.2%} | {calm.plain.bill:.6g} | "
                f"{attacked.violations} in {attacked.runs} runs |"
            )


if __name__ == "__main__":
    main(sys.argv[1:])
