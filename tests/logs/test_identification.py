"""Models of rigs whose truth is known."""

import numpy as np
import pytest
from scipy import signal

import rmpc
from rmpc.modelling.identification.responses import Chain

pytestmark = pytest.mark.filterwarnings("ignore::rmpc.RmpcWarning")

FINE = 4  # parts of a step, which dead times are multiples of


def response(numerator, denominator, delay, u):
    b, a, _ = signal.cont2discrete((numerator, denominator), 1 / FINE)
    y = signal.lfilter(b[0], a, np.repeat(u, FINE))
    return np.r_[np.zeros(round(delay * FINE)), y][: len(y) : FINE]


def levels(seed, rows=400, hold=10):
    return np.repeat(np.random.default_rng(seed).uniform(-1, 1, rows // hold), hold)


def noise(size, rows=400):
    return size * np.random.default_rng(99).standard_normal(rows)


def written_response(found, u):
    plant, x, outputs = found.problem.plant, np.zeros(found.problem.plant.nx), []
    for row in np.reshape(u, (len(u), -1)):
        outputs.append(plant.Cz @ x)
        x = plant.A @ x + np.hstack([plant.Bu, plant.Bd]) @ row
    return np.array(outputs)


@pytest.mark.parametrize("poles", [[-0.2], [-0.2, -0.2, -0.2], [0, -1], [-0.1 + 1j, -0.1 - 1j]])
def test_responses_match_a_finer_simulation(poles):
    u, zeros = levels(0, 60), len(poles) - 1
    found = Chain(np.array(poles), np.array([2.25])).forced(u[None], zeros)[0]
    for power, row in enumerate(found):
        assert np.allclose(
            row, response([1] + [0] * power, np.poly(poles).real, 2.25, u), atol=1e-7
        )


@pytest.mark.parametrize(
    ("numerator", "denominator", "delay"),
    [([2], [12, 1], 6.5), ([-1], [9, 1.2, 1], 1), ([-6, 1], [40, 14, 1], 0)],
    ids=["lag", "swing", "inverse response"],
)
def test_the_written_model_is_the_rig_that_did_not_start_at_rest(numerator, denominator, delay):
    u = levels(1, 500)
    y = response(numerator, denominator, delay, u)[100:]
    found = rmpc.identify(inputs=50 + u[100:], outputs=80 + y + noise(0.01), dt=1)
    assert found.order == len(denominator) - 1
    truth = response(numerator, denominator, delay, np.ones(80))
    assert np.abs(written_response(found, np.ones(80))[:, 0] - truth).max() < 0.04
    plant, gain = found.problem.plant, numerator[-1]
    assert plant.z_op[0] == pytest.approx(80 + gain * (plant.u_op[0] - 50), abs=0.01)
    assert np.abs(noise(0.01)).max() < found.bound["y1"] < 0.08
    assert found.problem.constraints.u_max == pytest.approx(50 + u[100:].max())


def test_the_unit_of_time_changes_only_the_text():
    u = levels(2, 200)
    y = response([-3, 1], [40, 14, 1], 2.5, u) + noise(0.002, 200)
    steps = [written_response(rmpc.identify(None, u, y, dt=dt), np.ones(40)) for dt in (1, 1800)]
    assert np.allclose(*steps, atol=1e-3)


def test_several_signals_with_a_measured_disturbance():
    u, d = levels(3), levels(4, hold=16)
    log = {
        "valve": u,
        "feed": d,
        "top": response([2], [8, 1], 3, u) + response([0.3], [3, 1], 0, d) + noise(0.01),
        "bottom": response([-1], [5, 1], 0, u) + noise(0.01)[::-1],
    }
    found = rmpc.identify(log, "valve", "top,bottom", measured="feed", dt=1)
    gains = [written_response(found, np.tile(step, (80, 1)))[-1] for step in np.eye(2)]
    assert np.allclose(gains, [[2, -1], [0.3, 0]], atol=0.02)
    assert found.problem.plant.d_names == ("feed",)


def test_an_integrator_rests_at_the_input_that_holds_it():
    u = levels(5)
    level = 5 + response([0.05], [3, 1, 0], 1, u) + noise(0.01)
    found = rmpc.identify(inputs=40 + u, outputs=level, dt=1)
    assert found.problem.plant.u_op[0] == pytest.approx(40, abs=0.01)
    assert np.diff(written_response(found, np.ones(50))[-2:, 0]) == pytest.approx(0.05, rel=0.03)
    assert rmpc.validate(found.problem, {"u1": 40 + u, "y1": level}).verdict == "consistent"
    assert found.problem.constraints.soft == ()


def test_a_drift_is_bounded_and_not_modelled():
    u, drift = levels(6), np.linspace(-0.1, 0.1, 400)
    found = rmpc.identify(inputs=u, outputs=response([1], [10, 1], 0, u) + drift + noise(0.005))
    assert np.abs(np.linalg.eigvals(found.problem.plant.A)).max() < 0.95
    assert found.bound["y1"] > 0.1


def test_runs_that_differ_bound_the_next_one():
    def run(seed, room):
        u = 1 + levels(seed, 200)
        return {"heat": u, "T": room + response([5], [15, 1], 2, u) + noise(0.02, 200)}

    found = rmpc.identify([run(1, 19), run(2, 20), run(3, 21)], "heat", "T", dt=1)
    assert 1.5 < found.bound["T"] < 1.8
    assert found.basis[0].count("without a whole log") == 1
    assert rmpc.validate(found.problem, run(4, 21.3))
    assert rmpc.validate(found.problem, run(4, 24)).verdict == "refuted"


def test_a_long_and_finely_sampled_log():
    u = levels(7, 30_000, hold=500)
    y = signal.lfilter([0, 0.005], [1, -0.995], u) + noise(0.02, 30_000)
    found = rmpc.identify(inputs=u, outputs=y, dt=1)
    assert np.abs(np.linalg.eigvals(found.problem.plant.A)).max() == pytest.approx(0.995, abs=1e-4)


def under_feedback():
    pushes, y, u, total = noise(1), np.zeros(401), np.zeros(400), 0.0
    for k in range(400):
        total += y[k]
        u[k] = -2 * y[k] - 0.2 * total
        y[k + 1] = 0.9 * y[k] + 0.1 * u[k] + pushes[k]
    return u, y[:-1]


@pytest.mark.parametrize(
    ("u", "y", "reason"),
    [
        (np.full(400, 50), levels(1), "u1 never moves"),
        (levels(1), np.zeros(400), "y1 never moves"),
        (np.c_[levels(1), levels(2), 3 - 2 * levels(1)], levels(3), "u1 and u3 move together"),
        (*under_feedback(), "Feedback hides the plant"),
        (levels(1)[:20], levels(2)[:20], "too few rows"),
        (levels(1), noise(1), "No effect of u1 on y1"),
    ],
)
def test_logs_that_support_no_model(u, y, reason):
    with pytest.raises(rmpc.InputError, match=reason):
        rmpc.identify(inputs=u, outputs=y)


def test_outputs_logged_after_the_input_acted_are_not_called_feedback():
    u = levels(8)
    assert rmpc.identify(inputs=u, outputs=signal.lfilter([0.1], [1, -0.9], u)).fit["y1"] > 80


def test_a_bound_that_fills_the_range_makes_the_limits_soft():
    u = levels(9)
    y = response([1], [5, 1], 0, u)
    y[200] = y.min() if y[200] > 0 else y.max()
    with pytest.warns(rmpc.RmpcWarning, match="outside the guarantee"):
        found = rmpc.identify(inputs=u, outputs=y, dt=1)
    assert found.problem.constraints.soft == ("y1.min", "y1.max")
