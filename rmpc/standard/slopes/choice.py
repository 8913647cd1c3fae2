"""Which split to take. Each is exact, so this affects only how tight and quick a design is."""

from collections.abc import Mapping
from itertools import product

from rmpc.model.equations import Equations
from rmpc.model.problem import Problem
from rmpc.standard.slopes.ranges import Region, bounded, range_of
from rmpc.standard.slopes.region import at_samples, has_own_limits
from rmpc.standard.slopes.split import Split, expander, signal_in
from rmpc.standard.slopes.sums import tree_of

_NEARLY_CONSTANT = 0.2  # an input's gain that varies by less than this share costs a plan little
_SHARING = 1.3  # terms that rows share keep their slopes alike, which is worth so many channels
_ROUGH = 0.05  # the tolerance of a gain's range


def best_split(problem: Problem, equations: Equations, point: Mapping[str, float]) -> Split:
    """Return the split with the fewest channels."""
    plain = Split.of(equations, point)
    gains = _input_gains(equations, at_samples(problem, equations, plain))
    # Single signals as arguments would lose a limit on their combination.
    ways = product((False, True), (True,) if has_own_limits(problem, plain) else (True, False))
    found = [
        (Split.of(equations, point, gains, gathering=gathering, by_row=by_row), by_row)
        for by_row, gathering in ways
    ]
    return min(found, key=lambda pair: pair[0].channels * _SHARING ** pair[1])[0]


def _input_gains(equations: Equations, region: Region) -> list[tuple[int, str]]:
    """Return the rows and inputs in which g(x)·u is best taken as an uncertain gain on u.

    As a term it would have a slope by x that grows with the limits of u, and takes both signs.
    """
    expand, found = expander(equations, gathering=False), []
    for row, tree in enumerate(tree for trees in equations.trees for tree in trees):
        products = expand(tree)
        for name in equations.inputs:
            parts = ((signal_in(factors, [name]), k) for factors, k in products.items())
            gain = {rest: k for (rest, taken), k in parts if taken}
            if expand.moves(gain) and region[name][0] < 0 < region[name][1]:
                low, high = range_of(tree_of(gain), region, None, _ROUGH)
                slight = high - low < _NEARLY_CONSTANT * abs(high + low)
                found += [(row, name)] * (slight or not bounded(region[name]))
    return found
