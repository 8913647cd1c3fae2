"""Bracket the gain of seeded random plants of every class, and print the distribution of gaps."""

import argparse
from collections import defaultdict
from dataclasses import replace
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed

import rmpc

CLASSES: dict[str, list[Any]] = {
    "constant polytope": [rmpc.Polytope([[-1, -1], [1, -0.5], [0, 1]], time_varying=False)],
    "constant intervals": [rmpc.Interval((-1, 1), time_varying=False)] * 2,
    "varying polytope": [rmpc.Polytope([[-1, -1], [1, -0.5], [0, 1]])],
    "repeated interval": [rmpc.Interval((-0.5, 1), repeat=2)],
    "norm-bounded": [rmpc.NormBounded(1, (2, 2))],
    "dynamic": [rmpc.Dynamic(1, 0.7)],
    "constant delay": [rmpc.Delay(2, time_varying=False)],
    "varying delay": [rmpc.Delay(2)],
    "sector with slope": [rmpc.Sector((0, 1), slope=(0, 1))],
    "mixed": [rmpc.Interval((-1, 1), time_varying=False), rmpc.NormBounded(1)],
}
OTHER_SETTINGS: list[dict[str, Any]] = [
    {"lookback": 0, "filter_order": 0},
    {"lookback": 0, "filter_order": 2, "filter_pole": 0.0},
    {"effort": "low"},
]


class Outcome(NamedTuple):
    kind: str
    gap: float | None
    refusal: str | None
    missed: bool
    seconds: float


def random_plant(seed: int, channels: int) -> rmpc.Plant:
    """Return a stable plant whose loop from p to q has an H∞ norm between 0.1 and 0.8."""
    rng = np.random.default_rng(seed)
    nx, nw, nz = rng.integers(2, 9), rng.integers(1, 3), rng.integers(1, 3)
    shapes = {"Bp": (nx, channels), "Bw": (nx, nw), "Cq": (channels, nx), "Cz": (nz, nx)}
    if rng.random() < 0.5:
        shapes |= {"Dqp": (channels,) * 2, "Dqw": (channels, nw), "Dzp": (nz, channels)}
        shapes |= {"Dzw": (nz, nw)}
    A = rng.normal(size=(nx, nx))
    A *= rng.uniform(0.3, 0.9) / np.abs(np.linalg.eigvals(A)).max()
    G = rmpc.Plant(A, **{key: rng.normal(size=shape) for key, shape in shapes.items()})
    z = np.exp(1j * np.linspace(0, np.pi, 400))[:, None, None]
    loop = G.Cq @ np.linalg.solve(z * np.eye(nx) - A, G.Bp[None]) + G.Dqp
    scale = rng.uniform(0.1, 0.8) / np.linalg.norm(loop, 2, axis=(1, 2)).max()
    return replace(G, Cq=scale * G.Cq, Dqp=scale * G.Dqp, Dqw=scale * G.Dqw)


def study(seed: int) -> Outcome:
    kind = list(CLASSES)[seed % len(CLASSES)]
    blocks, started = CLASSES[kind], perf_counter()
    plant = random_plant(seed, 1 if kind.split()[-1] in ("dynamic", "delay", "slope") else 2)
    try:
        return Outcome(
            kind, rmpc.peak_gain(plant, blocks).gap, None, False, perf_counter() - started
        )
    except rmpc.NotCertifiableError as error:
        refusal, missed = error.reason, False
    for settings in OTHER_SETTINGS:
        try:
            missed = bool(rmpc.peak_gain(plant, blocks, **settings))
            break
        except rmpc.NotCertifiableError:
            continue
    return Outcome(kind, None, refusal, missed, perf_counter() - started)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", type=int, default=100)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    outcomes = Parallel(options.jobs)(delayed(study)(seed) for seed in range(options.plants))
    groups = defaultdict(list)
    for outcome in outcomes:
        groups[outcome.kind].append(outcome)
    groups["constant parameters"] = groups["constant polytope"] + groups["constant intervals"]
    groups["all"] = outcomes
    print("| class | certified | least gap | median | 90% | largest | median seconds |")
    print("| --- " * 7 + "|")
    for kind, group in groups.items():
        gaps = [outcome.gap for outcome in group if outcome.gap is not None]
        spread = " | ".join(
            f"{gap:.2%}" for gap in np.percentile(gaps or [np.nan], [0, 50, 90, 100])
        )
        seconds = np.median([outcome.seconds for outcome in group])
        print(f"| {kind} | {len(gaps)} of {len(group)} | {spread} | {seconds:.1f} |")
    crossed = [seed for seed, o in enumerate(outcomes) if o.gap is not None and o.gap < 0]
    missed = [seed for seed, o in enumerate(outcomes) if o.missed]
    print("Refused:", {seed: o.refusal for seed, o in enumerate(outcomes) if o.refusal} or "none")
    print("Upper bound below lower bound:", crossed or "none")
    print("Refused, though another setting certifies:", missed or "none")
    return int(bool(crossed or missed))


if __name__ == "__main__":
    raise SystemExit(main())
