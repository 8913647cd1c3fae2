"""Ways to state transfer functions, and the faults in them."""

import random
from contextlib import suppress

import numpy as np
import pytest
import scipy.signal

import rmpc

LAG = '[plant]\ndt = 1\ntransfer = [["2 exp(-1.5s) / (5s + 1)"]]\n'
K = [rmpc.Parameter("k", (-1, 2))]


@pytest.fixture
def load_text(tmp_path):
    def load(text):
        (tmp_path / "problem.toml").write_text(text)
        return rmpc.load(tmp_path / "problem.toml")

    return load


def same_plant(a, b):
    return all(np.allclose(getattr(a, key), getattr(b, key)) for key in ("A", "Bu", "Cz", "Dzu"))


def test_a_file_makes_the_outputs_measured_tracked_and_weighted(load_text):
    problem = load_text(
        '[plant]\ndt = 1\nz_names = ["top"]\nz_op = 96\ntransfer = "gain * late / (5s + 1)"\n'
        '[definitions]\ngain = 2\nlate = "e^(-1.5s)"\n[measurement]\nnoise = 0.1'
    )
    assert same_plant(problem.plant, load_text(LAG).plant)
    assert problem.tracked == problem.measurement.names == ("top",)
    assert (problem.Qz.item(), problem.Q.any()) == (1, False)
    assert problem.measurement.noise.half_widths.item() == 0.1


def test_systems_of_other_libraries_take_a_matrix_of_dead_times():
    control = pytest.importorskip("control")
    text = [["2e^-1.5s/(5s + 1)", "(s - 1)/(s^2 + 3s + 2)"], [0, "3e^-2s/s"]]
    wanted, delays = rmpc.plant_from_transfer(text, dt=1)[0], [[1.5, 0], [0, 2]]
    num, den = [[[2], [1, -1]], [[0], [3]]], [[[5, 1], [1, 3, 2]], [[1], [1, 0]]]
    whole = control.tf(num, den, inputs=["cold", "hot"], outputs=["heat", "level"])
    mixed = [
        [scipy.signal.lti(2, [5, 1]), scipy.signal.lti([1], [-1, -2], 1)],
        [0, control.ss(0, 1, 3, 0)],
    ]
    for systems in (mixed, whole):
        plant, _ = rmpc.plant_from_transfer(systems, dt=1, delays=delays)
        assert same_plant(plant, wanted)
    assert plant.u_names + plant.z_names == ("cold", "hot", "heat", "level")


def test_names_tell_a_row_from_a_column():
    lags = ["1/(s + 1)", "1/(s + 2)"]
    assert rmpc.plant_from_transfer(lags, dt=1, d_names="feed")[0].Dzd.shape == (1, 1)
    assert rmpc.plant_from_transfer(lags, dt=1, u_names="valve")[0].Dzu.shape == (2, 1)


