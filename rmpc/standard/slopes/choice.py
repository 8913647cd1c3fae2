"""Which split to take. Each is exact, so this affects only how tight and quick a design is."""

from collections.abc import Mapping
from itertools import product

from rmpc.model.equations import Equations
from rmpc.model.expressions.tree import Node
from rmpc.model.problem import Problem
from rmpc.standard.slopes.ranges import Region, bounded, range_of
from rmpc.standard.slopes.region import at_samples, has_own_limits
from rmpc.standard.slopes.split import Split, expander, signal_in
from rmpc.standard.slopes.sums import tree_of

_NEARLY_CONSTANT = 0.2  # an input's gain that varies by less than this share costs a plan little
_SHARING = 1.3  # terms that rows share keep their slopes alike, which is worth so many channels
_ROUGH = 0.05  # the tolerance of a gain's range


def best_split(
    problem: Problem, equations: Equations, point: Mapping[str, float], input_gains: bool
) -> tuple[Split, bool]:
    """Return the split with the fewest channels, and whether it leaves a g(x)·u as a term.

    As a term, g(x)·u has a slope by x that grows with the limits of u. As an uncertain gain on u it
    has none, but each move of the plan then needs a margin. `input_gains` takes all so.
    """
    plain = Split.of(equations, point)
    region, products = at_samples(problem, equations, plain), _input_products(equations)
    gains = [at for at, g in products.items() if input_gains or _suits(g, at[1], region)]
    # Single signals as arguments would lose a limit on their combination.
    ways = product((False, True), (True,) if has_own_limits(problem, plain) else (True, False))
    found = [
        (Split.of(equations, point, gains, gathering=gathering, by_row=by_row), by_row)
        for by_row, gathering in ways
    ]
    best = min(found, key=lambda pair: pair[0].channels * _SHARING ** pair[1])[0]
    return best, len(gains) < len(products)


def _input_products(equations: Equations) -> dict[tuple[int, str], Node]:
    """Return g for each row and input with a product g(x)·u."""
    expand, found = expander(equations, gathering=False), {}
    for row, tree in enumerate(tree for trees in equations.trees for tree in trees):
        products = expand(tree)
        for name in equations.inputs:
            parts = ((signal_in(factors, [name]), k) for factors, k in products.items())
            if expand.moves(g := {rest: k for (rest, taken), k in parts if taken}):
                found[row, name] = tree_of(g)
    return found


def _suits(g: Node, name: str, region: Region) -> bool:
    """Tell whether the slope by x would be unbounded, or take both signs though g varies little."""
    low, high = range_of(g, region, None, _ROUGH)
    slight = high - low < _NEARLY_CONSTANT * abs(high + low)
    return not bounded(region[name]) or (slight and region[name][0] < 0 < region[name][1])
