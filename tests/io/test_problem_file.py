import json
import os
import tomllib
from dataclasses import fields
from fractions import Fraction

import numpy as np
import pytest

import rmpc
from rmpc.support import limits

PLANT = "[plant]\nA = [[1, 1], [0, 1]]\nBu = [0.5, 1]\nBw = [[1, 0], [0, 1]]\n"
EVERYTHING = f"""{PLANT}Bp = [1, 0]
Cq = [0, 0.1]
Cz = [1, 1]
dt = 0.5
x_names = ["Höhe", "rate"]
[[uncertainty]]
kind = "sector"
bounds = [0, 1]
slope = [0, 2]
[disturbance]
box = [0.1, 0.2]
[constraints]
x_max = [inf, 2]
z_min = -3
Hx = [1, 2]
Hu = 3
h = 4
[controller]
horizon = 7
Q = [1, 2]
R = 3
K = [-0.5, -1]
tube = "constant"
terminal_steps = 4
q_max = 2
constant_bound = "ellipsoid"
tracked = [1, 0]
offset_weight = 50
[measurement]
C = [1, 0]
noise = [0.01]
initial_error = {{ radius = 0.1 }}
L = [0.5, 0.25]
names = ["gauge"]
[initial_set]
ellipsoid = [4, 9]
[simulation]
x0 = [1, 2]
steps = 9
[[reference]]
step = 5
value = 2
[[reference]]
value = 1
"""


def test_every_field_of_a_problem_is_reachable(load_text, plain):
    plant = rmpc.Plant(
        A=[[1, 1], [0, 1]], Bu=[[0.5], [1]], Bw=np.eye(2), Bp=[[1], [0]], Cq=[[0, 0.1]],
        Cz=[[1, 1]], dt=0.5, x_names=["Höhe", "rate"],
    )  # fmt: skip
    expected = {
        "plant": plant,
        "uncertainty": rmpc.Sector((0, 1), slope=(0, 2)),
        "disturbance": rmpc.Box([0.1, 0.2]),
        "constraints": rmpc.Constraints(x_max=[np.inf, 2], z_min=[-3], Hx=[1, 2], Hu=3, h=[4]),
        "horizon": 7, "Q": np.diag([1, 2]), "R": [[3]], "K": [[-0.5, -1]], "tube": "constant",
        "terminal_steps": 4, "q_max": [2], "constant_bound": "ellipsoid", "tracked": [[1, 0]],
        "offset_weight": [[50]], "x0": [1, 2], "steps": 9, "references": [(0, [1]), (5, [2])],
        "measurement": rmpc.Measurement(
            [[1, 0]], noise=rmpc.Box([0.01]), initial_error=rmpc.Ball(0.1), L=[[0.5], [0.25]],
            names=["gauge"],
        ),
        "initial_set": rmpc.Ellipsoid(np.diag([4, 9])),
    }  # fmt: skip
    assert plain(load_text(EVERYTHING)) == plain(rmpc.Problem(**expected))
    feedback = load_text(PLANT + "[feedback]\nA = 0.5\nB = [1, 2]\nC = 3\nD = [4, 5]").feedback
    assert [m.tolist() for m in (feedback.B, feedback.D)] == [[[1, 2]], [[4, 5]]]
    elsewhere = {"feedback", "R_rate", "Qz", "offset_free", "measured_disturbance", "u0", "d"}
    elsewhere |= {"priced", "price"}
    assert {field.name for field in fields(rmpc.Problem)} == {*expected, *elsewhere}


def test_json_reads_like_toml(load_text, plain):
    text = json.dumps(tomllib.loads(EVERYTHING) | {"feedback": None})
    for infinity in ("null", '"inf"', "Infinity"):
        problem = load_text(text.replace("Infinity", infinity), "problem.json")
        assert plain(problem) == plain(load_text(EVERYTHING))


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_encodings_and_line_ends(load_text, plain, encoding, line_end):
    saved = EVERYTHING.replace("\n", line_end).encode(encoding)
    assert plain(load_text(saved)) == plain(load_text(EVERYTHING))


@pytest.mark.filterwarnings("error")
def test_a_code_page_warns_only_where_it_matters(load_text):
    assert load_text(("# Größe, 温度\n" + PLANT).encode("gbk", "ignore")).plant.nx == 2
    with pytest.warns(rmpc.RmpcWarning, match="Windows-1252.*Höhe"):
        assert load_text(EVERYTHING.encode("cp1252")).plant.x_names[0] == "Höhe"
    with pytest.warns(rmpc.RmpcWarning):
        assert load_text(EVERYTHING.encode() + b"# 5\xb0").plant.x_names[0] == "Höhe"


