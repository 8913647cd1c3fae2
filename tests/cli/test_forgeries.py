"""Each part of a stored file is forged in turn, so that its statement is false."""

import json
from functools import reduce
from operator import getitem
from pathlib import Path

import numpy as np
import pytest

STORED = Path(__file__).parents[1] / "io" / "formats" / "v1"


@pytest.mark.parametrize(
    ("name", "path", "factor"),
    [
        ("gain", "claim.upper", 0.9),
        ("reach", "claim.Q", 1.2),
        ("gain", "plant.A", 1.2),
        ("gain", "uncertainty.0.gain", 2),
        ("gain", "proof.multipliers.0.values.0.M", -1),
        ("gain", "proof.rho", 0.6),
        ("design", "problem.uncertainty.0.bounds", 2),
        ("design", "tubes.0.signals.0.margin", 0.99),
        ("design", "tubes.0.K", 0.5),
        ("design", "tubes.0.terminal.F", 0.5),
        ("design", "tubes.0.terminal.K", -1),
        ("safety", "problem.initial_set.half_widths", 3),
    ],
)
def test_a_forgery_exits_1(cli, folder, name, path, factor):
    assert cli("verify", STORED / f"{name}.json").status == 0
    data = json.loads((STORED / f"{name}.json").read_text(encoding="utf-8"))
    *parents, key = (int(part) if part.isdigit() else part for part in path.split("."))
    table = reduce(getitem, parents, data)
    table[key] = (factor * np.array(table[key])).tolist()
    (folder / "forged.json").write_text(json.dumps(data), encoding="utf-8")
    result = cli("verify forged.json --json")
    assert (result.status, result.data["valid"]) == (1, False)
