"""Numbers and matrices written as text: MATLAB's notation, and what NumPy prints.

The text is parsed here, and never executed::

    sum     = product {("+" | "-") product}
    product = signed {("*" | "/" | ".*" | "./" | "@") signed}
    signed  = {"+" | "-"} power
    power   = atom {"'" | ("^" | ".^") {"+" | "-"} atom}
    atom    = number | constant | function "(" sum {"," sum} ")" | "(" sum ")" | "[" rows "]"
"""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from rmpc.io.expressions.matrix_functions import CONSTANTS, FUNCTIONS, WRAPPERS, Arithmetic
from rmpc.support.arrays import Array
from rmpc.support.errors import InputError
from rmpc.support.limits import MAX_NESTING

_NUMBER = re.compile(
    r"[+-]?(?:(?:\d++\.?\d*+|\.\d++)(?:e[+-]?\d++)?|inf(?:inity)?|nan)", re.I | re.A
)
_TOKEN = re.compile(
    r"([^\S\n]*+)(?:((?:[0-9]++(?:\.(?![*/^'])[0-9]*+)?|\.[0-9]++)(?:[eE][+-]?[0-9]++)?(?!\w))"
    r"|((?:np\.|numpy\.)?\w++|\.[*/^']|\*\*|.|\n|$))"
)
_NUMPY_CALL = re.compile(r"\b(?:np\.|numpy\.|array\(|matrix\()")
_NUMPY_NOTES = re.compile(r",\s*+(?:dtype=[\w.]++|shape=\([\d, ]*+\))")
_ELISION = re.compile(r"\.\.\.,?[ \t]*+[-+]?\.?\d[-+\d.e, \t]*+(?:[\]\n]|$)")
_MOST_TOKENS = 2**21  # twice what the largest matrix of a plant takes, with signs and commas


class _Token(NamedTuple):
    text: str
    number: bool
    spaced: bool


def read_number(text: str) -> float | None:
    """Return the number that `text` spells with a decimal point, or None."""
    text = text.strip().replace("−", "-")
    return float(text) if _NUMBER.fullmatch(text) else None


def read_literal(text: str, arithmetic: Arithmetic | None = None) -> Array:
    """Return the number or matrix for a MATLAB expression or a printed NumPy array.

    >>> read_literal("[1 -2; 1 - 2, 1/4]").tolist()
    [[1.0, -2.0], [-1.0, 0.25]]
    >>> read_literal("array([[1., 0.], [0., 2.]])").tolist() == read_literal("diag([1 2])").tolist()
    True
    """
    text = text.replace("−", "-")
    # MATLAB would set the inner lists of [[1, 2], [3, 4]] side by side, which nobody means.
    lists = bool(_NUMPY_CALL.search(text)) or bool(
        re.search(r"\[\s*+\[", text) and not re.search(r"[;'%]|\w\(", text.strip().rstrip(";"))
    )
    if "..." in text and (lists or _ELISION.search(text)):
        raise InputError(
            'NumPy has left out entries at "...". Save the array with numpy.save, or print it '
            "with numpy.set_printoptions(threshold=sys.maxsize)."
        )
    if lists:
        text = _NUMPY_NOTES.sub("", text).replace("\n", " ")
    elif "[" in text:
        text = re.sub(r"%[^\n]*+|\.\.\.[^\n]*+\n?", " ", text)
    parser = _Parser(text.strip().removesuffix(";").rstrip(), lists, arithmetic or Arithmetic())
    try:
        with np.errstate(all="raise", under="ignore"):
            return np.asarray(parser.whole(), dtype=float)
    except FloatingPointError as error:
        cause = str(error).partition(" encountered")[0]
        raise InputError(f"{text!r:.60} has no real value: {cause}.") from None


def _tokens(text: str) -> Iterator[_Token]:
    for count, found in enumerate(_TOKEN.finditer(text)):
        if count > _MOST_TOKENS:
            raise InputError("The text is too long. Keep so large a matrix in a file of its own.")
        yield _Token(found[2] or found[3], bool(found[2]), bool(found[1]))


