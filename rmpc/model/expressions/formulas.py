"""From the text of a scalar formula to its tree, with the definitions that it names put in."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import reduce
from graphlib import CycleError, TopologicalSorter
from numbers import Real
from typing import Any

from rmpc.model.expressions.grammar import Parser, Place, Token, tokens
from rmpc.model.expressions.tree import FUNCTIONS, Apply, Name, Node, Number
from rmpc.model.messages import located, suggest
from rmpc.support.arrays import as_number
from rmpc.support.errors import InputError

Definitions = tuple[tuple[str, str], ...]
"""Pairs of a name and its formula."""

_CONSTANTS = {"pi": math.pi, "π": math.pi, "e": math.e}
_SYNONYMS = {
    "ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan",
    "fabs": "abs", "fmin": "min", "fmax": "max", "minimum": "min", "maximum": "max",
}  # fmt: skip
_SIGNS = str.maketrans("−–·×⋅\n\r\t{}", "--***   ()")
_SUPERSCRIPTS = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")
_LONGEST_TEXT = 20_000
_MOST_DEFINITIONS = 2000
_DEEPEST_TREE = 150  # so that a recursive walk stays well within Python's stack
_LARGEST_TREE = 20_000  # nodes: definitions that use each other twice grow exponentially
_HIGHEST_POWER = 256  # of a variable: the longest dead time is a power of z


class Scope:
    """The variables and definitions that formulas may name. These hide pi and e.

    >>> from rmpc.model.expressions.tree import evaluate
    >>> scope = Scope(["s", "k"], [("lag", "2s + 1")])
    >>> evaluate(scope.parse("k e^(-3s) / lag**2"), {"s": 0, "k": 4})
    4.0
    """

    def __init__(self, variables: Iterable[str], definitions: Definitions = ()) -> None:
        self._meanings: dict[str, Node] = {}
        variables, texts = list(variables), dict(definitions)
        seen: set[str] = set()
        for name in (*variables, *(name for name, _ in definitions)):
            if name in seen:
                raise InputError(f"The name {name!r:.60} stands for two things: rename one.")
            seen.add(name)
        self._meanings |= {name: Name(name) for name in variables}
        uses = {
            name: [token.text for token in tokens(_plain(text)) if token.text in texts]
            for name, text in texts.items()
        }
        try:
            order = list(TopologicalSorter(uses).static_order())
        except CycleError as error:
            circle = " uses ".join(reversed(error.args[1]))
            raise InputError(f"The definitions go in a circle: {circle:.200}.") from None
        for name in order:
            with located(f"The definition of {name}"):
                self._meanings[name] = self.parse(texts[name])

    def parse(self, text: str) -> Node:
        """Return the tree of a formula. Each part without a variable has a finite value."""
        return _FormulaParser(_plain(text), self._meanings).whole()


def as_formula(key: str, value: Any) -> str:
    """Return the text of a formula, from text or from a number."""
    if isinstance(value, Real) and not isinstance(value, bool):
        return repr(as_number(key, value))
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"{key} must be a number or a formula in quotes, not {value!r:.60}.")
    if len(value) > _LONGEST_TEXT:
        raise InputError(f"{key} is longer than {_LONGEST_TEXT} letters, the limit.")
    return value


def as_formulas(key: str, value: Any) -> Definitions:
    """Return pairs of a name and a formula, from a table or from such pairs. None has none."""
    pairs = list(value.items()) if isinstance(value, Mapping) else () if value is None else value
    if not isinstance(pairs, list | tuple) or not all(
        isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs
    ):
        raise InputError(f'{key} must be a table of names and formulas, such as g = "9.81".')
    if len(pairs) > _MOST_DEFINITIONS:
        raise InputError(f"{key} has more than {_MOST_DEFINITIONS} entries, the limit.")
    return tuple((as_symbol(key, name), as_formula(name, text)) for name, text in pairs)


def as_symbol(key: str, name: Any) -> str:
    """Return a name that a formula can spell."""
    if not isinstance(name, str) or not re.fullmatch(r"(?!\d)\w+", name):
        raise InputError(
            f"{key}: a formula cannot name {name!r:.60}. Use letters, digits and _, and start "
            "with a letter."
        )
    return name


def _plain(text: str) -> str:
    text = re.sub("[⁻⁰¹²³⁴-⁹]+", lambda found: "^" + found[0].translate(_SUPERSCRIPTS), text)
    return text.translate(_SIGNS)


class _FormulaParser(Parser[Node]):
    products = ("*", "/", ".*", "./")
    powers = ("^", "**", ".^")

    def __init__(self, text: str, meanings: Mapping[str, Node]) -> None:
        super().__init__(text)
        self._meanings = meanings

    def _number(self, token: Token) -> Node:
        if not math.isfinite(value := float(token.text)):
            raise self._error("This number is too large.", token)
        if "e-" in token.text and self._next.text == "s" and not self._next.spaced:
            before, after = (self._tokens[i].text for i in (max(self._at - 2, 0), self._at + 1))
            if after not in ("+", "-", *self.powers) and (before, after) != ("+", ")"):
                raise self._error(
                    f"For a dead time, write e^(...) or exp(...). For a number, {token.text}*s.",
                    token,
                )
        return Number(value, place=self._since(token.start))

    def _named(self, token: Token, in_row: bool) -> Node:
        name = token.text.rpartition(".")[2]
        function = _SYNONYMS.get(name.lower(), name.lower())
        if token.text in self._meanings and not (name in FUNCTIONS and self._next.text == "("):
            return replace(self._meanings[token.text], place=self._since(token.start))
        if token.text == "e" and self._next.text not in self.powers:
            raise self._error(
                "e needs an exponent, as in e^(-3*s). On its own it is exp(1).", token
            )
        if name in _CONSTANTS:
            return Number(_CONSTANTS[name], place=self._since(token.start))
        if function in (*FUNCTIONS, "pow", "deg2rad"):
            if not self._take("("):
                raise self._error(f"{name} needs its argument in parentheses.", token)
            return self._called(function, self._arguments(), self._since(token.start))
        if self._next.text == "(":
            hint = suggest(name, FUNCTIONS)
            raise self._error(f"Unknown function {token.text!r:.60}. {hint}", token)
        hint = suggest(name, [*self._meanings, "pi"])
        for cut in range(1, min(len(name), 60)):
            if name[:cut] in self._meanings and name[cut:] in self._meanings:
                hint = f"Did you mean {name[:cut]}*{name[cut:]}?"
        raise self._error(f"Unknown name {token.text!r:.60}. {hint}", token)

    def _called(self, function: str, arguments: list[Node], place: Place) -> Node:
        if function in ("min", "max"):
            if len(arguments) < 2:
                raise place.error(f"{function} takes two arguments or more.")
            return reduce(lambda *pair: _applied(function, pair, place), arguments)
        if len(arguments) != 1 + (function == "pow"):
            count = "two arguments" if function == "pow" else "one argument"
            raise place.error(f"{function} takes {count}. Write decimals with a point.")
        if function == "pow":
            return self._combined("^", arguments[0], arguments[1], place)
        if function == "deg2rad":
            return _applied("*", (Number(math.pi / 180, place=place), arguments[0]), place)
        return _applied(function, tuple(arguments), place)

    def _bracketed(self) -> Node:
        if not (opening := self._take("(", "[")):
            raise self._unexpected("a number or name is missing")
        start, value = self._tokens[self._at - 1].start, self._sum(False)
        self._expect(")" if opening == "(" else "]")
        return replace(value, place=self._since(start))

    def _unexpected(self, at_the_end: str) -> InputError:
        if self._next.text == "," and self._at and self._tokens[self._at - 1].number:
            return self._error("Write decimals with a point.")
        if self._next.text in (",", ";") and self._text.lstrip().startswith("["):
            return self._error("Each formula has quotes of its own, within a list of rows.")
        return super()._unexpected(at_the_end)

    def _negated(self, value: Node, place: Place) -> Node:
        if isinstance(value, Number):
            return Number(-value.value, place=place)
        return _applied("neg", (value,), place)

    def _combined(self, operator: str, left: Node, right: Node, place: Place) -> Node:
        if operator not in self.powers:
            return _applied(operator[-1], (left, right), place)
        if left == Number(math.e):
            return _applied("exp", (right,), place)
        if left.names and abs(right.constant) > _HIGHEST_POWER:
            raise place.error(f"This power is above {_HIGHEST_POWER}, the limit.")
        return _applied("^", (left, right), place)

    def _implied_product(self, after: str) -> str | None:
        if not (self._next.word or self._next.text in ("(", "[")):
            return None
        if after.endswith("/") and not self._is_dead_time():
            raise self._error(
                "This factor could stand above the line or below it. Write * in front of it, or "
                "put the whole denominator in parentheses."
            )
        return "*"

    def _is_dead_time(self) -> bool:
        """Nobody means the exponential of 1/(s + 1) exp(-2s) to stand below the line."""
        return self._tokens[self._at - 1].text == ")" and self._next.text in ("exp", "e")

    def _exponent(self, base: Node, in_row: bool) -> Node:
        start, value = self._next.start, super()._exponent(base, in_row)
        after_number = self._tokens[self._at - 1].number and self._next.word
        if base == Number(math.e) and after_number and not self._next.spaced:  # e^-3s
            return _applied("*", (value, self._atom(in_row)), self._since(start))
        if base == Number(math.e) and not value.names and self._next.text == "*":
            raise self._error("Put the whole exponent of e in parentheses, as in e^(-3*s).")
        return value


def _applied(function: str, arguments: tuple[Node, ...], place: Place) -> Node:
    node = Apply(function, arguments, place=place)
    if node.depth > _DEEPEST_TREE or node.size > _LARGEST_TREE:
        raise place.error(
            f"With its definitions put in, this formula has over {_LARGEST_TREE} parts or is "
            f"nested more than {_DEEPEST_TREE} deep, the limit."
        )
    if function == "/" and arguments[1].constant == 0:
        raise arguments[1].place.error("This divides by zero.")
    if not node.names and not math.isfinite(node.constant):
        raise place.error("This has no finite real value.")
    return node
