"""Formulas as one list of operations, in which equal parts are shared and slopes are taken."""

from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any

from rmpc.model.expressions.tree import Name, Node, Number
from rmpc.standard.slopes.spans import OPERATIONS, Span, of_fraction, power

_HALF = Fraction(1, 2)


class Tape:
    """Each entry is an operation, the numbers of earlier entries, and a constant or None.

    The first entries are the variables.
    """

    def __init__(self, variables: Sequence[str]) -> None:
        self._entries: list[tuple[str, tuple[int, ...], Any]] = []
        self._numbers: dict[tuple[str, tuple[int, ...], Any], int] = {}
        self._variables = {name: self._entry("name", constant=name) for name in variables}
        self._zero, self._one = self._number(0), self._number(1)

    def __len__(self) -> int:
        return len(self._entries)

    def record(self, node: Node) -> int:
        """Return the entry of a formula."""
        if isinstance(node, Number):
            return self._number(node.value)
        if isinstance(node, Name):
            return self._variables[node.name]
        parts = [self.record(each) for each in node.arguments]
        a, b = parts[0], parts[-1]
        match node.function:
            case "-":
                return self._entry("+", a, self.negated(b))
            case "/":
                return self._entry("*", a, self._power(b, -1))
            case "sqrt":
                return self._power(a, _HALF)
            case "^" if isinstance(node.arguments[1], Number):
                return self._power(a, node.arguments[1].value)
            case "^":
                return self._entry("exp", self._entry("*", b, self._entry("log", a)))
        return self._entry(node.function, *parts)

    def negated(self, a: int) -> int:
        """Return the entry of −a."""
        return a if a == self._zero else self._entry("neg", a)

    def slope(self, entry: int, variable: str) -> int:
        """Return the entry of a partial derivative. At a kink it spans the slopes on both sides."""
        slopes: dict[int, int] = {}
        for i in self._needed([entry]):
            inner = [slopes[each] for each in self._entries[i][1]]
            total = self._one if i == self._variables[variable] else self._zero
            if any(each != self._zero for each in inner):
                for outer, each in zip(self._partials(i), inner, strict=True):
                    total = self._sum(total, self._product(outer, each))
            slopes[i] = total
        return slopes[entry]

    def function(self, entries: Sequence[int]) -> Callable[[Sequence[Span]], list[Span | None]]:
        """Return the map from a span of each variable to the spans of these entries."""
        start: list[Any] = [None] * len(self)
        steps = []
        for i in self._needed(entries):
            operation, arguments, constant = self._entries[i]
            if operation == "number":
                start[i] = of_fraction(constant)
            elif operation == "^":
                steps.append((i, lambda a, p=constant: power(a, p), arguments))
            elif operation != "name":
                steps.append((i, OPERATIONS[operation], arguments))

        def spans(box: Sequence[Span]) -> list[Span | None]:
            values = [*box, *start[len(box) :]]
            for i, operation, arguments in steps:
                given = [values[each] for each in arguments]
                values[i] = None if None in given else operation(*given)
            return [values[each] for each in entries]

        return spans

    def _needed(self, entries: Sequence[int]) -> list[int]:
        needed = set(entries)
        for i in range(max(entries, default=0), 0, -1):
            if i in needed:
                needed.update(self._entries[i][1])
        return sorted(needed)

    def _partials(self, i: int) -> list[int]:
        """Return the derivative of an operation by each of its arguments."""
        operation, arguments, constant = self._entries[i]
        a, b, one, minus = arguments[0], arguments[-1], self._one, self.negated
        match operation:
            case "+":
                return [one, one]
            case "*":
                return [b, a]
            case "min" | "max":
                ahead = self._entry("+", a, minus(b))
                steps = [self._entry("step", ahead), self._entry("step", minus(ahead))]
                return steps if operation == "max" else steps[::-1]
            case "^":
                return [self._product(self._number(constant), self._power(a, constant - 1))]
        return [self._derivative(operation, a, i)]

    def _derivative(self, function: str, a: int, value: int) -> int:
        def one_and(sign: int, entry: int) -> int:
            return self._sum(self._one, self._product(self._number(sign), self._power(entry, 2)))

        of, minus = self._entry, self.negated
        rules: dict[str, Callable[[], int]] = {
            "neg": lambda: self._number(-1),
            "abs": lambda: self._sum(of("step", a), minus(of("step", minus(a)))),
            "exp": lambda: value,
            "log": lambda: self._power(a, -1),
            "sin": lambda: of("cos", a),
            "cos": lambda: minus(of("sin", a)),
            "tan": lambda: one_and(1, value),
            "asin": lambda: self._power(one_and(-1, a), -_HALF),
            "acos": lambda: minus(self._power(one_and(-1, a), -_HALF)),
            "atan": lambda: self._power(one_and(1, a), -1),
            "sinh": lambda: of("cosh", a),
            "cosh": lambda: of("sinh", a),
            "tanh": lambda: one_and(-1, value),
            "step": lambda: of("jump", a),
        }
        return rules[function]()

    def _entry(self, operation: str, *arguments: int, constant: Any = None) -> int:
        key = (operation, arguments, constant)
        if key not in self._numbers:
            self._numbers[key] = len(self._entries)
            self._entries.append(key)
        return self._numbers[key]

    def _number(self, value: float | Fraction) -> int:
        return self._entry("number", constant=Fraction(value))

    def _power(self, a: int, exponent: float | Fraction) -> int:
        if exponent in (0, 1):
            return a if exponent else self._one
        return self._entry("^", a, constant=Fraction(exponent))

    def _sum(self, a: int, b: int) -> int:
        return b if a == self._zero else a if b == self._zero else self._entry("+", a, b)

    def _product(self, a: int, b: int) -> int:
        for factor, other in ((a, b), (b, a)):
            if factor in (self._zero, self._one):
                return other if factor == self._one else factor
            if factor == self._number(-1):
                return self.negated(other)
        return self._entry("*", a, b)
