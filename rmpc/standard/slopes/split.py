"""Each equation as Σ c·v: uncertain coefficients c, times signals and nonlinear terms v."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, Self

from rmpc.model.equations import Equations
from rmpc.model.expressions.tree import Apply, Node
from rmpc.standard.slopes.sums import (
    ONE,
    Expander,
    Monomial,
    Sum,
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
    def of(cls, equations: Equations, centers: Mapping[str, float]) -> Self:
        """Split the equations. `centers` has a value of each w, d and parameter."""
        expand = expander(equations)
        sums = [expand(tree) for trees in equations.trees for tree in trees]
        linear: dict[Monomial, list[Table]] = {}
        curved: dict[Monomial, list[dict[tuple[int, Monomial], Fraction]]] = {}
        for row, each in enumerate(sums):
            for factors, k in each.items():
                for c, v in _separated(factors, expand, centers):
                    if v and (name := bare_name(v)) in expand.arguments:
                        entries = {(row, key): k * m for key, m in expand.arguments[name].items()}
                        linear.setdefault(c, []).append(entries)  # type: ignore[arg-type]
                    elif v:
                        curved.setdefault(v, []).append({(row, c): k})
                    else:
                        c, name = signal_in(c, equations.disturbances + equations.measured)
                        linear.setdefault(c, []).append({(row, name): k})
        terms = _merged({v: total(parts) for v, parts in curved.items()})
        for number, (_, column) in enumerate(terms):
            for (row, c), k in column.items():
                linear.setdefault(c, []).append({(row, number): k})
        tables = {c: total(parts) for c, parts in linear.items()}
        certain = tables.pop((), {})
        uncertain = {tree_of(c): table for c, table in _merged(tables)}
        functions = tuple(tree_of(term) for term, _ in terms)
        used = frozenset().union(*(node.names for node in (*functions, *uncertain)))
        arguments = {name: row for name, row in expand.arguments.items() if name in used}
        rows = tuple(map(tree_of, sums))
        arguments |= {
            name: row
            for name, row in expand.arguments.items()
            if len(row) > 1 and any(name in each.names for each in rows)
        }
        return cls(rows, certain, uncertain, functions, arguments)


def expander(equations: Equations) -> Expander:
    """Return the expander of these equations. A parameter without a range is a number."""
    fixed = {name: low for name, (low, high), _ in equations.parameters if low == high}
    return Expander(equations.names["x"] + equations.inputs, fixed)


def signal_in(factors: Monomial, signals: tuple[str, ...]) -> tuple[Monomial, str | None]:
    """Return the other factors, and the first of these signals that is a factor."""
    for name in signals:
        for i, factor in enumerate(factors):
            if bare_name((factor,)) == name:
                return factors[:i] + factors[i + 1 :], name
    return factors, None


def _separated(
    factors: Monomial, expand: Expander, centers: Mapping[str, float]
) -> Iterator[tuple[Monomial, Monomial]]:
    """Yield pairs (c, v) whose products add up to the monomial, with v free of w, d and θ.

    A factor that mixes both kinds is its value at their centres, times a ratio if it cannot vanish,
    and else plus a difference. Either counts as a coefficient, although it depends on x or u.
    """
    mixed = [each for each in factors if expand.moves([(each,)]) and each[0].names & centers.keys()]
    c = [each for each in factors if not expand.moves([(each,)])]
    v = [each for each in factors if each not in c + mixed]
    for i, (base, power) in enumerate(mixed):
        central = substituted(base, centers)
        if isinstance(base, Apply) and isinstance(central, Apply) and base.function == "exp":
            change = expand(Apply("-", (base.arguments[0], central.arguments[0])))
            c += [(Apply("exp", (tree_of(change),)), power)] if change else []
        elif power < 0 or power.denominator > 1:
            c.append((Apply("/", (base, central)), power))
        else:
            both = (tree_of({((each, power),): ONE}) for each in (base, central))
            yield monomial([*c, (Apply("-", tuple(both)), ONE), *mixed[i + 1 :]]), monomial(v)
        v.append((central, power))
    yield monomial(c), monomial(v)


def _merged(columns: Mapping[Monomial, dict[Any, Fraction]]) -> list[tuple[Sum, dict[Any, Any]]]:
    """Add up the monomials whose columns are parallel. Return each sum, with the column."""
    groups: dict[Hashable, tuple[Sum, dict[Any, Fraction]]] = {}
    for factors, column in columns.items():
        if column:
            lead = column[min(column, key=repr)]
            unit = {key: k / lead for key, k in column.items()}
            groups.setdefault(frozenset(unit.items()), ({}, unit))[0][factors] = lead
    return list(groups.values())
