"""Each equation as Σ c·v: uncertain coefficients c, times signals and nonlinear terms v."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, Self

from rmpc.model.equations import Equations
from rmpc.model.expressions.tree import Apply, Node
from rmpc.standard.slopes.sums import (
    ONE,
    Expander,
    Monomial,
    bare_name,
    monomial,
    substituted,
    total,
    tree_of,
)

Carrier = str | int | None
"""What a coefficient multiplies: a signal by its name, a term by its number, or 1."""

Table = dict[tuple[int, Carrier], Fraction]
"""The multiple of each carrier in each row. The rows are those of the states, then of z."""

Part = tuple[dict[int, Fraction], dict[Carrier, Fraction]]
"""A column and a row, whose product is a table of rank one."""


@dataclass(frozen=True, eq=False)
class Split:
    """The rows are `certain` + Σ c·`uncertain`[c].

    Attributes:
        rows: The equations themselves, with the arguments put in.
        terms: Functions ψ of the arguments alone.
        arguments: The multiples of x and u in each argument that anything nonlinear depends on.
    """

    rows: tuple[Node, ...]
    certain: Table
    uncertain: dict[Node, Table]
    terms: tuple[Node, ...]
    arguments: dict[str, dict[str, Fraction]]

    @classmethod
    def of(
        cls,
        equations: Equations,
        point: Mapping[str, float],
        gains: Sequence[tuple[int, str]] = (),
        *,
        gathering: bool = True,
        by_row: bool = False,
    ) -> Self:
        """Split the equations about a `point`, which has a value of each name.

        Args:
            gains: Pairs of a row and an input, whose factor there counts as a coefficient.
            gathering: A combination of signals may be an argument.
            by_row: Each row has one term for each coefficient, and shares no part of it.
        """
        expand = expander(equations, gathering=gathering)
        sums = [expand(tree) for trees in equations.trees for tree in trees]
        linear: dict[Monomial, list[Table]] = {}
        curved: dict[tuple[Monomial, tuple[int, Monomial]], Fraction] = {}
        for row, each in enumerate(sums):
            pieces = _Pieces(equations, expand, point, [u for i, u in gains if i == row])
            for c, v, k in (piece for pair in each.items() for piece in pieces.of(*pair)):
                if isinstance(v, tuple):
                    curved[v, (row, c)] = curved.get((v, (row, c)), 0) + k
                else:
                    linear.setdefault(c, []).append({(row, v): k})
        terms = _rank_one_groups(curved, transposed=by_row)
        for number, (_, column) in enumerate(terms):
            for (row, c), k in column.items():
                linear.setdefault(c, []).append({(row, number): k})
        certain = total(linear.pop((), []))
        entries = {(c, at): k for c, parts in linear.items() for at, k in total(parts).items()}
        uncertain = {tree_of(c): table for c, table in _rank_one_groups(entries)}
        rows, functions = tuple(map(tree_of, sums)), tuple(tree_of(term) for term, _ in terms)
        used = {name for node in (*functions, *uncertain) for name in node.names}
        used |= {name for node in rows for name in node.names} - set(equations.variables)
        arguments = {name: row for name, row in expand.arguments.items() if name in used}
        return cls(rows, certain, uncertain, functions, arguments)

    @cached_property
    def slopes(self) -> list[tuple[int, str]]:
        """Each pair of a term's number and one of its arguments."""
        terms = enumerate(self.terms)
        return [(t, name) for t, term in terms for name in self.arguments if name in term.names]

    @cached_property
    def parts(self) -> dict[Node, list[Part]]:
        """For each coefficient, the fewest parts that add up to its table."""
        return {c: _rank_one_parts(table) for c, table in self.uncertain.items()}

    @property
    def channels(self) -> int:
        """The number of channels of Δ: one for each slope, and one for each part."""
        return len(self.slopes) + sum(map(len, self.parts.values()))


def expander(equations: Equations, *, gathering: bool = True) -> Expander:
    """Return the expander of these equations. A parameter without a range is a number."""
    fixed = {name: low for name, (low, high), _ in equations.parameters if low == high}
    return Expander(equations.names["x"] + equations.inputs, fixed, gathering=gathering)


