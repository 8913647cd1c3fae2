"""Check an exported file: verify the design that it carries, and derive each number again."""

from dataclasses import replace
from typing import Any

import numpy as np

from rmpc.certify.records.design import DesignRecord
from rmpc.certify.verify import Verdict, verify
from rmpc.export.extraction import tightening_of
from rmpc.export.files import read_table
from rmpc.export.terminal_set import FAR, support_bound
from rmpc.export.tightening import Tightening
from rmpc.io.artifacts import from_data
from rmpc.io.disk import AnyPath
from rmpc.io.syntax import check_keys
from rmpc.model.messages import located
from rmpc.model.problem import Problem
from rmpc.support.arrays import Array, as_array
from rmpc.support.errors import InfeasibleError, InputError
from rmpc.synthesis.design import already_verified

_ROUNDING = 1e-9  # of a number's scale: above what processors differ by, far below the back-off
_CANCELLATION = 1e-3  # so much of its largest neighbour is the scale of an entry near zero


def verify_export(path: AnyPath, problem: Problem | None = None) -> Verdict:
    """Decide whether a file from `Tightening.save` holds the numbers of a valid design."""
    with located(path):
        table = read_table(path)
        if "proof" not in table:
            raise InputError(
                "This export carries no proof, so it cannot be checked. Write it again with "
                "`rmpc export`, from its problem or its design."
            )
        with located("proof"):
            proof, keys = table.pop("proof"), ("design", "reference", "back_off")
            check_keys(proof, keys, keys)
            if not isinstance(record := from_data(proof.pop("design")), DesignRecord):
                raise InputError("It holds no design.")
            if not (verdict := verify(record, problem)):
                return verdict
            try:
                own = tightening_of(already_verified(record), **proof)
            except InfeasibleError as error:
                return Verdict(False, failure=str(error))
        if key := _first_difference(table, own, record.tubes[0].terminal.F):
            return Verdict(False, failure=f"{key} is not what the design in this file gives.")
    claim = f"Each exported number is what this design gives, within {_ROUNDING:g} of its scale."
    duty = "The host plans from the nominal state, checks each plan, and adds the tube's feedback."
    return replace(
        verdict, proved=(*verdict.proved, claim), assumptions=(*verdict.assumptions, duty)
    )


def _first_difference(table: dict[str, Any], own: Tightening, F: Array) -> str | None:
    wanted, scales = own.to_data(), _scales(own)
    if odd := table.keys() ^ wanted.keys():
        return f"The list of keys, at {min(odd)!r:.60},"
    if not isinstance(names := table.pop("names"), list) or names != list(wanted.pop("names")):
        return "names"
    found = {key: as_array(key, value) for key, value in table.items()}
    # Which redundant rows stay is up to an LP solver, and may differ between its versions.
    H, h = found["H_terminal"], found["h_terminal"].ravel()
    if h.size != own.h_terminal.size and H.shape == (h.size, len(own.A)):
        if not _is_terminal_set(H, h, own, F):
            return "The terminal set"
        del wanted["H_terminal"], wanted["h_terminal"]
    return next(
        (key for key in wanted if not _agree(found[key], np.asarray(wanted[key]), scales.get(key))),
        None,
    )


def _scales(t: Tightening) -> dict[str, Array]:
    """Return the scales of the vectors whose entries have units of their own."""
    x, row = 1 / np.abs(t.H_terminal).max(axis=0), np.abs(t.h) + t.margins
    rows = dict.fromkeys(("h", "h_start", "margins"), row)
    return rows | {"drift": x, "x_steady": x, "u_steady": np.abs(t.K_terminal) @ x}


def _agree(found: Array, wanted: Array, scale: Array | None) -> bool:
    if found.size != wanted.size or not wanted.size:
        return found.size == wanted.size
    if wanted.ndim == 2 and found.shape != wanted.shape:
        return False
    size = np.abs(np.atleast_1d(wanted))
    if scale is None:
        scale = _CANCELLATION * size.max(axis=-1, keepdims=True)
    return bool((np.abs(found.reshape(size.shape) - wanted) <= _ROUNDING * (size + scale)).all())


def _is_terminal_set(H: Array, h: Array, own: Tightening, F: Array) -> bool:
    """Show that each of the two sets lies in the other."""
    if not ((room := h - H @ own.x_steady) > 0).all():
        return False
    axes = np.vstack([np.eye(len(own.A)), -np.eye(len(own.A))])
    to_state = np.linalg.inv(F[: len(own.A)])
    to_state *= max(support_bound(own.H_terminal @ to_state, axis) for axis in axes)
    ours, theirs = own.H_terminal @ to_state, H / room[:, None] @ to_state
    # The bounds hold within a box, which is no restriction if one set keeps clear of its faces.
    return all(support_bound(ours, axis) < FAR / 2 for axis in axes) and all(
        np.abs(inner - row).max(axis=1).min() <= _ROUNDING * np.abs(row).max()
        or support_bound(inner, row) <= 1 + _ROUNDING
        for inner, outer in ((ours, theirs), (theirs, ours))
        for row in outer
    )
