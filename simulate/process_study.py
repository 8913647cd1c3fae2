"""Published process models at every corner of their parameters, beside a plain MPC.

    python simulate/process_study.py [--unseen] [--only NAME ...] [--plot FOLDER]

The plant here is a sum of step responses on a fine grid, with the true dead times. It shares
nothing with rmpc's realisation. The plain MPC is dynamic matrix control on the central parameters.
Each corner is run with the file's set-points, and again with set-points beyond the outputs' limits.
"""

import argparse
import time
from itertools import product
from pathlib import Path

import daqp
import numpy as np
from numpy.typing import NDArray
from scipy.linalg import expm
from scipy.signal import tf2ss

import rmpc
from rmpc.model.constraints import ends
from rmpc.model.plant import operating_point
from rmpc.model.sets import bounding_box

HERE = Path(__file__).parent
SEEN = {"wood_berry": HERE.parent / "examples" / "column.toml"} | {
    path.stem: path for path in sorted((HERE / "process_plants").glob("*.toml"))
}
UNSEEN = {path.stem: path for path in sorted((HERE / "process_plants" / "unseen").glob("*.toml"))}
FINE = 20  # points within a sample
PREDICTION = 150  # samples: several time constants of each plant here
SOFT = 8  # DAQP's mark for a row that may give way
NO_BOUND = 1e30


def step_responses(problem: rmpc.Problem, values: dict[str, float], samples: int) -> NDArray:
    """Return the response to a unit step, by time on the fine grid, output and input."""
    terms, h = problem.plant.transfer.terms(values), problem.plant.dt / FINE
    found = np.zeros((samples * FINE, len(terms), len(terms[0])))
    for i, j in np.ndindex(found.shape[1:]):
        for numerator, denominator, delay in terms[i][j]:
            A, B, C, D = tf2ss(numerator, denominator)
            flow = np.block([[A, B], [np.zeros((1, len(A) + 1))]])
            first = int(np.ceil(delay / h - 1e-9))
            states, step = expm(flow * (first * h - delay))[:, -1:], expm(flow * h)
            while states.shape[1] < len(found):
                states, step = np.hstack([states, step @ states]), step @ step
            found[first:, i, j] += (np.hstack([C, D]) @ states)[0, : len(found) - first]
    return found


class DynamicMatrixControl:
    """Least squares on the moves, with the newest error of the model added to its prediction."""

    def __init__(self, problem: rmpc.Problem) -> None:
        plant, N = problem.plant, problem.horizon
        centre = {name: (low + high) / 2 for name, low, high in plant.transfer.parameters}
        self.problem, self.u_op = problem, operating_point(plant, "u")
        self.responses = step_responses(problem, centre, problem.steps + PREDICTION + 1)[::FINE]
        self.integrates = [
            any(not term.denominator[-1] for entry in row for term in entry)
            for row in plant.transfer.terms(centre)
        ]
        late = np.pad(self.responses[:, :, : plant.nu], [(N, 0), (0, 0), (0, 0)])
        self.G = np.block([[late[N + k + 1 - m] for m in range(N)] for k in range(PREDICTION)])
        self.weighted = self.G.T @ np.kron(np.eye(PREDICTION), problem.Qz)
        self.H = self.weighted @ self.G + np.kron(np.eye(N), problem.R_rate)
        self.watched = plant.nz * (N + 20)  # the rows of the outputs' limits
        sums = np.kron(np.tri(N), np.eye(plant.nu))
        self.rows = np.vstack([sums, self.G[: self.watched]])
        self.sense = np.r_[np.zeros(2 * len(sums)), np.full(self.watched, SOFT)].astype(np.intc)
        self.reset()

    def reset(self) -> None:
        plant = self.problem.plant
        self.model = np.tile(operating_point(plant, "z"), (len(self.responses), 1))
        self.u, self.d, self.error, self.drift = self.u_op, operating_point(plant, "d"), 0.0, 0.0

    def step(self, y: NDArray, reference: NDArray, d: NDArray | None = None) -> NDArray:
        problem, plant, N = self.problem, self.problem.plant, self.problem.horizon
        if d is not None:
            self._apply(slice(plant.nu, plant.nu + plant.nd), d - self.d)
            self.d = d
        error = y - self.model[0]
        # The error of an integrator is a ramp, whose slope is filtered.
        self.drift += 0.2 * (self.integrates * (error - self.error) - self.drift)
        self.error = error
        ramp = np.outer(np.arange(1, PREDICTION + 1), self.drift)
        free = self.model[1 : PREDICTION + 1] + error + ramp
        limits = {kind: ends(problem.constraints, plant, kind) for kind in ("du", "u", "z")}
        low, high = (
            np.r_[
                np.tile(limits["du"][side], N),
                np.tile(limits["u"][side] - self.u, N),
                (limits["z"][side] - free).ravel()[: self.watched],
            ].clip(-NO_BOUND, NO_BOUND)
            for side in (0, 1)
        )
        gradient = self.weighted @ (free - reference).ravel()
        moves = daqp.solve(self.H, gradient, self.rows, high, low, self.sense.copy())[0]
        self._apply(slice(plant.nu), moves[: plant.nu])
        self.u, self.model = self.u + moves[: plant.nu], self.model[1:]
        return self.u

    def _apply(self, columns: slice, change: NDArray) -> None:
        self.model += self.responses[: len(self.model), :, columns] @ change


