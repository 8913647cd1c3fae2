"""Log seeded simulated rigs, identify each, and run its controller on the true rig.

    python simulate/identified_rigs.py [COUNT [FIRST_SEED]]

A rig has one or two inputs and outputs, two lags and a dead time per channel, a curved valve, a
lag that changes with the level, sensor noise, and a drift that goes on after the log has ended.
The set-points lie beyond the limits, so the controller presses on them throughout.
"""

import sys
import warnings
from collections import Counter, deque

import numpy as np

import rmpc
from rmpc.support.arrays import Array

ROWS, HOLD = 500, 60  # steps of the log, and at each set-point
SETTLE = 150  # steps at the operating point before the controller takes over
MIMO_EVERY = 5


class SimulatedRig:
    """Inputs run from 0 to 100. Each step is split in two, and dead times count those halves."""

    def __init__(self, seed: int) -> None:
        self.random = random = np.random.default_rng(seed)
        n = self.size = 2 if seed % MIMO_EVERY == MIMO_EVERY - 1 else 1
        coupling = np.eye(n) + (1 - np.eye(n)) * random.uniform(-0.4, 0.4, (n, n))
        self.gains = coupling * random.choice([-1, 1]) * 10 ** random.uniform(-1, 2)
        self.span = np.abs(self.gains).sum(axis=1)
        self.slow = random.uniform(5, 18, (n, n))
        self.fast = self.slow * random.uniform(0.05, 0.5, (n, n))
        self.late = random.integers(0, 9, (n, n))
        self.curve, self.stiffening = random.uniform(-0.15, 0.15, 2)
        self.noise = self.span * random.uniform(0.002, 0.015)
        self.sway = self.span * random.uniform(0.005, 0.04)
        self.period, self.phase = ROWS * random.uniform(0.4, 3), random.uniform(0, 2 * np.pi, n)
        self.level, self.walk, self.steps = self.span * random.uniform(0, 5), np.zeros(n), 0
        self.x = random.uniform(0, 1, (2, n, n)) * (seed % 2)  # every other one is not at rest
        self.valves = deque([np.zeros(n)] * 9, maxlen=9)

    @property
    def output(self) -> Array:
        """The true outputs."""
        drift = self.sway * (np.sin(2 * np.pi * self.steps / self.period + self.phase) + self.walk)
        return self.level + (self.gains * self.x[1]).sum(axis=1) + drift

    def read(self) -> Array:
        """Return the sensors' readings."""
        return self.output + self.noise * self.random.standard_normal(self.size)

    def apply(self, u: Array) -> None:
        """Hold the inputs for one step."""
        share = np.asarray(u) / 100
        for _ in range(2):
            self.valves.appendleft(share + self.curve * share * (share - 1))
            arrived = np.array(self.valves)[self.late, np.arange(self.size)]
            slow = self.slow * (1 + self.stiffening * (2 * self.x[1] - 1))
            self.x[0] += (arrived - self.x[0]) * -np.expm1(-0.5 / self.fast)
            self.x[1] += (self.x[0] - self.x[1]) * -np.expm1(-0.5 / slow)
        self.walk += 0.5 * self.random.standard_normal(self.size) / np.sqrt(ROWS)
        self.steps += 1

    def log(self) -> tuple[Array, Array]:
        """Step each input to random levels, for about two lags each."""
        hold = int(2 * self.slow.mean())
        levels = self.random.uniform(0, 100, (ROWS // hold + 2, self.size))
        shifts = np.arange(self.size) * hold // 2
        u = levels[(np.arange(ROWS)[:, None] + shifts) // hold, np.arange(self.size)]
        y = []
        for row in u:
            y.append(self.read())
            self.apply(row)
        return u, np.array(y)


def trial(seed: int) -> tuple[str, float, float]:
    """Return the outcome, the largest bound, and the least slack, as shares of the range."""
    rig = SimulatedRig(seed)
    u, y = rig.log()
    try:
        found = rmpc.identify(inputs=u, outputs=y, dt=1)
        controller = rmpc.design(found.problem, effort="low").controller()
    except rmpc.RmpcError as error:
        return f"no controller: {error}", np.nan, np.nan
    limits, slack = found.problem.constraints, np.inf
    low, high = limits.z_min, limits.z_max
    bound = (np.array(list(found.bound.values())) / (high - low)).max()
    for _ in range(SETTLE):
        rig.apply(found.problem.plant.u_op)
    try:
        for step in range(2 * HOLD):
            wanted = 2 * high - low if step < HOLD else 2 * low - high
            u = controller.step(rig.read(), reference=wanted)
            if (u < limits.u_min).any() or (u > limits.u_max).any():
                return "an input left its limits", bound, slack
            rig.apply(u)
            slack = min(
                slack, (np.minimum(high - rig.output, rig.output - low) / (high - low)).min()
            )
    except rmpc.RmpcError as error:
        return f"the controller stopped: {error}", bound, slack
    return "held" if slack >= 0 else "an output left its limits", bound, slack


def main(count: int = 20, first: int = 0) -> None:
    """Print the rigs that failed, and the totals."""
    warnings.simplefilter("ignore", rmpc.RmpcWarning)
    results = []
    for seed in range(first, first + count):
        results.append(trial(seed))
        if results[-1][0] != "held":
            print("seed {}: {}; bound {:.3f}, slack {:.3f}".format(seed, *results[-1]), flush=True)
    outcomes, bounds, slacks = zip(*results, strict=True)
    print(f"Limits held on {Counter(outcomes)['held']} of {count} rigs.")
    for name, values in (("bound", bounds), ("least slack", slacks)):
        low, middle, high = 100 * np.nanpercentile(values, [0, 50, 100])
        print(f"The {name} over the range: median {middle:.1f}%, from {low:.1f}% to {high:.1f}%.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
