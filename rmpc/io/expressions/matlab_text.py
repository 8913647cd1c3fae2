"""Numbers and matrices written as text: MATLAB's notation, and what NumPy prints.

To the grammar of formulas this adds brackets, transposes and the operators with a dot.
"""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from rmpc.io.expressions.matrix_functions import CONSTANTS, FUNCTIONS, WRAPPERS, Arithmetic
from rmpc.model.expressions.grammar import Parser, Place, Token
from rmpc.support.arrays import Array
from rmpc.support.errors import InputError

_NUMBER = re.compile(
    r"[+-]?(?:(?:\d++\.?\d*+|\.\d++)(?:e[+-]?\d++)?|inf(?:inity)?|nan)", re.I | re.A
)
_NUMPY_CALL = re.compile(r"\b(?:np\.|numpy\.|array\(|matrix\()")
_NUMPY_NOTES = re.compile(r",\s*+(?:dtype=[\w.]++|shape=\([\d, ]*+\))")
_ELISION = re.compile(r"\.\.\.,?[ \t]*+[-+]?\.?\d[-+\d.e, \t]*+(?:[\]\n]|$)")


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
    text = text.strip().removesuffix(";").rstrip()
    with np.errstate(all="raise", under="ignore"):
        parser = _MatrixParser(text, lists, arithmetic or Arithmetic())
        return np.asarray(parser.whole(), dtype=float)


class _MatrixParser(Parser[Any]):
    """Computes as it reads. `lists` says that brackets are Python's lists."""

    products = ("*", "/", ".*", "./", "@")
    powers = ("^", ".^", "**")

    def __init__(self, text: str, lists: bool, arithmetic: Arithmetic) -> None:
        super().__init__(text)
        self._lists, self._arithmetic = lists, arithmetic

    def _number(self, token: Token) -> float:
        if self._next.word and not self._next.spaced:
            word = token.text + self._next.text
            raise self._error(f"{word!r:.60} is not a number. In a matrix, a product needs *.")
        return float(token.text)

    def _negated(self, value: Any, place: Place) -> Any:
        self._arithmetic.spend(getattr(value, "size", 0))
        return -value

    def _combined(self, operator: str, left: Any, right: Any, place: Place) -> Any:
        if self._lists and operator == "*" and min(np.size(left), np.size(right)) > 1:
            raise place.error("Write @ for a product of matrices, or .* for one entry by entry.")
        if operator == "**":
            # It is the matrix power in Octave and for np.matrix, and not for NumPy's arrays.
            square = np.ndim(left) == 2 and len(left) == len(left.T) > 1
            if square and (not self._lists or "matrix(" in self._text.lower()):
                raise place.error(
                    "Write @ between the factors of a matrix power, or .^ for one entry by entry."
                )
            operator = ".^"
        return _at(place, self._arithmetic.combine, operator, left, right)

    def _suffixed(self, value: Any) -> Any:
        while self._take("'", ".'"):
            value = np.atleast_2d(value).T
        return value

    def _bracketed(self) -> Any:
        opening = self._next
        if self._take("["):
            return self._matrix()
        if not self._take("("):
            raise self._unexpected("a number is missing")
        if len(items := self._arguments()) == 1:
            return items[0]
        if not self._lists:
            raise self._error("Write decimals with a point, and a matrix in [ ].", opening)
        return self._arithmetic.nest(items)

    def _named(self, token: Token, in_row: bool) -> Any:
        word = token.text
        prefix, _, name = word.lower().rpartition(".")
        if (
            name in (*FUNCTIONS, *WRAPPERS)
            and not (in_row and self._next.spaced)
            and self._take("(")
        ):
            call = name, self._arguments(), bool(prefix)
            return _at(self._since(token.start), self._arithmetic.call, *call)
        if name in CONSTANTS:
            return CONSTANTS[name]
        if name in FUNCTIONS:
            raise self._error(f"{word} needs its arguments right behind it: {word}(2).", token)
        raise self._error(
            f"{word!r:.60} is not a number. Variables and code are not evaluated; the known names "
            f"are pi, {', '.join(FUNCTIONS)}.",
            token,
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


def _at(place: Place, compute: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return compute(*arguments)
    except FloatingPointError as error:
        cause = str(error).partition(" encountered")[0]
        raise place.error(f"This has no real value: {cause}.") from None
    except InputError as error:
        raise place.error(str(error)) from None