@pytest.mark.parametrize(
    "literal",
    [
        '"[.2 .01; -.1 -1e-2]"',
        '"[0.2,0.01;-0.1,-0.01];"',
        '"[0.2, −0.1; +0.01, -1E-2]\'"',
        '"""[.2 ... more\n .01 % first row\n -.1 -.01\n]"""',
    ],
)
def test_matlab_strings(load_text, literal):
    assert load_text(f"[plant]\nA = {literal}").plant.A.tolist() == [[0.2, 0.01], [-0.1, -0.01]]


def test_a_matlab_row_is_the_diagonal_of_a_weight(load_text):
    problem = load_text(PLANT + '[controller]\nQ = "[3 4]"\nR = "[5]"')
    assert (problem.Q.tolist(), problem.R.tolist()) == ([[3, 0], [0, 4]], [[5]])


def test_sets(load_text):
    def read(text):
        return load_text(PLANT + text).disturbance

    assert read("").radius == 1
    assert read("[disturbance]\nradius = 2\ncenter = 1").center.tolist() == [1, 1]
    listed = read("[[disturbance]]\nmin = 0\nmax = 2\n[[disturbance]]\nradius = 3\nsize = 1")
    keyed = read("[disturbance]\nproduct = [{box = 1, center = 1}, {radius = 3, size = 1}]")
    for box, ball in (listed.factors, keyed.factors):
        assert (box.center.item(), box.half_widths.item(), ball.radius) == (1, 1, 3)


def test_a_box_between_min_and_max_covers_them_exactly(load_text):
    rng = np.random.default_rng(0)
    low, high = np.sort(rng.normal(size=(2, 200)) * 10.0 ** rng.integers(-3, 3, (2, 200)), axis=0)
    sides = f"[disturbance]\nmin = {low.tolist()}\nmax = {high.tolist()}"
    box = load_text(f"[plant]\nA = 0\nBw = {[1] * 200}\n{sides}").disturbance
    for numbers in zip(low, high, box.center, box.half_widths, strict=True):
        a, b, center, half = map(Fraction, numbers)
        assert center - half <= a <= b <= center + half
        assert 2 * half <= (b - a) * (1 + 1e-9)


def test_a_weight_adds_states_that_the_rest_of_the_file_ignores(load_text):
    actuator = '[[actuator]]\nkind = "dynamic"\ndecay = 0.8\n'
    actuator += "weight = {numerator = [0.2, -0.1], denominator = [1, -0.25]}\n"
    problem = load_text(EVERYTHING.replace("q_max = 2", "q_max = [2, 3]") + actuator)
    assert problem.plant.x_names == ("Höhe", "rate", "weight1")
    assert [block.kind for block in problem.uncertainty] == ["sector", "dynamic"]
    assert problem.K.tolist() == [[-0.5, -1, 0]]
    assert problem.x0.tolist() == [1, 2, 0]
    assert problem.measurement.C.tolist() == problem.tracked.tolist() == [[1, 0, 0]]
    assert problem.initial_set.factors[-1].half_widths.tolist() == [0]
    assert [limit.name for limit in problem.limits] == ["rate.max", "z1.min", "h1.max"]
    assert load_text(PLANT + "[controller]\nK = [1, 2, 3]\n" + actuator).K.tolist() == [[1, 2, 3]]


@pytest.mark.filterwarnings("error")
def test_parameters_come_before_sampling_and_actuators_after_it(load_text):
    text = "[plant]\nA = -1\nBu = 1\ncontinuous = true\ndt = 0.5\n"
    plant = load_text(text + '[[actuator]]\nkind = "delay"\nmax_steps = 1').plant
    assert plant.discretised
    assert plant.A.item() == pytest.approx(np.exp(-0.5))
    plant = load_text(text + '[[parameter]]\nname = "a"\nbounds = [-2, 0]\nA = 1').plant
    assert plant.A.item() == pytest.approx(np.exp(-1))


