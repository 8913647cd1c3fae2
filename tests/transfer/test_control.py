"""Closed loops on the true step responses, and designs that are checked against their text."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

import rmpc
from rmpc.codegen.library import find_compiler

BOUNDS = {"k": (1.8, 2.2), "L": (1.2, 2.4), "T": (4, 6)}
STEPS = 90


def heater(text="k exp(-L s) / (T s + 1)", bounds=BOUNDS, actuator=None):
    plant, blocks = rmpc.plant_from_transfer(
        [[text, "1"]],
        dt=1,
        parameters=[rmpc.Parameter(*pair) for pair in bounds.items()],
        w_names="ripple",
        z_names="temperature",
        u_op=40,
        z_op=70,
    )
    if actuator:
        plant, blocks = actuator(plant, uncertainty=blocks)
    limits = rmpc.Constraints(u_min=30, u_max=50, du_min=-2, du_max=2, z_max=80)
    return rmpc.Problem(plant, blocks, rmpc.Box(0.1), limits, R=0, R_rate=20, offset_free=True)


@pytest.fixture(scope="module")
def design():
    return rmpc.design(heater(), effort="low")


def outputs_under(controller, response, set_point, ripple):
    """The measurement is taken before the new input acts."""
    controller.reset()
    z, last = np.full(STEPS, 70.0), 40.0
    for k in range(STEPS):
        u = controller.step(z[k] + ripple[k], reference=set_point).item()
        z[k:] += (u - last) * response[: STEPS - k]
        last = u
    return z + ripple


def lag(k, L, T):
    return k * (1 - np.exp(-np.maximum(np.arange(STEPS) - L, 0) / T))


@pytest.mark.parametrize("corner", list(product(*BOUNDS.values())), ids=str)
def test_each_corner_meets_its_set_point_and_keeps_its_limit(design, corner):
    controller, response = design.controller(), lag(*corner)
    assert outputs_under(controller, response, 74, np.full(STEPS, 0.1))[-1] == pytest.approx(
        74, abs=0.05
    )
    pressed = outputs_under(controller, response, 99, 0.1 * (-1) ** (np.arange(STEPS) // 7))
    assert 76 < pressed.max() <= 80
    assert controller.status.guaranteed


def test_a_feed_through_is_tracked_and_limited():
    design = rmpc.design(heater("k (3s + 1) / (5s + 1)", {"k": (1.8, 2.2)}), effort="low")
    response = 2.2 * (1 - 0.4 * np.exp(-np.arange(STEPS) / 5))
    controller, calm = design.controller(), np.zeros(STEPS)
    assert outputs_under(controller, response, 74, calm)[-1] == pytest.approx(74, abs=1e-3)
    assert 78 < outputs_under(controller, response, 99, calm + 0.1).max() <= 80


def test_an_actuator_goes_in_front():
    def valve(plant, uncertainty):
        return rmpc.add_input_gain(plant, (0.7, 0.9), uncertainty=uncertainty)

    design = rmpc.design(heater("2 exp(-1.5s) / (5s + 1)", {}, valve), effort="low")
    assert rmpc.verify(design)
    pressed = outputs_under(design.controller(), lag(1.8, 1.5, 5), 99, np.full(STEPS, 0.1))
    assert 78 < pressed.max() <= 80


@pytest.mark.skipif(find_compiler() is None, reason="needs a C compiler")
def test_the_generated_c_does_the_same(design, monkeypatch):
    monkeypatch.setenv("CFLAGS", "-O0")
    runs = [
        outputs_under(design.controller(*backend), lag(2.2, 2.4, 4), 99, np.zeros(STEPS))
        for backend in ([], ["c"])
    ]
    assert np.allclose(*runs, rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    ("old", "new"),
    [("T s + 1", "T s + 1.001"), ("-L s", "-1.01 L s"), ("2.4", "2.5"), ('"k exp', '"-k exp')],
)
def test_an_edited_text_fails(design, tmp_path, old, new):
    design.save(file := tmp_path / "design.json")
    assert rmpc.verify(rmpc.load_design(file), heater())
    before, mark, after = file.read_text().partition('"transfer"')
    assert old in after
    file.write_text(before + mark + after.replace(old, new, 1))
    with pytest.raises(rmpc.InvalidCertificateError, match="transfer functions"):
        rmpc.load_design(file)


def test_the_blocks_must_cover_the_parameters():
    problem = heater()
    narrow = [replace(block, bounds=(-0.9, 1)) for block in problem.uncertainty]
    with pytest.raises(rmpc.InputError, match="does not cover the parameters"):
        rmpc.design(replace(problem, uncertainty=narrow))


def test_a_scaled_problem_no_longer_claims_the_text():
    scaled = heater().scaled(uncertainty=0.5)
    assert scaled.plant.transfer is None
    assert rmpc.simulate(rmpc.design(scaled, effort="low"), runs=2).safe
