"""Rates, operating points, dead time, soft limits and measured disturbances, from files."""

import json
import tomllib

import numpy as np
import pytest

import rmpc

PLANT = """[plant]
A = [[0.9, 0.05], [0.1, 0.8]]
Bu = [0.1, 0]
Bd = [[0.25], [0]]
Cz = [[1, 0], [0, 1]]
"""
ROOM = f"""{PLANT}Dzd = [0, 1]
x_op = [21, 20]
u_op = [30]
d_op = 5
d_names = ["outside"]
[[parameter]]
name = "wall"
bounds = [-0.1, 0.1]
Bd = [0.25, 0]
[[actuator]]
kind = "delay"
min_steps = 3
max_steps = 4
[measured_disturbance]
min = [-5]
max = [15]
preview = 12
forecast_error = [0.5]
[constraints]
x_max = 25
du_min = [-1]
du_max = [1]
soft = ["x1.max"]
[controller]
R = 0
R_rate = 0.1
Qz = [1, 0]
offset_free = true
tracked = [1, 0]
[simulation]
u0 = [0]
d = "weather.csv"
[[reference]]
value = "[21 21.5 22]"
[[reference]]
step = 9
value = "weather.csv:B3"
"""


def test_each_key_has_its_python_counterpart(load_text, plain, tmp_path):
    (tmp_path / "weather.csv").write_text(",outside\n0,4.5\n1,5.0\n2,7.25\n")
    plant = rmpc.Plant(
        A=[[0.9, 0.05], [0.1, 0.8]], Bu=[0.1, 0], Bd=[0.25, 0], Cz=np.eye(2), Dzd=[0, 1],
        x_op=[21, 20], u_op=30, d_op=5, d_names=["outside"],
    )  # fmt: skip
    plant, wall = rmpc.add_parameters(plant, rmpc.Parameter("wall", (-0.1, 0.1), Bd=[0.25, 0]))
    expected = rmpc.Problem(
        *rmpc.add_input_delay(plant, 4, min_steps=3, uncertainty=wall),
        constraints=rmpc.Constraints(x_max=25, du_min=-1, du_max=1, soft=["x1.max"]),
        measured_disturbance=rmpc.MeasuredDisturbance(
            rmpc.Box([10], [5]), preview=12, forecast_error=rmpc.Box([0.5])
        ),
        R=0, R_rate=0.1, Qz=[1, 0], offset_free=True, tracked=[1, 0], u0=0, d=[4.5, 5, 7.25],
        references=[(0, [21, 21.5, 22]), (9, [5, 7.25])],
    )  # fmt: skip
    assert plain(load_text(ROOM)) == plain(expected)
    assert plain(load_text(json.dumps(tomllib.loads(ROOM)), "room.json")) == plain(expected)


def test_the_range_of_d_takes_any_form_of_a_set(load_text):
    def read(text):
        plant = "[plant]\nA = 0.5\nBd = [1, 2]\n[measured_disturbance]\n"
        return load_text(plant + text).measured_disturbance

    ball = read("radius = 2\ncenter = 1\nforecast_error = { min = -1, max = 1 }")
    assert (ball.range.radius, ball.range.center.tolist(), ball.preview) == (2, [1, 1], 0)
    assert ball.forecast_error.half_widths.tolist() == [1, 1]
    product = read("product = [{min = 0, max = 2}, {box = 3}]\npreview = 2\nforecast_error = 0.5")
    assert [box.half_widths.item() for box in product.range.factors] == [1, 3]


def test_one_number_limits_every_physical_state(load_text):
    weight = "{numerator = [0.2, -0.1], denominator = [1, -0.25]}"
    actuator = f'[[actuator]]\nkind = "dynamic"\ndecay = 0.8\nweight = {weight}\n'
    for rest in ("", actuator):
        limits = load_text(f'{PLANT}[constraints]\nx_min = -1\nx_max = "pi"\n{rest}').limits
        found = {limit.name: limit.bound for limit in limits}
        assert found == {"x1.min": -1, "x2.min": -1, "x1.max": np.pi, "x2.max": np.pi}


RANGE = PLANT + "[measured_disturbance]\nbox = 1\n"
DELAY = PLANT + '[[actuator]]\nkind = "delay"\n'
FAULTS = [
    (PLANT + "x_op = [1, 2, 3]", r"\[plant\]: x_op must have 2"),
    (PLANT + 'd_names = ["a", "b"]', r"\[plant\]: d_names must have 1"),
    (PLANT + "carried_states = 1", r"\[plant\]: Unknown key 'carried_states'"),
    (PLANT + "source = 1", r"\[plant\]: Unknown key 'source'"),
    ("[plant]\nA = 1\n[measured_disturbance]\nbox = 1", r"\[measured_disturbance\]: .*give Bd"),
    ("[plant]\nA = 1\n[simulation]\nd = [1]", r"\[simulation\]: d needs .*Bd"),
    (PLANT + "[measured_disturbance]\npreview = 2", r"\[measured_disturbance\]: The range"),
    (RANGE + "preview = -1", r"\[measured_disturbance\]: preview"),
    (RANGE + "previews = 1", r"\[measured_disturbance\]: .*mean 'preview'"),
    (RANGE + "forecast_error = [1, 2]", r"\[measured_disturbance\]: forecast_error"),
    (RANGE + "forecast_error = -1", r"\[measured_disturbance\]: forecast_error"),
    (RANGE + "[simulation]\nd = [[1, 2], [3, 4]]", r"\[simulation\]: d, with a row per step"),
    (DELAY + "min_steps = 3\nmax_steps = 2", r"\[\[actuator\]\] 1: m.._steps"),
    (PLANT + "[constraints]\ndu_min = 1", r"\[constraints\]: du_min"),
    (PLANT + '[constraints]\nx_max = 1\nsoft = ["x1.min"]', r"\[constraints\]: .*soft"),
    (PLANT + '[constraints]\nbetween_samples = "no"', r"\[constraints\]: between_samples"),
    (PLANT + "[controller]\nR = 0", r"\[controller\]: R .*R_rate"),
    (PLANT + "[controller]\nQz = [1, 2, 3]", r"\[controller\]: Qz"),
    (PLANT + "[controller]\noffset_free = 1", r"\[controller\]: offset_free"),
    (PLANT + "[simulation]\nu0 = [1, 2]", r"\[simulation\]: u0"),
    (PLANT + "[[reference]]\nvalue = [[1, 2, 3], [4, 5, 6]]", r"\[\[reference\]\].*value"),
]


@pytest.mark.parametrize(("content", "message"), FAULTS, ids=[message for _, message in FAULTS])
def test_errors_name_the_section_and_the_key(load_text, content, message):
    with pytest.raises(rmpc.InputError, match=message):
        load_text(content)


def test_prices_and_tracked_names(load_text, tmp_path):
    (tmp_path / "tariff.csv").write_text("buy,sell\n3,-2\n5,-4\n1,-1\n")
    problem = load_text(
        '[plant]\nA = 1\nBu = [[1, -1]]\nx_names = ["charge"]\nu_names = ["buy", "sell"]\n'
        '[controller]\nQ = 0\nR = 0\npriced = true\ntracked = ["charge"]\n'
        '[simulation]\nprice = "tariff.csv"'
    )
    assert problem.price.tolist() == [[3, -2], [5, -4], [1, -1]]
    assert (problem.priced, problem.tracked) == (True, ("charge",))