def signal_in(factors: Monomial, signals: Sequence[str]) -> tuple[Monomial, str | None]:
    """Return the other factors, and the first of these signals that is a factor."""
    for name in signals:
        for i, factor in enumerate(factors):
            if bare_name((factor,)) == name:
                return factors[:i] + factors[i + 1 :], name
    return factors, None


class _Pieces:
    """Writes the monomials of one row as sums of k·c·v, where v is a carrier or part of a term."""

    def __init__(
        self, equations: Equations, expand: Expander, point: Mapping[str, float], gains: list[str]
    ) -> None:
        self._equations, self._expand, self._point, self._gains = equations, expand, point, gains
        self._centers = {name: x for name, x in point.items() if name not in expand.arguments}

    def of(
        self, factors: Monomial, k: Fraction
    ) -> Iterator[tuple[Monomial, Monomial | str | None, Fraction]]:
        """Yield each (c, v, k)."""
        equations, expand = self._equations, self._expand
        rest, name = signal_in(factors, self._gains)
        if name is None and not self._is_linear(factors):
            rest, name = signal_in(factors, equations.disturbances)
        if name is not None and expand.moves([rest]):  # g·v = g·(v − v°) + g·v°
            there = k * Fraction(self._point[name])
            yield from ((rest, name, k), (rest, None, -there))
            yield from self.of(rest, there) if there else ()
            return
        for c, v in self._separated(factors):
            if not v:
                yield *signal_in(c, equations.disturbances + equations.measured), k
            elif (name := bare_name(v)) is not None:
                yield from ((c, each, k * m) for each, m in expand.arguments[name].items())
            else:
                yield c, v, k

    def _is_linear(self, factors: Monomial) -> bool:
        return bool(bare_name(tuple(each for each in factors if self._expand.moves([(each,)]))))

    def _separated(self, factors: Monomial) -> Iterator[tuple[Monomial, Monomial]]:
        """Yield pairs (c, v) whose products add up to the monomial, with v free of w, d and θ.

        A factor that mixes both kinds is its value at their centres, times a ratio if it cannot
        vanish, and else plus a difference. Either is a coefficient, although it depends on x or u.
        """
        c = [each for each in factors if not self._expand.moves([(each,)])]
        mixed = [each for each in factors if each not in c and each[0].names & self._centers.keys()]
        v = [each for each in factors if each not in c + mixed]
        for i, (base, power) in enumerate(mixed):
            central = substituted(base, self._centers)
            if isinstance(base, Apply) and isinstance(central, Apply) and base.function == "exp":
                change = self._expand(Apply("-", (base.arguments[0], central.arguments[0])))
                c.append((Apply("exp", (tree_of(change),)), power))
            elif power < 0 or power.denominator > 1:
                c.append((Apply("/", (base, central)), power))
            else:
                both = (tree_of({((each, power),): ONE}) for each in (base, central))
                yield monomial([*c, (Apply("-", tuple(both)), ONE), *mixed[i + 1 :]]), monomial(v)
            v.append((central, power))
        yield monomial(c), monomial(v)


def _rank_one_groups(
    entries: Mapping[tuple[Any, Any], Fraction], *, transposed: bool = False
) -> list[tuple[dict[Any, Fraction], dict[Any, Fraction]]]:
    """Group a matrix's parallel rows, or columns. Return each group as a column times a row."""
    lines: dict[Any, dict[Any, Fraction]] = {}
    for key, k in entries.items():
        if k:
            lines.setdefault(key[transposed], {})[key[not transposed]] = k
    groups: dict[Hashable, tuple[dict[Any, Fraction], dict[Any, Fraction]]] = {}
    for key, line in lines.items():
        lead = line[min(line, key=repr)]
        unit = {at: k / lead for at, k in line.items()}
        groups.setdefault(frozenset(unit.items()), ({}, unit))[0][key] = lead
    return [(unit, leads) if transposed else (leads, unit) for leads, unit in groups.values()]


def _rank_one_parts(table: Table) -> list[Part]:
    rest, parts = dict(table), []
    while rest:
        (i, v), pivot = next(iter(rest.items()))
        column = {row: k / pivot for (row, each), k in rest.items() if each == v}
        multiples = {each: k for (row, each), k in rest.items() if row == i}
        parts.append((column, multiples))
        taken = {(row, each): -a * b for row, a in column.items() for each, b in multiples.items()}
        rest = total([rest, taken])
    return parts
