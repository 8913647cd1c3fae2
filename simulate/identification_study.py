"""Identify measured rigs, and judge the written models on rows that `rmpc.identify` never saw.

    python simulate/identification_study.py FOLDER [splits] [runs] [all] [scaling]

FOLDER holds the public logs that docs/reference/benchmarks.md lists. They are not part of rmpc.
"""

import sys
import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

import rmpc
from rmpc.support.arrays import Array

RUNS = [f"tclab_{name}_run_1.csv" for name in ("sin_2_50", "sin_5_50", "sin_50_50", "step_50")]
COLUMNS = {
    "hair_dryer.dat": ("1", "2", None),
    "gas_furnace.csv": ("InputGasRate", "CO2", None),
    "cascaded_tanks.csv": ("uEst", "yEst", None),
    "tclab_2x2_3s.txt": ("2,3", "4,5", None),
    "tclab_2x2_1s.txt": ("2,3", "4,5", None),
    "armadillo.csv": ("P_hea", "T_int", "T_ext,I_sol"),
    "house_home_assistant.csv": ("hvac_mode", "indoor_temp", "outdoor_temp,solar_kw"),
    **dict.fromkeys(RUNS, ("Q1", "T1,T2", None)),
}
START_ROWS = 20  # of a test log that does not begin at rest, to estimate its state from


def table(path: Path, columns: list[int]) -> Array:
    """Read columns without rmpc's own reader."""
    if path.suffix == ".dat":
        return np.loadtxt(path)[:, columns]
    return np.loadtxt(path, delimiter=",", skiprows=1, usecols=columns)


def response(plant: rmpc.Plant, inputs: Array, x: Array) -> Array:
    """Return the free run of the written model, in distances from a rest."""
    outputs = []
    for u in inputs:
        outputs.append(plant.Cz @ x)
        x = plant.A @ x + plant.Bu @ u
    return np.array(outputs)


def free_run(plant: rmpc.Plant, u: Array, y: Array, from_rest: bool) -> Array:
    """Run from the first reading with the inputs off, or from a state fitted to the first rows."""
    if from_rest:
        return y[0] + response(plant, u, np.zeros(plant.nx))
    forced = plant.z_op + response(plant, u - plant.u_op, np.zeros(plant.nx))
    free = np.stack([response(plant, 0 * u, x) for x in np.eye(plant.nx)], axis=-1)
    early = free[:START_ROWS].reshape(-1, plant.nx), (y - forced)[:START_ROWS].ravel()
    return forced + free @ np.linalg.lstsq(*early)[0]


def splits(folder: Path) -> None:
    """Print the fit on each test part, beside the best of SIPPY and jax-sysid."""
    dryer, furnace = (table(folder / name, [0, 1]) for name in list(COLUMNS)[:2])
    tanks = table(folder / "cascaded_tanks.csv", [0, 2, 1, 3])
    sine, step = (table(folder / RUNS[i], [3, 1, 2]) for i in (1, 3))
    slow, fast = (table(folder / f"tclab_2x2_{s}s.txt", [1, 2, 3, 4]) for s in (3, 1))
    cases = [
        ("hair dryer", 86.0, dryer[:500], dryer[500:], 1, 0.08, False),
        ("gas furnace", 54.3, furnace[:148], furnace[148:], 1, 9, False),
        ("cascaded tanks", 72.0, tanks[:, :2], tanks[:, 2:], 1, 4, False),
        ("TCLab, sine to step", 91.3, sine, step, 1, 1, True),
        ("TCLab, two heaters", 78.5, slow, fast[::3], 2, 3, True),
    ]
    print("| split | fit | peer | order | bound over range | largest test miss over bound | s |")
    for name, peer, fitted, tested, inputs, dt, from_rest in cases:
        began = time.process_time()
        found = rmpc.identify(inputs=fitted[:, :inputs], outputs=fitted[:, inputs:], dt=dt)
        seconds = time.process_time() - began
        u, y = tested[:, :inputs], tested[:, inputs:]
        miss = y - free_run(found.problem.plant, u, y, from_rest)
        fit = 100 * np.mean(
            1 - np.linalg.norm(miss, axis=0) / np.linalg.norm(y - y.mean(0), axis=0)
        )
        bounds = np.array(list(found.bound.values()))
        share = (bounds / np.ptp(fitted[:, inputs:], axis=0)).max()
        print(
            f"| {name} | {fit:.1f} | {peer} | {found.order} | {share:.2f} | "
            f"{(np.abs(miss) / bounds).max():.2f} | {seconds:.1f} |"
        )


def runs(folder: Path) -> None:
    """Identify from three TCLab runs, and validate on the fourth, as it is and with Q1 halved."""
    print("| left out | bounds, K | verdict | scale | Q1 halved | scale |")
    for left in RUNS:
        found = rmpc.identify([folder / name for name in RUNS if name != left], "Q1", "T1,T2")
        log = dict(
            zip(("Time", "T1", "T2", "Q1"), table(folder / left, [0, 1, 2, 3]).T, strict=True)
        )
        checks = [rmpc.validate(found.problem, log | {"Q1": log["Q1"] * k}) for k in (1, 0.5)]
        verdicts = " | ".join(f"{check.verdict} | {check.scale:.2f}" for check in checks)
        print(f"| {left} | {', '.join(map(str, found.bound.values()))} | {verdicts} |")


def every_log(folder: Path) -> None:
    """Print the model of each log, or the reason for none."""
    for name, (inputs, outputs, measured) in COLUMNS.items():
        try:
            print(f"{name}: {rmpc.identify(folder / name, inputs, outputs, measured=measured)}")
        except rmpc.InputError as error:
            print(f"{name}: {error}")


def scaling(_: Path) -> None:
    """Time simulated logs of growing length, from the file to the verdict on it."""
    print("| rows | identify, s | validate, s | peak memory of identify, MB | fit |")
    generator = np.random.default_rng(0)
    for rows in (10_000, 100_000, 1_000_000):
        u = np.repeat(generator.uniform(0, 100, rows // 25), 25)
        y = 20 + lfilter([0, 0, 0, 0.01], [1, -1.7, 0.72], u) + generator.normal(0, 0.2, rows)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "log.csv")
            np.savetxt(path, np.c_[range(rows), u, y], "%.8g", ",", header="time,u,y", comments="")
            times = [time.process_time()]
            found = rmpc.identify(path, "u", "y")
            times.append(time.process_time())
            rmpc.validate(found.problem, path)
            times.append(time.process_time())
            tracemalloc.start()
            rmpc.identify(path, "u", "y")
            peak = tracemalloc.get_traced_memory()[1] / 1e6
            tracemalloc.stop()
        seconds = " | ".join(f"{each:.1f}" for each in np.diff(times))
        print(f"| {rows:,} | {seconds} | {peak:.0f} | {found.fit['y']:.1f} |")


if __name__ == "__main__":
    parts = {"splits": splits, "runs": runs, "all": every_log, "scaling": scaling}
    if len(sys.argv) < 2 or not set(sys.argv[2:]) <= parts.keys():
        sys.exit(__doc__)
    warnings.simplefilter("ignore", rmpc.RmpcWarning)
    for part in sys.argv[2:] or ["splits", "runs"]:
        parts[part](Path(sys.argv[1]))
