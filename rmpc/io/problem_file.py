"""Problem files."""

import tomllib
from os import PathLike
from pathlib import Path

from rmpc.model.constraints import Constraints
from rmpc.model.plant import Plant
from rmpc.model.problem import Problem
from rmpc.model.sets import Ball, Box
from rmpc.model.uncertainty import Delay, Dynamic, Interval, NormBounded, Polytope, Sector

KINDS = {c.kind: c for c in (Polytope, Interval, NormBounded, Dynamic, Delay, Sector)}


def load(path: str | PathLike[str]) -> Problem:
    """Read a problem file."""
    data = tomllib.loads(Path(path).read_text(encoding="utf-8"))
    w = data.get("disturbance", {})
    return Problem(
        Plant(**data["plant"]),
        tuple(KINDS[entry.pop("kind")](**entry) for entry in data.get("uncertainty", [])),
        Box(w["box"]) if "box" in w else Ball(w.get("radius", 1)),
        Constraints(**data.get("constraints", {})),
        **data.get("controller", {}),
        **data.get("simulation", {}),
    )
