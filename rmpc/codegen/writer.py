"""Numbers, tables and linear maps as C text."""

import re
import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np
from scipy import sparse

from rmpc.model.sets import slices
from rmpc.support.arrays import Array
from rmpc.support.errors import InputError

_WIDTH = 100
_TYPES = {"double": "f8", "int": "i4", "unsigned short": "u2", "unsigned char": "u1"}
_LONG = 32  # terms; from there on a loop is faster than the terms written out, and far shorter
_WORD = 4  # bytes of a pointer or an int on a microcontroller
_BYTES_PER_TERM = 12  # of a product written out, but for its number: loads, a multiply and an add


class Writer:
    """Collects definitions. Tables with the same entries are stored once.

    Attributes:
        size: About the bytes that they take on a 32-bit target.
    """

    def __init__(self, stored: Callable[[str, Array], Array] | None = None) -> None:
        """`stored` gives the numbers of a name in a shorter type than double."""
        self.size, self._stored, self._real = 0, stored, 4 if stored else 8
        self._parts: list[str] = []
        self._names: dict[tuple[str, bytes], str] = {}

    @property
    def text(self) -> str:
        """The definitions, in order."""
        return "\n".join(self._parts).strip()

    def comment(self, text: str) -> None:
        """Begin a section."""
        self._parts.append(f"\n/* {text} */")

    def text_of(self, definition: str, size: int) -> None:
        """Add a definition that is C already, and takes about so many bytes."""
        self.size += size
        self._parts.append(definition)

    def array(self, name: str, values: Any, kind: str = "double") -> str:
        """Define a flat array under this very name. An empty one gets an entry, as C demands."""
        entries = self._entries(name, values, kind)
        self.size += entries.nbytes
        self._define(f"static const {kind} {name}[{len(entries)}]", map(number, entries.tolist()))
        return name

    def shared(self, name: str, values: Any, kind: str = "double") -> str:
        """Return the name of an array with these entries, which is new only if none has them."""
        key = kind, self._entries(name, values, kind).tobytes()
        if key not in self._names:
            self._names[key] = self.array(name, values, kind)
        return self._names[key]

    def sparse(self, name: str, matrix: Array | None) -> str:
        """Store the entries of a matrix, and return its initialiser."""
        self.size += 4 * _WORD
        if matrix is None or not matrix.any():
            return "{0, NULL, NULL, NULL}"
        rows = sparse.csr_matrix(matrix)
        start = self.shared(f"{name}_start", rows.indptr, "int")
        column = "NULL"
        if rows.nnz < matrix.size:
            column = self.shared(f"{name}_column", rows.indices, "unsigned short")
        return f"{{{len(matrix)}, {start}, {column}, {self.shared(f'{name}_value', rows.data)}}}"

    def matrices(self, **matrices: Array | None) -> None:
        """Define sparse matrices by name."""
        for name, matrix in matrices.items():
            self._define(f"static const sparse {name}", [self.sparse(name, matrix)[1:-1]])

    def vectors(self, **vectors: Any) -> None:
        """Define arrays of doubles by name."""
        for name, values in vectors.items():
            self.array(name, values)

    def structs(self, name: str, kind: str, records: list[dict[str, Any]]) -> str:
        """Define an array of structs, whose fields are numbers or C text. Return its name."""
        if not records:
            return "NULL"
        rows = []
        for record in records:
            reals = {k: self._entries(k, v)[0] for k, v in record.items() if isinstance(v, float)}
            self.size += self._real * len(reals) + _WORD * (len(record) - len(reals))
            fields = [
                f".{k} = {v if isinstance(v, str) else number(v)}"
                for k, v in (record | reals).items()
            ]
            rows.append(
                _wrapped("{" + ", ".join(f.replace(" ", "\0") for f in fields) + "},", 4, 5)
            )
        body = "\n".join(rows).replace("\0", " ")
        self._parts.append(f"static const {kind} {name}[{len(records)}] = {{\n{body}\n}};")
        return name

    def linear_map(
        self,
        name: str,
        inputs: Mapping[str, int],
        outputs: Mapping[str, int],
        matrix: Array,
        offset: Array | float = 0.0,
    ) -> None:
        """Define outputs = matrix·inputs + offset term by term, so that zeros cost nothing.

        Long rows and columns become tables, and a long shift, such as a dead time's, a loop.
        """
        sources = [(key, i) for key, size in inputs.items() for i in range(size)]
        targets = [(key, i) for key, size in outputs.items() for i in range(size)]
        matrix, constants = matrix.copy(), offset + np.zeros(len(matrix))
        later = [
            "    {}[{}] += dot({}, {}, {});".format(*targets[row], table, key, inputs[key])
            for row, key, table in self._long_rows(f"{name}_row", matrix, inputs)
        ] + [
            "    add_scaled({}, {}[{}], {}, {});".format(key, *sources[row], table, outputs[key])
            for row, key, table in self._long_rows(f"{name}_column", matrix.T, outputs)
        ]
        lines = []
        for shift, run in groupby(
            range(len(matrix)), partial(_shift, matrix, constants, sources, targets)
        ):
            rows = list(run)
            if shift and len(rows) > _LONG:
                (to, first), (source, by) = targets[rows[0]], shift[1:]
                lines.append(f"    copy({to} + {first}, {source} + {first + by}, {len(rows)});")
                continue
            for row in rows:
                factors = zip(matrix[row].tolist(), sources, strict=True)
                terms = [_term(a, "{}[{}]".format(*source)) for a, source in factors if a]
                terms += [_term(float(constants[row]), "")] * bool(constants[row])
                self.size += (_BYTES_PER_TERM + self._real) * len(terms)
                total = " ".join(terms).removeprefix("+\0") or "0"
                line = "{}[{}] = {};".format(*targets[row], total)
                lines.append(_wrapped(line, 4, 8).replace("\0", " "))
        lines += later
        body = "\n".join(lines)
        unused = "".join(
            f"    (void){key};\n"
            for key in (*inputs, *outputs)
            if not re.search(rf"\b{key}\b", body)
        )
        parameters = [f"const double *restrict {key}" for key in inputs]
        parameters += [f"double *restrict {key}" for key in outputs]
        head = ", ".join(each.replace(" ", "\0") for each in parameters)
        head = _wrapped(f"static inline void {name}({head})", 0, 4).replace("\0", " ")
        self._parts.append(f"{head}\n{{\n{unused}{body}\n}}\n")

    def _long_rows(
        self, name: str, matrix: Array, blocks: Mapping[str, int]
    ) -> Iterator[tuple[int, str, str]]:
        """Move each long part of a row from the matrix to a table. Yield row, block and table."""
        for key, at in zip(blocks, slices(blocks.values()), strict=True):
            for row in np.flatnonzero(np.count_nonzero(matrix[:, at], axis=1) > _LONG).tolist():
                yield row, key, self.shared(f"{name}{row}_{key}", matrix[row, at])
                matrix[row, at] = 0

    def _entries(self, name: str, values: Any, kind: str = "double") -> np.ndarray:
        flat = np.ravel(values) if np.size(values) else np.zeros(1)
        entries = flat.astype(_TYPES[kind])
        if kind != "double" and (entries != flat).any():
            raise InputError("The design is too large for generated code: shorten the preview.")
        if kind == "double" and self._stored:
            entries = self._stored(name, entries)
        return entries + 0  # no negative zeros, so that equal tables are found

    def _define(self, head: str, entries: Iterable[str]) -> None:
        body = ", ".join(entries)
        line = f"{head} = {{{body}}};"
        self._parts.append(
            line if len(line) <= _WIDTH else f"{head} = {{\n{_wrapped(body, 4, 4)}\n}};"
        )


