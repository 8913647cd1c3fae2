"""Files that earlier releases stored must open in this one. Never edit those in formats/."""

from pathlib import Path

import pytest

import rmpc
from rmpc.io.artifacts import FORMAT_VERSION, load_artifact

FORMATS = Path(__file__).with_name("formats")


@pytest.fixture(params=range(1, FORMAT_VERSION + 1))
def stored(request):
    return FORMATS / f"v{request.param}"


@pytest.mark.parametrize(
    ("name", "problem"),
    [
        ("gain", "open_loop"),
        ("reach", "open_loop"),
        ("design", "closed_loop"),
        ("safety", "closed_loop"),
        ("observed_design", "observed"),
    ],
)
def test_a_stored_proof_verifies_for_its_stored_problem(stored, name, problem):
    item = load_artifact(stored / f"{name}.json")
    assert rmpc.verify(item, rmpc.load(stored / f"{problem}.toml")).failure is None


@pytest.mark.parametrize("name", ["design", "observed_design"])
def test_a_stored_design_still_controls(stored, name):
    assert rmpc.simulate(rmpc.load_design(stored / f"{name}.json"), runs=5).safe
