"""A design with polytopes, as a user meets it."""

import json
from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest

import rmpc
from rmpc.cli.main import main
from rmpc.report.canvas import offscreen, picture
from rmpc.report.polytopes import plot_polytopes

START = np.array([-1.5, 8.0])  # on a limit, and beyond any tube with this horizon


@pytest.fixture(scope="module")
def design(examples):
    problem = rmpc.load(examples / "polytopic.toml")
    plant = replace(problem.plant, Cq=[[0.4, 0], [0, 0]])
    return rmpc.design(replace(problem, plant=plant, K=[[-3.16, -0.94]], x0=START), effort="low")


def nominal(design, x, u):
    return design.problem.plant.A @ x + design.problem.plant.Bu @ u


def test_a_tube_takes_over_for_good(design):
    campaign = rmpc.simulate(design, runs=6, steps=30)
    assert campaign.safe
    assert (campaign.unguaranteed_steps, campaign.tube_exits) == (0, 0)
    for run in campaign.kept:
        steps = run.outcomes.count("approach")
        assert 0 < steps < 30
        assert set(run.outcomes[:steps]) == {"approach"}
        assert np.isnan(run.planned[:steps]).all()
        assert np.isfinite(run.planned[steps:]).all()


def test_the_gain_leads_on_where_no_tube_ever_has_a_plan(design, monkeypatch):
    monkeypatch.setattr("rmpc.mpc.step._restart", lambda *_: None)
    controller, x = design.controller(), START
    for _ in range(60):
        x = nominal(design, x, controller.step(x))
    status = controller.status
    assert (status.outcome, status.guaranteed, status.tube) == ("approach", True, -1)
    assert np.abs(x).max() < 1e-3


def test_a_start_in_no_set_is_refused(design):
    with pytest.raises(rmpc.InfeasibleError):
        design.controller().step([5.0, 5.0])


@pytest.mark.parametrize(
    ("x", "guaranteed"), [([0.0, 0.0], True), (-START, True), ([5, 5], False), ([1e200, 0], False)]
)
@pytest.mark.parametrize("first", [START, [0.0, 1.0]], ids=["in the sets", "in a tube"])
def test_an_excursion_is_reported(design, first, x, guaranteed):
    controller = design.controller()
    controller.step(np.array(first) if np.any(x) else START)
    with pytest.warns(rmpc.RmpcWarning, match="left the model"):
        u = controller.step(x)
    assert (controller.status.outcome, controller.status.guaranteed) == ("outside_tube", guaranteed)
    assert abs(u[0]) <= 4


def test_recovery_takes_over_outside_the_sets(design):
    controller = design.controller(recover=True)
    controller.step(START)
    assert controller.status.outcome == "approach"
    with pytest.warns(rmpc.RmpcWarning):
        controller.step([5.0, 5.0])
    assert controller.status.outcome == "softened"


def test_a_lost_measurement_is_bridged(design):
    controller = design.controller()
    x = nominal(design, START, controller.step(START))
    twin = deepcopy(controller)
    with pytest.warns(rmpc.RmpcWarning, match="not finite"):
        u = controller.step([np.nan, 0.0])
    assert (controller.status.outcome, controller.status.guaranteed) == ("bad_measurement", False)
    twin.step(x)
    assert twin.status.guaranteed
    controller.step(nominal(design, x, u))
    assert controller.status.guaranteed
    assert controller.status.outcome in ("approach", "optimal")


def test_an_operating_point_and_a_rate_limit_are_kept():
    plant = rmpc.Plant(A=1.2, Bu=1, Bw=0.02, Bp=1, Cq=0.1, x_op=[100], u_op=[50])
    limits = rmpc.Constraints(x_min=90, x_max=110, u_min=49, u_max=51, du_min=-0.5, du_max=0.5)
    gain = rmpc.Interval([-1, 1], time_varying=True)
    short = {"horizon": 1, "terminal_steps": 0, "K": -0.8, "x0": [102.4]}
    design = rmpc.design(rmpc.Problem(plant, gain, rmpc.Box(1), limits, **short), effort="low")
    campaign = rmpc.simulate(design, runs=8, steps=25)
    assert campaign.safe
    assert campaign.unguaranteed_steps == 0
    assert campaign.first.outcomes[0] == "approach"
    assert "outside_tube" not in campaign.outcomes


def test_sets_are_saved_frozen_and_verified(design, tmp_path, capsys):
    path = tmp_path / "design.json"
    design.save(path)
    loaded = rmpc.load_design(path)
    assert loaded.controller().step(START) == design.controller().step(START)
    with pytest.raises(ValueError, match="read-only"):
        loaded.polytopes.sets[0].faces[0, 0] = 0
    assert main(["verify", str(path)]) == 0

    data = json.loads(path.read_text(encoding="utf-8"))
    widest = data["polytopes"]["sets"][-1]
    for key, factor in (("faces", 1 / 1.01), ("vertices", 1.01)):
        widest[key] = (factor * np.array(widest[key])).tolist()
    path.write_text(json.dumps(data), encoding="utf-8")
    capsys.readouterr()
    assert main(["verify", str(path)]) == 1
    assert "polytopes" in "".join(capsys.readouterr())


def test_the_figure_shows_each_set_within_the_limits(design):
    with offscreen():
        ax = plot_polytopes(design, rmpc.simulate(design, runs=2, steps=10))
        assert picture(ax, "svg")
    assert len(ax.patches) == len(design.polytopes.sets)
    assert np.abs(ax.patches[0].get_xy()[:, 1]).max() == pytest.approx(8)