def number(value: Any) -> str:
    """Return a literal that a compiler reads as exactly this number."""
    if isinstance(value, bool | int | np.integer | np.bool_):
        return str(int(value))
    text = repr(float(value)).replace("inf", "(double)INFINITY")
    return text.replace("nan", "(double)NAN")


def quoted(text: str) -> str:
    """Return a string literal that is also harmless within a comment, whatever the text."""
    escaped = re.sub(
        rb"""[^ -~]|["\\?*@]""",
        lambda found: b"\\%03o" % found[0][0],
        text.encode(errors="replace"),
    )
    return f'"{escaped.decode()}"'


def defines(values: Mapping[str, tuple[Any, str]]) -> str:
    """Return a macro for each name, with its value and its meaning."""
    lines = [(f"#define {name} {number(value)}", note) for name, (value, note) in values.items()]
    width = max(len(line) for line, _ in lines)
    return "\n".join(f"{line:{width}} /* {note} */" for line, note in lines)


def _shift(
    matrix: Array,
    constants: Array,
    sources: list[tuple[str, int]],
    targets: list[tuple[str, int]],
    row: int,
) -> tuple[str, str, int] | None:
    """If a row only copies an entry, return to what from what, and how far back it moves."""
    (found,) = matrix[row].nonzero()
    if len(found) != 1 or matrix[row, found[0]] != 1 or constants[row]:
        return None
    (source, i), (target, j) = sources[found[0]], targets[row]
    return target, source, i - j


def _term(factor: float, source: str) -> str:
    """Return a signed product, with NUL for the spaces at which no line may break."""
    parts = [number(abs(factor))] * (abs(factor) != 1 or not source) + [source] * bool(source)
    return ("-\0" if factor < 0 else "+\0") + "\0*\0".join(parts)


def _wrapped(text: str, first: int, later: int) -> str:
    return textwrap.fill(
        text,
        _WIDTH,
        initial_indent=" " * first,
        subsequent_indent=" " * later,
        break_long_words=False,
        break_on_hyphens=False,
    )
