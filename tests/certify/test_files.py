"""Forged and damaged files, through `rmpc verify`."""

import json
import subprocess
import sys

import numpy as np
import pytest

from rmpc.cli.main import main
from rmpc.io.artifacts import save


@pytest.fixture
def file(tmp_path):
    return tmp_path / "proof.json"


@pytest.fixture
def exit_status(file):
    return lambda: main(["verify", str(file)])


def scale(file, path, factor):
    node = data = json.loads(file.read_text())
    *way, last = (int(key) if key.isdigit() else key for key in path.split("."))
    for key in way:
        node = node[key]
    node[last] = (factor * np.array(node[last])).tolist()
    file.write_text(json.dumps(data))


@pytest.mark.parametrize(
    ("kind", "path", "factor"),
    [
        ("peak", "claim.upper", 0.5),
        ("reach", "claim.Q", 10),
        ("peak", "plant.A.0.0", 2.5),
        ("peak", "uncertainty.0.vertices.1", 5),
        ("peak", "proof.multipliers.0.values.0.M", -1),
        ("peak", "proof.rho", 0.1),
        ("design", "tubes.0.signals.0.margin", 0.5),
        ("design", "tubes.0.signals.0.impulse", 0.5),
        ("design", "tubes.0.K", -1),
        ("design", "tubes.0.terminal.F", 0.5),
        ("design", "problem.plant.Bw", 2),
    ],
)
def test_a_forged_file_exits_1(certificate, record, file, exit_status, kind, path, factor):
    save(record("linear") if kind == "design" else certificate("polytope", kind), file)
    assert exit_status() == 0
    scale(file, path, factor)
    assert exit_status() == 1


def test_a_truncated_or_newer_file_exits_2(record, file, exit_status):
    save(record("linear"), file)
    text = file.read_text()
    for length in (0, 1, 30, len(text) // 2, len(text) - 3):
        file.write_text(text[:length])
        assert exit_status() == 2
    file.write_text(text)
    scale(file, "format_version", 1000)
    assert exit_status() == 2


def test_verifying_imports_no_optimiser_and_no_analysis(record, file):
    save(record("conic"), file)
    code = "import sys, rmpc.io.artifacts as a, rmpc; "
    code += "assert rmpc.verify(a.load_artifact(sys.argv[1])); print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", code, file], capture_output=True, check=True)
    banned = {"clarabel", "cvxpy", "casadi", "osqp", "daqp", "rmpc.analysis", "rmpc.tightening"}
    assert not banned & set(done.stdout.decode().split())
