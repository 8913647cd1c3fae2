"""Fit one output for the least error of a free run, by variable projection.

Poles and dead times are searched. For given ones the numerators, the offset and the start of each
log enter linearly, and are solved for. Time is counted in steps, and signals are scaled.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from scipy.optimize import least_squares

from rmpc.modelling.identification.responses import Chain
from rmpc.support.arrays import Array

Start = Literal["free", "first", "off"]
"""Logs begin in any state, at rest under their first inputs, or at rest with the inputs at zero."""

_FASTEST = 0.05  # steps; a shorter lag cannot be told from none
_NYQUIST = 1 / np.pi  # the least 1/ω of a pair of poles, so that none is an alias
_DAMPING = (0.01, 30.0)
_SLOWEST = 2.0  # in lengths of the longest log; a slower lag cannot be told from an integrator
_LATEST = 0.25  # the longest dead time, in lengths of the longest log
_RIDGE = 1e-10  # settles the coefficients of columns that are all but equal
_NUDGE = 1e-4  # the step of the finite differences
_TOLERANCE = 1e-3  # a search ends once a step gains less than this share of the squared error


class Run(NamedTuple):
    """One log: the drivers as (driver, step), the output, and the drivers while the rig was off."""

    drivers: Array
    output: Array
    off: Array


class Group(NamedTuple):
    """Drivers whose transfer functions share a denominator.

    Attributes:
        lags: The number of stable poles.
        zeros: The degree of each numerator.
        swings: Poles may be complex.
    """

    drivers: tuple[int, ...]
    lags: int
    zeros: int = 0
    integrates: bool = False
    swings: bool = False

    @property
    def order(self) -> int:
        """The number of poles."""
        return self.lags + self.integrates


@dataclass(frozen=True, eq=False)
class Candidate:
    """A structure, with the parameters that are searched.

    Attributes:
        shapes: For each group, (log T, log ζ) of each factor T²s² + 2ζTs + 1, then log τ of a
            last factor τs + 1.
        delays: For each group, the dead time of each of its drivers.
    """

    groups: tuple[Group, ...]
    shapes: tuple[Array, ...]
    delays: tuple[Array, ...]
    start: Start = "free"

    @property
    def integrates(self) -> bool:
        """Whether there is a pole at zero."""
        return any(group.integrates for group in self.groups)

    @property
    def swings(self) -> bool:
        """Whether poles may be complex."""
        return any(group.swings for group in self.groups)

    @property
    def size(self) -> int:
        """The number of parameters."""
        return sum(g.lags + len(g.drivers) * (g.zeros + 2) for g in self.groups)

    def with_parameters(self, flat: Array) -> "Candidate":
        """Return the same structure with these shapes, then dead times."""
        parts = np.split(flat, np.cumsum([len(p) for p in (*self.shapes, *self.delays)])[:-1])
        count = len(self.groups)
        return replace(self, shapes=tuple(parts[:count]), delays=tuple(parts[count:]))


class Solution(NamedTuple):
    """The linear parameters, and the error of each run; NaN where it has none.

    Attributes:
        numerators: For each group, (driver, rising power of s), over the monic denominator.
        offset: The output at rest under zero drivers, or its slope if it integrates.
    """

    numerators: list[Array]
    offset: float
    errors: list[Array]


def longest(runs: Sequence[Run]) -> int:
    """Return the number of steps in the longest run."""
    return max(len(run.output) for run in runs)


def rms(errors: Sequence[Array]) -> float:
    """Return the root mean square of the errors of all runs."""
    squares = np.concatenate(errors) ** 2
    return float(np.sqrt(np.nansum(squares) / max(np.isfinite(squares).sum(), 1)))


def poles_of(shape: Array, steps: int) -> Array:
    """Return the stable poles, none slower than logs of so many steps can show."""
    poles: list[complex] = []
    for T, damping in np.exp(shape[: len(shape) // 2 * 2]).reshape(-1, 2):
        fast = -(damping + np.sqrt(complex(damping**2 - 1))) / T
        poles += [fast, 1 / (T**2 * fast)]
    if len(shape) % 2:
        poles.append(-np.exp(-shape[-1]))
    found = np.array(poles, complex)
    real = np.clip(found.real, -1 / _FASTEST, -1 / (_SLOWEST * steps))
    return real + 1j * found.imag if found.imag.any() else real


def shape_of(poles: Array) -> Array:
    """Return the parameters that give these stable poles."""
    real = np.sort(poles[poles.imag == 0].real)[::-1]
    pairs = [(p, np.conj(p)) for p in poles if p.imag > 0] + list(
        zip(real[::2], real[1::2], strict=False)
    )
    shape = []
    for a, b in pairs:
        T = 1 / np.sqrt((a * b).real)
        shape += [T, -(a + b).real * T / 2]
    return np.log([*shape, -1 / real[-1]] if len(real) % 2 else shape)


def unknown_rows(candidate: Candidate) -> int:
    """Return the first rows of a log, which depend on inputs from before it."""
    late = max((delays.max() for delays in candidate.delays), default=0)
    return int(np.ceil(late)) if candidate.start == "free" else 0


def solve(
    candidate: Candidate,
    runs: Sequence[Run],
    seen: Sequence[Array],
    *,
    apart: bool = True,
    keeping: Solution | None = None,
    skip: int | None = None,
) -> Solution:
    """Solve for the linear parameters on the rows that are `seen`, and run through all rows.

    Args:
        apart: Each run has an offset of its own. Otherwise, slow poles that the rig lacks would be
            fitted to the differences between them.
        keeping: Take the numerators from this solution.
    """
    skip = unknown_rows(candidate) if skip is None else skip
    blocks, grams = list(_columns(candidate, runs, skip, apart)), []
    shared = 1 + sum(len(g.drivers) * (g.zeros + 1) for g in candidate.groups)
    normal = np.zeros((shared + 1, shared + 1))
    for block, rows in zip(blocks, seen, strict=True):
        kept = block[:, skip:] if rows.all() else block[:, skip:][:, rows[skip:]]
        gram = kept @ kept.T
        # The start is this run's alone, so it is eliminated here.
        start = _ridge_solve(gram[shared + 1 :, shared + 1 :], gram[shared + 1 :, : shared + 1])
        normal += gram[: shared + 1, : shared + 1] - gram[: shared + 1, shared + 1 :] @ start
        grams.append(start)
    linear = _ridge_solve(normal[1:, 1:], normal[1:, :1])[:, 0]
    if keeping is not None:
        linear = np.concatenate([[0], *(part.ravel() for part in keeping.numerators)])
        linear[0] = (normal[1, 0] - normal[1, 1:] @ linear) / normal[1, 1]
    weights, errors = np.append(1, -linear), []
    for block, start in zip(blocks, grams, strict=True):
        errors.append(np.append(weights, -start @ weights) @ block)
        errors[-1][:skip] = np.nan
    ends = np.cumsum([len(g.drivers) * (g.zeros + 1) for g in candidate.groups], dtype=int)
    numerators = [
        part.reshape(len(g.drivers), -1)
        for g, part in zip(candidate.groups, np.split(linear[1:], ends[:-1]), strict=False)
    ]
    return Solution(numerators, float(linear[0]), errors)


def refine(
    candidate: Candidate, runs: Sequence[Run], seen: Sequence[Array], rounds: int
) -> Candidate:
    """Improve the poles and dead times, by at most so many Gauss-Newton steps."""
    if not candidate.groups:
        return candidate
    low, high = _bounds(candidate, longest(runs))
    first = np.clip(np.concatenate([*candidate.shapes, *candidate.delays]), low, high)
    skip = unknown_rows(candidate)

    # Counting from one keeps the finite differences, which are relative, clear of zero.
    def errors(moved: Array) -> Array:
        solution = solve(candidate.with_parameters(first + moved - 1), runs, seen, skip=skip)
        pairs = zip(solution.errors, seen, strict=True)
        return np.concatenate([error[skip:][rows[skip:]] for error, rows in pairs])

    found = least_squares(
        errors, np.ones(len(first)), bounds=(low - first + 1, high - first + 1), x_scale="jac",
        diff_step=_NUDGE, ftol=_TOLERANCE, xtol=_NUDGE, gtol=1e-12, max_nfev=rounds + 1,
    )  # fmt: skip
    return candidate.with_parameters(np.clip(first + found.x - 1, low, high))


def step_responses(candidate: Candidate, solution: Solution, steps: int, at: int) -> Array:
    """Return each driver's response to a step, `at` steps later, for logs of so many `steps`."""
    responses = [np.zeros(0)]
    for group, shape, delays, numerators in zip(
        candidate.groups, candidate.shapes, candidate.delays, solution.numerators, strict=True
    ):
        chain = Chain(np.append(poles_of(shape, steps), [0.0] * group.integrates), delays)
        forced = chain.forced(np.ones((len(delays), at + 1)), group.zeros)[..., -1]
        responses.append((numerators * forced).sum(axis=1))
    return np.concatenate(responses)