def test_a_discrete_system_brings_its_sample_time():
    plant, _ = rmpc.plant_from_transfer(scipy.signal.dlti(1, [1, -0.5], dt=0.1), delays=0.3)
    assert plant.dt == 0.1
    assert same_plant(plant, rmpc.plant_from_transfer("z^-4 / (1 - 0.5z^-1)")[0])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("(s + 1)^2 / (s + 2)", "improper"),
        ("z / 2", "improper"),
        ("exp(3s) / (s + 1)", "exponent is positive"),
        ("exp(-k s) / (s + 1)", "exponent may be positive"),
        ("exp(-s^2)", "a dead time times -s"),
        ("exp(-300s)", "longer dt"),
        ("1 / (tau*s + 1)", r"row 1, column 1: Unknown name 'tau'.*\n.*\n {9}\^\^\^$"),
        ("(" * 40 + "s" + ")" * 40, "nested"),
        ("1 / (s + 1)^60", "order is above"),
        ("1 / s^0.5", "whole number"),
        ("1 / sqrt(s)", "ratio of polynomials"),
        ("1 / (s + exp(-s))", "different dead times"),
        ("1 / (s - s)", "divides by zero"),
        ("1 / (k s + 1)", "order is unknown"),
        ("1 / (k (s + 1))", "no finite bound"),
        ("z^-k", "write the function in s"),
        ("1 / (s - 1000)", "no finite bound"),
        ([["1/s", "1/z"]], "both s and z"),
        ([["1/s", "1/s"], ["1/s"]], "different lengths"),
        (["1/s", "1/s"], "list of rows"),
        ([["1/s"], [0]], "row 2 is zero"),
        ("exp(-(k + 1) s) / (s + 9 + k)^24", "too much work"),
        ([[None]], "a number or a formula"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_faulty_text(text, words):
    with pytest.raises(rmpc.InputError, match=words):
        rmpc.plant_from_transfer(text, dt=1, parameters=K if "k" in str(text) else ())


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ("A = 1", "A does not go with transfer"),
        ('u_names = ["a", "b"]', "1 column, but there are 2 u_names"),
        ("continuous = false", "Leave out continuous"),
        ("[controller]\nQ = 1", "weight on its outputs is Qz"),
        ("[controller]\ntracked = [1, 0, 0]", "name outputs"),
        ('[controller]\ntracked = ["x1"]', "one of z1"),
        ("[constraints]\nx_max = 1", "z_min and z_max"),
        ("[constraints]\nbetween_samples = true", "hold at the samples"),
        ("[simulation]\nx0 = 3", "starts at rest"),
        ("[simulation]\nu0 = 3", "starts at rest"),
        ("[initial_set]\nbox = 1", "starts at rest"),
        ("[controller]\nK = [0, 0, 0]", "K is about states"),
        ("[measurement]\nC = 1", "only their noise"),
        ("[disturbance]\nbox = 1", "w_names"),
        ('[[uncertainty]]\nkind = "interval"', r"\[\[parameter\]\]"),
        ('[[parameter]]\nname = "k"\nbounds = [1, 2]', "names the parameter 'k'"),
        ('[[parameter]]\nname = "k"\nbounds = [1, 2]\nA = 1', "takes no A"),
        ('[[parameter]]\nname = "k"\nbounds = [1, 2]\ntime_varying = true', "constant coeff"),
        ("[definitions]\ns = 2", "use another name"),
    ],
)
def test_faulty_files(load_text, more, words):
    with pytest.raises(rmpc.InputError, match=words):
        load_text(LAG + more)


def test_a_drift_that_no_input_can_undo_is_refused():
    with pytest.raises(rmpc.InputError, match="no input u can undo"):
        rmpc.plant_from_transfer([["1/(s + 1)", "1/s"]], dt=1, w_names="drift")


def test_a_w_that_could_hide_between_samples_gets_a_warning():
    rmpc.plant_from_transfer([["1/s", "(1 - 4s) / (s (9s^2 + s + 1))"]], dt=1, w_names="w")
    with pytest.warns(rmpc.RmpcWarning, match="take shake as held"):
        rmpc.plant_from_transfer([["1/s", "36 / (s^2 + s + 36)"]], dt=1, w_names="shake")


def test_random_text_raises_only_input_errors():
    rng, read, parameter = random.Random(0), 0, rmpc.Parameter("k", (1, 2))
    starts = ["k(1 - 2s) e^(-1.5s) / (s (9s + 1))", "(k z^-2 + 1) / (z - 0.5) - 2"]
    words = [*"()+-*/^0129skz.", "exp(", "1e40", "e-40", "/s", "^-1", "(s-s)", "sqrt(k)"]
    for _ in range(200):
        text = list(rng.choice(starts))
        text.insert(rng.randrange(len(text)), rng.choice(words))
        with suppress(rmpc.InputError):
            rmpc.plant_from_transfer("".join(text), dt=1, parameters=parameter)
            read += 1
    assert read > 30
