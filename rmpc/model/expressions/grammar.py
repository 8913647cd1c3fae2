"""The grammar that matrices, transfer functions and equations share::

    sum     = product {("+" | "-") product}
    product = signed {["*" | "/"] signed}
    signed  = {"+" | "-"} atom [("^" | "**") {"+" | "-"} atom]
    atom    = number | name | function "(" sum {"," sum} ")" | "(" sum ")"

A subclass says what the parts mean. Length and nesting are bounded, and so is the time taken.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import ClassVar, Generic, NamedTuple, TypeVar

from rmpc.support.errors import InputError
from rmpc.support.limits import MAX_NESTING

Value = TypeVar("Value")

_TOKEN = re.compile(
    r"([^\S\n]*+)(?:((?:[0-9]++(?:\.(?![*/^'])[0-9]*+)?|\.[0-9]++)(?:[eE][+-]?[0-9]++)?)"
    r"|((?:np\.|numpy\.|math\.)?\w++|\.[*/^']|\*\*|.|\n|$))"
)
_MOST_TOKENS = 2**21  # twice what the largest matrix of a plant takes, with signs and commas
_CONTEXT = 40  # letters shown on each side of a fault


class Token(NamedTuple):
    """A number, word or sign at `start`; the end of the text is an empty one."""

    text: str
    number: bool
    spaced: bool
    start: int

    @property
    def word(self) -> bool:
        return not self.number and re.match(r"\w", self.text) is not None


class Place(NamedTuple):
    """A stretch of a text."""

    text: str
    start: int
    stop: int

    def error(self, message: str) -> InputError:
        """Return an error that shows the line, and marks the stretch beneath it."""
        first = max(self.text.rfind("\n", 0, self.start) + 1, self.start - _CONTEXT)
        line = self.text[first : self.start + 2 * _CONTEXT].partition("\n")[0]
        line = "".join(letter if letter.isprintable() else " " for letter in line)
        marks = "^" * max(min(self.stop, first + len(line)) - self.start, 1)
        return InputError(f"{message}\n    {line}\n    {' ' * (self.start - first)}{marks}")


def tokens(text: str) -> Iterator[Token]:
    """Yield the tokens of a text."""
    for count, found in enumerate(_TOKEN.finditer(text)):
        if count > _MOST_TOKENS:
            raise InputError("The text is too long. Keep so large a matrix in a file of its own.")
        yield Token(found[2] or found[3], bool(found[2]), bool(found[1]), found.end(1))


class Parser(ABC, Generic[Value]):
    """Recursive descent. `in_row` says that a space may separate two entries of a matrix."""

    products: ClassVar[tuple[str, ...]] = ("*", "/")
    powers: ClassVar[tuple[str, ...]] = ("^", "**")

    def __init__(self, text: str) -> None:
        self._text, self._tokens = text, [*tokens(text), Token("", False, False, len(text))]
        self._at = self._depth = 0

    def whole(self) -> Value:
        """Return the meaning of the whole text."""
        value = self._sum(False)
        self._expect("")
        return value

    @abstractmethod
    def _number(self, token: Token) -> Value: ...

    @abstractmethod
    def _named(self, token: Token, in_row: bool) -> Value:
        """Return a name's meaning, after reading its arguments if it takes any."""

    @abstractmethod
    def _bracketed(self) -> Value:
        """Read an atom that is neither a number nor a name."""

    @abstractmethod
    def _negated(self, value: Value, place: Place) -> Value: ...

    @abstractmethod
    def _combined(self, operator: str, left: Value, right: Value, place: Place) -> Value: ...

    def _implied_product(self, after: str) -> str | None:
        """Return "*" if a factor follows without a sign; `after` is the operator before it."""
        return None

    def _suffixed(self, value: Value) -> Value:
        return value

    def _exponent(self, base: Value, in_row: bool) -> Value:
        start, negated = self._next.start, self._is_negated()
        value = self._atom(in_row)
        return self._negated(value, self._since(start)) if negated else value

    @property
    def _next(self) -> Token:
        return self._tokens[self._at]

    def _take(self, *options: str) -> str | None:
        if (text := self._next.text) not in options:
            return None
        self._at += 1
        return text

    def _expect(self, text: str) -> None:
        if self._take(text) is None:
            raise self._unexpected(f"{text} is missing")

    def _since(self, start: int) -> Place:
        last = self._tokens[self._at - 1]
        return Place(self._text, start, last.start + len(last.text))

    def _error(self, message: str, token: Token | None = None) -> InputError:
        token = token or self._next
        return Place(self._text, token.start, token.start + len(token.text)).error(message)

    def _unexpected(self, at_the_end: str) -> InputError:
        if not self._next.text:
            return self._error(f"The text ends too early: {at_the_end}.")
        where = f"follow {self._tokens[self._at - 1].text!r:.60}" if self._at else "come first"
        return self._error(f"{self._next.text!r:.60} cannot {where}.")

    def _sum(self, in_row: bool) -> Value:
        start, value = self._next.start, self._product(in_row)
        while (sign := self._next).text in ("+", "-"):
            if in_row and sign.spaced and not self._tokens[self._at + 1].spaced:
                break  # [1 -2] has two entries, and [1 - 2] one
            self._at += 1
            value = self._combined(sign.text, value, self._product(in_row), self._since(start))
        return value

    def _product(self, in_row: bool) -> Value:
        start, value, last = self._next.start, self._signed(in_row), "*"
        while operator := self._take(*self.products) or self._implied_product(last):
            value = self._combined(operator, value, self._signed(in_row), self._since(start))
            last = operator
        return value

    def _is_negated(self) -> bool:
        negated = False
        while sign := self._take("+", "-"):
            negated ^= sign == "-"
        return negated

    def _signed(self, in_row: bool) -> Value:
        first, negated = self._next.start, self._is_negated()
        start, value = self._next.start, self._suffixed(self._atom(in_row))
        if operator := self._take(*self.powers):
            exponent = self._exponent(value, in_row)
            value = self._suffixed(self._combined(operator, value, exponent, self._since(start)))
            if self._next.text in self.powers:  # MATLAB starts from the left, Python from the right
                raise self._error("Put parentheses in a power of a power.")
        return self._negated(value, self._since(first)) if negated else value

    def _atom(self, in_row: bool) -> Value:
        token = self._next
        if token.number:
            self._at += 1
            return self._number(token)
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise self._error(f"Brackets are nested more than {MAX_NESTING} deep.")
        if token.word:
            self._at += 1
            value = self._named(token, in_row)
        else:
            value = self._bracketed()
        self._depth -= 1
        return value

    def _arguments(self) -> list[Value]:
        items = [self._sum(False)]
        while self._take(",") and self._next.text != ")":
            items.append(self._sum(False))
        self._expect(")")
        return items