def latest(steps: int) -> float:
    """Return the longest dead time that logs of so many steps can show."""
    return _LATEST * steps


def _bounds(candidate: Candidate, steps: int) -> Array:
    slowest, ends = _SLOWEST * steps, []
    for group in candidate.groups:
        damping = _DAMPING if group.swings else (1.0, _DAMPING[1])
        ends += [(_NYQUIST, slowest), damping] * (group.lags // 2)
        ends += [(_FASTEST, slowest)] * (group.lags % 2)
    late = [(0, latest(steps))] * sum(len(group.drivers) for group in candidate.groups)
    return np.vstack([np.log(ends).reshape(-1, 2), late]).T


def _columns(candidate: Candidate, runs: Sequence[Run], skip: int, apart: bool) -> Iterator[Array]:
    """Yield for each run its output, the offset, and the forced and free responses, as rows."""
    steps = longest(runs)
    poles = [poles_of(shape, steps) for shape in candidate.shapes]
    chains = [
        Chain(np.append(own, [0.0] * group.integrates), delays)
        for group, own, delays in zip(candidate.groups, poles, candidate.delays, strict=True)
    ]
    free = np.zeros((sum(c.order for c in chains) * (candidate.start == "free"), steps))
    if len(free) and skip < steps:
        free[:, skip:] = np.vstack([chain.free(steps - skip) for chain in chains])
    for run in runs:
        count = len(run.output)
        rest = run.off if candidate.start == "off" else run.drivers[:, 0]
        offset = np.arange(count) if candidate.integrates else np.full(count, float(not apart))
        rows = [run.output, offset]
        for group, own, chain in zip(candidate.groups, poles, chains, strict=True):
            at = list(group.drivers)
            before = np.zeros(len(at)) if group.integrates else rest[at]
            forced = chain.forced(run.drivers[at] - before[:, None], group.zeros)
            forced[:, 0] += before[:, None] / np.prod(-own).real
            rows.append(forced.reshape(-1, count))
        yield np.vstack(
            [*rows, free[:, :count], np.ones((int(apart and not candidate.integrates), count))]
        )


def _ridge_solve(gram: Array, right: Array) -> Array:
    if not len(gram):
        return right
    size = np.sqrt(np.maximum(np.diag(gram), 0))[:, None]
    size[size < 1e-100] = 1
    return np.linalg.solve(gram / size / size.T + _RIDGE * np.eye(len(gram)), right / size) / size