VERTEX = "[plant]\nBw = 1\n[[plant.vertex]]\nA = 1\nBu = 1\n[[plant.vertex]]\n"
FAULTS = [
    ("", "empty"),
    ("[controller]", r"\[plant\] is missing"),
    ("[plant]\nBu = 1", r"\[plant\]: A is missing"),
    ("A = 1", r"belongs under \[plant\]"),
    ("plant = 3", r"\[plant\]: Expected a table"),
    (PLANT + "[controler]", "Did you mean 'controller'"),
    (PLANT + "cq = 1", r"\[plant\]: Unknown key 'cq'. Did you mean 'Cq'"),
    (PLANT + "[controller]\nx0 = [1, 2]", r"\[controller\].*under \[simulation\]"),
    (PLANT + "Cz = [[1, 2, 3]]", r"\[plant\]: Cz must be a matrix with 2 columns"),
    (PLANT + "Cz = [nan, 1]", r"\[plant\]: Cz holds NaN"),
    (PLANT + "Cz = [true, 1]", "Cz must hold real numbers"),
    (PLANT + "continuous = true", "needs dt"),
    (PLANT + "time_varying = false", "plant.vertex"),
    (PLANT + 'dt = "0,1"', "dt: '0,1' is not a number with a decimal point"),
    (PLANT + "dt = 0,1", "line 5(.|\n)*decimals with a point"),
    (PLANT + "Cz = [1 2]", "in quotes"),
    (PLANT + "Cz = “[1 2]”", "straight quotes"),
    (PLANT + 'Cz = "[1 - 2]"', "Cz must be a matrix with 2 columns"),
    (PLANT + 'Cz = "[0,5 1,5]"', "decimal commas"),
    (PLANT + 'Cz = "[1 2; 3]"', "different lengths"),
    (PLANT + "Cz = \"[__import__('os') 1]\"", "not evaluated"),
    (PLANT + 'x_names = ["a\\u001b", "b"]', "x_names.*cannot be printed"),
    (PLANT + '[[uncertainty]]\nkind = "polytop"', r"\[\[uncertainty\]\] 1.*mean 'polytope'"),
    (PLANT + '[[uncertainty]]\nkind = "dynamic"\ngain = 1', "decay is missing"),
    (PLANT + '[[uncertainty]]\nkind = "delay"\nmax_steps = 1', r"\[\[uncertainty\]\].*channels"),
    (PLANT + '[[parameter]]\nname = "k"\nbounds = [0, 1]\nA = 1', "A of 'k' must be a matrix"),
    (PLANT + '[[actuator]]\nkind = "gain"\nbounds = [1, 2]\ninputs = "u2"', "mean 'u1'|one of u1"),
    (PLANT + "[disturbance]\nbox = [1, 2, 3]", r"\[disturbance\].*2 entries"),
    (PLANT + "[disturbance]\nbox = 1\nradius = 1", "only one"),
    (PLANT + "[disturbance]\nmin = 1\nmax = 0", "min is above max"),
    ("[plant]\nA = 1\n[disturbance]\nbox = 1", "give Bw"),
    (PLANT + "[constraints]\nx_max = [1, 2, 3]", r"\[constraints\]: x_max must have 2"),
    (PLANT + "[controller]\nhorizon = 1001", r"\[controller\]: horizon.*1000"),
    (PLANT + "[measurement]\nC = [1, 0]\nnoise = [-1]", r"\[measurement\]: noise"),
    (PLANT + "[[reference]]\nvalue = [1]", r"\[\[reference\]\]: reference.value"),
    (VERTEX + "A = 2", r"\[\[plant.vertex\]\] 2: Bu is in some vertices only"),
    (VERTEX + "A = 2\nBu = 1\nBw = 1", r"Bw is in \[plant\] too"),
    (VERTEX + "A = 2\nBu = [[1], [2]]", r"\[\[plant.vertex\]\] 2: Bu"),
    ("[plant]\n" + "[[plant.vertex]]\nA = 1\n" * 4097, "limit is 4096"),
    ('{"plant": {"A": 1, "A": 2}}', "'A' is given twice"),
    ('{"plant": {"A": [1', "cut short"),
    ('{"plant": {"A": 1,}}', "no comma after the last"),
    ('{"plant": {"A": ' + "9" * 5000 + "}}", "too many digits"),
    ('{"format_version": 1}', "not a problem file"),
    ('{"plant": {"A": ' + "[" * 50 + "]" * 50 + "}}", "nested"),
    ('{"plant": ' + "[" * 100_000, "nested"),
    ("plant = " + "[" * 100_000, "nested"),
    ("a." * 100_000 + "a = 1", "nested"),
    (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a text file"),
]


@pytest.mark.parametrize(("content", "message"), FAULTS, ids=[message for _, message in FAULTS])
def test_errors_name_the_file_and_the_cause(load_text, content, message):
    with pytest.raises(rmpc.InputError, match=rf"problem\.toml: (.|\n)*({message})"):
        load_text(content)


def test_paths_that_are_no_problem_file(tmp_path):
    with (tmp_path / "huge.toml").open("wb") as file:
        file.truncate(limits.MAX_PROBLEM_BYTES + 1)
    cases = {"huge.toml": "32 MiB", "none.toml": "no such file", ".": "folder", "a\0": "be read"}
    if hasattr(os, "mkfifo"):
        os.mkfifo(tmp_path / "pipe")
        cases["pipe"] = "not a regular file"
    for name, message in cases.items():
        with pytest.raises(rmpc.InputError, match=message):
            rmpc.load(tmp_path / name)
    with pytest.raises(rmpc.InputError, match="name of a file"):
        rmpc.load(3)