def run(
    controller: object, problem: rmpc.Problem, responses: NDArray, wanted: NDArray, loads: NDArray
) -> tuple[NDArray, NDArray]:
    """Return z on the fine grid, and u. `loads` has d and w for each step."""
    plant = problem.plant
    z, inputs = np.tile(operating_point(plant, "z"), (len(responses), 1)), []
    last = np.r_[operating_point(plant, "u"), operating_point(plant, "d"), np.zeros(plant.nw)]
    controller.reset()
    for k, (reference, load) in enumerate(zip(wanted, loads, strict=True)):
        d = load[: plant.nd] if plant.nd else None
        inputs.append(controller.step(z[k * FINE].copy(), reference=reference, d=d))
        now = np.r_[inputs[-1], load]
        z[k * FINE :] += responses[: len(z) - k * FINE] @ (now - last)
        last = now
    return z, np.array(inputs)


def moves(problem: rmpc.Problem, u: NDArray) -> NDArray:
    return np.diff(u, axis=0, prepend=operating_point(problem.plant, "u")[None])


def cost(problem: rmpc.Problem, z: NDArray, u: NDArray, wanted: NDArray) -> float:
    error, du = z[::FINE] - wanted, moves(problem, u)
    return float(np.sum(error @ problem.Qz * error) + np.sum(du @ problem.R_rate * du))


def excess(problem: rmpc.Problem, z: NDArray, u: NDArray) -> float:
    """Return the most by which a limit is passed, as a share of the width of its signal's."""
    worst = -np.inf
    for kind, signal in (("z", z), ("u", u), ("du", moves(problem, u))):
        low, high = ends(problem.constraints, problem.plant, kind)
        if np.isfinite(high - low).all():
            worst = max(worst, (np.maximum(signal - high, low - signal) / (high - low)).max())
    return worst


def scenarios(problem: rmpc.Problem) -> list[tuple[NDArray, NDArray]]:
    """Return the set-points and loads of the file's run, and of one that presses on the limits."""
    plant, steps = problem.plant, problem.steps
    wanted = np.tile(operating_point(plant, "z"), (steps, 1))
    for step, value in problem.references:
        wanted[step:] = value
    sets = [(problem.disturbance, plant.nw)]
    sets[:0] = [(problem.measured_disturbance.range, plant.nd)] if plant.nd else []
    centre, half = np.hstack([bounding_box(*each) for each in sets])
    k = np.arange(steps)[:, None]
    low, high = ends(problem.constraints, plant, "z")
    reach = np.where(np.isfinite(high - low), high - low, 10 * np.abs(wanted).max())
    beyond = wanted + reach * np.where(k < steps // 2, 1, -1)
    return [
        (wanted, centre + half * (k >= steps // 4)),
        (beyond, centre + half * (-1) ** (k // 23)),
    ]


def study(name: str, path: Path, folder: Path | None) -> None:
    start = time.process_time()
    design = rmpc.design(problem := rmpc.load(path))
    seconds, parameters = time.process_time() - start, problem.plant.transfer.parameters
    ours, plain = design.controller(), DynamicMatrixControl(problem)
    (wanted, loads), pressing = scenarios(problem)
    figures, drawn = [], []
    for corner in product(*(bounds for _, *bounds in parameters)):
        values = {each.name: value for each, value in zip(parameters, corner, strict=True)}
        responses = step_responses(problem, values, problem.steps)
        own, other = (run(each, problem, responses, wanted, loads) for each in (ours, plain))
        pressed, broken = (run(each, problem, responses, *pressing) for each in (ours, plain))
        figures.append(
            [
                cost(problem, *own, wanted) / cost(problem, *other, wanted),
                np.abs(own[0][-FINE] - wanted[-1]).max() / np.abs(wanted - own[0][0]).max(),
                max(excess(problem, z[::FINE], u) for z, u in (own, pressed)),
                max(excess(problem, z, u) for z, u in (own, pressed)),
                max(excess(problem, z[::FINE], u) for z, u in (other, broken)),
            ]
        )
        drawn.append((own, other, pressed))
    ratio, offset, *passed = np.max(figures, axis=0)
    limits = " | ".join(f"{share:.1%}" if share > 1e-9 else "none" for share in passed)
    print(
        f"| {name} | {problem.plant.nx} | {len(figures)} | {seconds:.1f} | "
        f"{np.min(figures, axis=0)[0]:.3f} to {ratio:.3f} | {offset:.1%} | {limits} |",
        flush=True,
    )
    if folder:
        draw(drawn, wanted, folder / f"{name}.png")


def draw(corners: list, wanted: NDArray, path: Path) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(2, 3, figsize=(15, 6), sharex=True, layout="constrained")
    for column, title in enumerate(("rmpc", "plain MPC", "rmpc, set-points beyond the limits")):
        axes[0, column].set_title(title)
        for z, u in (runs[column] for runs in corners):
            for ax, signal in zip(axes[:, column], (z[::FINE], u), strict=True):
                ax.set_prop_cycle(None)
                ax.plot(signal - (z[0] if signal is not u else 0), linewidth=0.7)
        axes[0, column].plot(wanted - z[0], "k:")
    figure.savefig(path, dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--unseen", action="store_true", help="The plants that shaped no code.")
    parser.add_argument("--only", nargs="+", choices=SEEN | UNSEEN, metavar="NAME")
    parser.add_argument("--plot", type=Path, metavar="FOLDER", help="Draw each plant's runs.")
    arguments = parser.parse_args()
    print(
        "| plant | states | corners | design, s | cost over the plain MPC's | last error "
        "| limit passed | between samples | by the plain MPC |\n" + "| --- " * 9 + "|"
    )
    for name in arguments.only or (UNSEEN if arguments.unseen else SEEN):
        study(name, (SEEN | UNSEEN)[name], arguments.plot)


if __name__ == "__main__":
    main()