class _Parser:
    """Recursive descent. `in_row` says that a space may separate two entries."""

    def __init__(self, text: str, lists: bool, arithmetic: Arithmetic) -> None:
        self._tokens = [*_tokens(text), _Token("", False, False)]
        self._at = self._depth = 0
        self._lists, self._arithmetic = lists, arithmetic

    def whole(self) -> Any:
        value = self._sum(False)
        self._expect("")
        return value

    @property
    def _next(self) -> _Token:
        return self._tokens[self._at]

    def _take(self, *options: str) -> str | None:
        if (text := self._next.text) not in options:
            return None
        self._at += 1
        return text

    def _expect(self, text: str) -> None:
        if self._take(text) is None:
            raise self._unexpected(f"{text} is missing")

    def _unexpected(self, at_the_end: str) -> InputError:
        if not self._next.text:
            return InputError(f"The text ends too early: {at_the_end}.")
        before = self._tokens[max(self._at - 6, 0) : self._at]
        shown = "".join(" " * token.spaced + token.text for token in before)[-40:]
        return InputError(
            f"{self._next.text!r:.60} cannot {f'follow {shown!r}' if shown else 'come first'}."
        )

    def _sum(self, in_row: bool) -> Any:
        value = self._product(in_row)
        while (sign := self._next).text in ("+", "-"):
            if in_row and sign.spaced and not self._tokens[self._at + 1].spaced:
                break  # [1 -2] has two entries, and [1 - 2] one
            self._at += 1
            value = self._arithmetic.combine(sign.text, value, self._product(in_row))
        return value

    def _product(self, in_row: bool) -> Any:
        value = self._signed(in_row)
        while operator := self._take("*", "/", ".*", "./", "@"):
            factor = self._signed(in_row)
            if self._lists and operator == "*" and min(np.size(value), np.size(factor)) > 1:
                raise InputError("Write @ for a product of matrices, or .* for one entry by entry.")
            value = self._arithmetic.combine(operator, value, factor)
        return value

    def _is_negated(self) -> bool:
        negated = False
        while sign := self._take("+", "-"):
            negated ^= sign == "-"
        return negated

    def _signed(self, in_row: bool) -> Any:
        negated, value, raised = self._is_negated(), self._atom(in_row), False
        while operator := self._take("'", ".'", "^", ".^", "**"):
            if operator.endswith("'"):
                value = np.atleast_2d(value).T
                continue
            if raised:  # MATLAB starts from the left, and Python from the right
                raise InputError("Put parentheses in a power of a power.")
            raised, sign = True, -1 if self._is_negated() else 1
            operator = ".^" if operator == "**" else operator
            value = self._arithmetic.combine(operator, value, sign * self._atom(in_row))
        return -value if negated else value

    def _atom(self, in_row: bool) -> Any:
        token = self._next
        if token.number:
            self._at += 1
            return float(token.text)
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise InputError(f"Brackets are nested more than {MAX_NESTING} deep.")
        if self._take("["):
            value = self._matrix()
        elif self._take("("):
            items = self._arguments()
            value = items[0]
            if len(items) > 1:
                if not self._lists:
                    raise InputError("Write decimals with a point, and a matrix in [ ].")
                value = self._arithmetic.nest(items)
        elif re.match(r"\w", token.text):
            self._at += 1
            value = self._named(token.text, in_row)
        else:
            raise self._unexpected("a number is missing")
        self._depth -= 1
        return value

    def _arguments(self) -> list[Any]:
        items = [self._sum(False)]
        while self._take(",") and self._next.text != ")":
            items.append(self._sum(False))
        self._expect(")")
        return items

    def _named(self, word: str, in_row: bool) -> Any:
        prefix, _, name = word.lower().rpartition(".")
        if (
            name in (*FUNCTIONS, *WRAPPERS)
            and not (in_row and self._next.spaced)
            and self._take("(")
        ):
            return self._arithmetic.call(name, self._arguments(), bool(prefix))
        if name in CONSTANTS:
            return CONSTANTS[name]
        if name in FUNCTIONS:
            raise InputError(f"{word} needs its arguments right behind it, as in {word}(2).")
        raise InputError(
            f"{word!r:.60} is not a number. Variables and code are not evaluated; the known names "
            f"are pi, {', '.join(FUNCTIONS)}."
        )

    def _matrix(self) -> Array:
        rows = [self._row()]
        while self._take(";", "\n"):
            rows.append(self._row())
        self._expect("]")
        if self._lists and len(rows) == 1:
            return self._arithmetic.nest(rows[0])
        return self._arithmetic.join(rows)

    def _row(self) -> list[Any]:
        entries, spaces, tight_commas = [], False, False
        while self._next.text not in (";", "\n", "]", ""):
            entries.append(self._sum(True))
            last = self._tokens[self._at - 1]
            if self._take(","):
                tight_commas |= last.number and self._next.number and not self._next.spaced
            elif self._next.text not in (";", "\n", "]", ""):
                if not self._next.spaced and last.text + self._next.text != "][":
                    raise self._unexpected("] is missing")
                if last.number and re.fullmatch(r"0\d\d(\.\d*)?", self._next.text):
                    raise InputError(
                        f"Write {last.text:.20} {self._next.text:.20} without a space."
                    )
                spaces |= last.number
        if spaces and tight_commas:
            raise InputError(
                "The commas of a row could be decimal commas. Write decimals with a point, and "
                "separate the entries by commas alone or by spaces alone."
            )
        return entries
