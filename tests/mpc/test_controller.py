"""The controller's interface, and what it does when reality leaves the model."""

import numpy as np
import pytest

import rmpc


def drive(controller, G, x, steps):
    statuses = []
    for _ in range(steps):
        x = G.A @ x + G.Bu @ controller.step(x)
        statuses.append(controller.status)
    return x, statuses


def test_reset_forgets_the_history(designed):
    controller, G = designed("polytopic").controller(), designed("polytopic").problem.plant
    first = controller.step([-6.2, -2])
    assert first.shape == (1,)
    controller.reset()
    assert controller.status is None
    drive(controller, G, np.array([3.0, 1]), 5)
    controller.reset()
    assert controller.step(np.array([[-6.2], [-2]])) == pytest.approx(first)


def test_a_start_may_lie_on_a_limit_but_not_past_it(designed):
    assert rmpc.simulate(designed("double_integrator"), runs=10, x0=[-8, 2]).safe
    with pytest.raises(rmpc.InfeasibleError, match=r"already breaks x2\.max"):
        designed("double_integrator").controller().step([-8, 2 + 1e-12])


def test_a_refused_start_leaves_the_controller_at_rest(designed):
    controller = designed("polytopic").controller()
    with pytest.raises(rmpc.InfeasibleError):
        controller.step([8, 8])
    assert controller.step([1, 1]) == designed("polytopic").controller().step([1, 1])


@pytest.mark.parametrize(("name", "regains"), [("polytopic", True), ("flexible_mass", False)])
@pytest.mark.parametrize(("error", "outcome"), [(2.0, "outside_tube"), (np.nan, "bad_measurement")])
def test_a_shock_is_reported_and_only_a_loop_without_memory_regains_its_proof(
    designed, name, regains, error, outcome
):
    controller, problem = designed(name).controller(), designed(name).problem
    x, _ = drive(controller, problem.plant, problem.x0, 25)
    with pytest.warns(rmpc.RmpcWarning, match="controller.status"):
        u = controller.step(x + error)
    assert controller.status.outcome == outcome
    assert controller.status.guaranteed == (regains and outcome == "outside_tube")
    assert problem.constraints.u_min <= u <= problem.constraints.u_max
    x = problem.plant.A @ (x + np.nan_to_num(error)) + problem.plant.Bu @ u
    assert drive(controller, problem.plant, x, 5)[1][-1].guaranteed == regains


def test_recovery_steers_back_until_a_certified_plan_exists(designed):
    design = designed("double_integrator")
    with pytest.warns(rmpc.RmpcWarning, match="softened"):
        x, statuses = drive(design.controller(recover=True), design.problem.plant, [-20, 4.5], 40)
    assert (statuses[0].outcome, statuses[0].guaranteed) == ("softened", False)
    flags = [status.guaranteed for status in statuses]
    assert flags == sorted(flags)
    assert flags[-1]
    assert np.abs(x).max() < 1e-3


def test_without_recovery_a_shock_past_the_limits_is_never_called_guaranteed(designed):
    controller = designed("double_integrator").controller()
    controller.step([0, 0])
    with pytest.warns(rmpc.RmpcWarning):
        u = controller.step([0, 5])
    assert (controller.status.outcome, controller.status.guaranteed) == ("outside_tube", False)
    assert abs(u) <= 1


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda design: design.controller().step([1, 2, 3]), "x"),
        (lambda design: design.controller().step([np.nan, 0]), "x"),
        (lambda design: design.controller().step("left"), "x"),
        (lambda design: design.controller().step([0, 0], reference=[1, 2, 3]), "reference"),
        (lambda design: design.controller().reset([0, 0]), "estimate needs"),
        (lambda design: design.controller("osqq"), "osqp"),
        (lambda design: design.controller(time_limit=0), "time_limit"),
    ],
)
def test_misuse_is_named(designed, call, words):
    with pytest.raises(rmpc.InputError, match=words):
        call(designed("polytopic"))
