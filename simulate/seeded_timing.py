"""Time the default design of the seeded plants, in processor seconds.

With --beside, another checkout of rmpc designs the same plants, and times and margins are compared.
A design that passes --cap seconds is ended and counted as that long, so the other checkout's times
are lower bounds. --keep names a file that holds that checkout's results for later runs.
"""

import argparse
import json
import multiprocessing
import os
import signal
import subprocess
import sys
import warnings
from multiprocessing.connection import Connection
from pathlib import Path
from time import process_time
from typing import Any

import numpy as np
from seeded_plants import COUNT, features, seeded_problem

import rmpc

Results = dict[int, dict[str, Any]]


def timed(seed: int, cap: float, pipe: Connection) -> None:
    """Design one plant in this process, which the timer ends at the cap."""
    problem = seeded_problem(seed)
    signal.setitimer(signal.ITIMER_PROF, cap)
    started = process_time()
    try:
        result = {
            "outcome": "designed",
            "margins": [m.margin for m in rmpc.design(problem).margins],
        }
    except rmpc.RmpcError as error:
        result = {"outcome": type(error).__name__}
    pipe.send(result | {"seconds": process_time() - started})


def serve(seeds: list[int], cap: float) -> None:
    """Print a line of JSON for each seed. Imports are not timed."""
    warnings.simplefilter("ignore")
    plant = rmpc.Plant(1, Bu=1, Bw=1, Bp=1, Cq=1)
    rmpc.design(rmpc.Problem(plant, rmpc.Interval((-0.1, 0.1))), effort="low")
    for seed in seeds:
        receiver, sender = multiprocessing.Pipe(duplex=False)
        child = multiprocessing.get_context("fork").Process(target=timed, args=(seed, cap, sender))
        child.start()
        child.join()
        ended = "capped" if child.exitcode == -signal.SIGPROF else "crashed"
        result = receiver.recv() if receiver.poll() else {"outcome": ended, "seconds": cap}
        print(json.dumps({"seed": seed} | result), flush=True)


def results(checkout: Path, seeds: list[int], cap: float, kept: Path | None = None) -> Results:
    """Return the results of a checkout. Those in the file `kept` are reused, and new ones added."""
    lines = kept.read_text().splitlines() if kept and kept.exists() else []
    known = {json.loads(line)["seed"] for line in lines}
    if missing := [str(seed) for seed in seeds if seed not in known]:
        command = [sys.executable, __file__, "--serve", "--cap", str(cap), "--seeds", *missing]
        environment = os.environ | {"PYTHONPATH": str(checkout)}
        with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as run:
            for line in run.stdout:
                lines.append(line.strip())
                if kept:
                    kept.write_text("\n".join(lines))
    found = {each["seed"]: each for each in map(json.loads, lines)}
    return {seed: found[seed] for seed in seeds}


def summary(found: Results) -> tuple[float, float, float]:
    """Return the median time, the mean of the slowest tenth, and the longest."""
    times = np.sort([each["seconds"] for each in found.values()])
    return np.median(times), times[-max(len(times) // 10, 1) :].mean(), times[-1]


def margin_ratio(ours: dict[str, Any], other: dict[str, Any]) -> float:
    """Return the geometric mean of the ratios of two designs' margins; NaN without both."""
    if "margins" not in ours or "margins" not in other:
        return np.nan
    floor = 1e-4 * max(other["margins"])  # an input that the tube's gain does not use has none
    return float(
        np.exp(np.log(np.add(ours["margins"], floor) / np.add(other["margins"], floor)).mean())
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beside", type=Path, metavar="CHECKOUT")
    parser.add_argument("--keep", type=Path, metavar="FILE")
    parser.add_argument("--cap", type=float, default=60.0)
    parser.add_argument("--seeds", type=int, nargs="+", default=list(range(COUNT)))
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.serve:
        serve(args.seeds, args.cap)
        return
    sides = {"this": results(Path(__file__).resolve().parents[1], args.seeds, args.cap)}
    if args.beside:
        sides["other"] = results(args.beside.resolve(), args.seeds, args.cap, args.keep)
    ours = sides["this"]
    for seed in sorted(ours, key=lambda seed: -ours[seed]["seconds"])[: max(len(ours) // 10, 1)]:
        print(f"seed {seed}: {ours[seed]['seconds']:.2f} s, {features(seeded_problem(seed))}")
    print("\n| checkout | designed | capped | median, s | slowest tenth, s | longest, s |")
    print("| --- " * 6 + "|")
    for name, found in sides.items():
        outcomes = [each["outcome"] for each in found.values()]
        cells = [outcomes.count("designed"), outcomes.count("capped")]
        print("", name, *cells, *(f"{value:.2f}" for value in summary(found)), "", sep=" | ")
    if other := sides.get("other"):
        median, slowest, _ = np.divide(summary(ours), summary(other))
        ratios = [margin_ratio(ours[seed], other[seed]) for seed in ours]
        lost = [seed for seed in ours if "margins" in other[seed] and "margins" not in ours[seed]]
        print(f"\nTime against the other: median {median:.2f}, slowest tenth {slowest:.2f}.")
        print(
            "Margins against the other: median {:.3f}, ninth decile {:.3f}, largest {:.3f}.".format(
                *np.nanpercentile(ratios, [50, 90, 100])
            )
        )
        print(f"Designed by the other alone: {lost or 'none'}.")


if __name__ == "__main__":
    main()
