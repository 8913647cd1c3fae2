import json
import subprocess
import sys

import numpy as np
import pytest

import rmpc
from rmpc.io.artifacts import is_artifact, load_artifact, save


@pytest.fixture(scope="module")
def certificate():
    plant = rmpc.Plant(A=0.5, Bp=1, Bw=1, Cq=1, Cz=1)
    return rmpc.peak_gain(plant, rmpc.Interval((-0.1, 0.1)), effort="low").certificate


@pytest.fixture
def file(certificate, tmp_path):
    certificate.save(tmp_path / "proof.json")
    return tmp_path / "proof.json"


def test_a_certificate_is_plain_versioned_json(certificate, file):
    data = json.loads(file.read_text(), parse_constant=pytest.fail)
    assert (data["format_version"], data["kind"]) == (3, "certificate")
    assert data["claim"]["upper"] == certificate.claim.upper
    assert data["plant"]["A"] == [[0.5]]
    assert np.array_equal(rmpc.load_certificate(file).proof.P, certificate.proof.P)


def test_a_design_comes_back_as_it_was(designed, tmp_path):
    design, first, second = designed("polytopic"), tmp_path / "a.json", tmp_path / "b.json"
    design.save(first)
    loaded = rmpc.load_design(first)
    loaded.save(second)
    assert first.read_bytes() == second.read_bytes()
    x0 = design.problem.x0
    assert np.array_equal(loaded.controller().step(x0), design.controller().step(x0))


def test_a_false_claim_reads_but_does_not_load(file):
    data = json.loads(file.read_text())
    data["claim"]["upper"] = 2.4  # the true gain is 1 / (1 - 0.6)
    file.write_text(json.dumps(data))
    assert load_artifact(file).claim.upper == 2.4
    with pytest.raises(rmpc.InvalidCertificateError, match=r"proof\.json"):
        rmpc.load_certificate(file)


def test_a_design_for_a_larger_disturbance_does_not_load(designed, tmp_path):
    file = tmp_path / "design.json"
    designed("polytopic").save(file)
    data = json.loads(file.read_text())
    data["problem"]["disturbance"]["half_widths"] = [0.2, 0.2]
    file.write_text(json.dumps(data))
    with pytest.raises(rmpc.InvalidCertificateError):
        rmpc.load_design(file)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[: len(text) // 2], "JSON"),
        (lambda text: text.replace('"format_version": 3', '"format_version": 4'), "upgrade rmpc"),
        (lambda text: text.replace('"format_version": 3', '"format_version": true'), "whole"),
        (lambda text: text.replace('"certificate"', '"theorem"'), "kind must be"),
        (lambda text: text.replace('"A": [[0.5]]', '"A": "A.csv"'), "plant: A: Expected a number"),
    ],
)
def test_malformed_files(file, change, message):
    (file.parent / "A.csv").write_text("0.5")
    file.write_text(change(file.read_text()))
    assert is_artifact(file)
    with pytest.raises(rmpc.InputError, match=message):
        rmpc.load_certificate(file)


def test_each_kind_of_file_is_told_from_the_others(file, examples):
    problem = file.with_name("problem.json")
    problem.write_text('{"plant": {"A": 1, "x_names": ["format_version"]}}')
    for path in (problem, examples / "polytopic.toml"):
        assert not is_artifact(path)
        with pytest.raises(rmpc.InputError, match="no certificate or design"):
            rmpc.load_design(path)
    with pytest.raises(rmpc.InputError, match="holds a certificate, not a design"):
        rmpc.load_design(file)
    with pytest.raises(rmpc.InputError, match="not a Problem"):
        save(rmpc.load(problem), file)


def test_reading_and_verifying_import_no_optimiser(file, designed, examples):
    designed("polytopic").save(file.with_name("design.json"))
    script = f"""
import sys, rmpc
rmpc.load({str(examples / "mass_spring.toml")!r})
rmpc.load_certificate("proof.json")
rmpc.load_design("design.json")
heavy = "casadi clarabel control cvxpy daqp joblib matplotlib osqp scipy.optimize".split()
print([name for name in heavy if name in sys.modules])
"""
    run = subprocess.run(
        [sys.executable, "-c", script], cwd=file.parent, capture_output=True, text=True
    )
    assert run.stdout.strip() == "[]", run.stderr
