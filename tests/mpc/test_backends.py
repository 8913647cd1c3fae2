import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest

import rmpc
from rmpc.mpc.backends import daqp
from rmpc.mpc.backends.registry import backend_for

SOLVERS = ["daqp", "osqp", "casadi", "clarabel"]
FAR = [-6.6, -2.5]  # limits bind for several steps from here


def inputs(design, solver, steps=20):
    delta = 0.1 * np.ones(design.problem.plant.np) if design.problem.uncertainty else None
    w = np.outer(np.sign(np.sin(np.arange(steps))), design.problem.disturbance.half_widths)
    campaign = rmpc.simulate(design, runs=1, steps=steps, solver=solver, delta=delta, disturbance=w)
    assert campaign.outcomes == {"optimal": steps}
    return campaign.first.u


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("polytopic", {}),
        ("polytopic", {"horizon": 70}),
        ("double_integrator", {}),
        ("pendulum", {}),
        ("tracking", {}),
        ("flexible_mass", {}),
    ],
)
def test_all_back_ends_give_the_same_inputs(designed, name, changes):
    found = np.array([inputs(designed(name, **changes), solver) for solver in SOLVERS])
    assert np.ptp(found, axis=0).max() < 1e-4


def test_both_conic_back_ends_give_the_same_inputs(designed):
    design = designed("flexible_mass", tube="conic", K=None)
    assert inputs(design, "casadi") == pytest.approx(inputs(design, "clarabel"), abs=1e-3)
    with pytest.raises(rmpc.InputError, match="only quadratic programs"):
        design.controller("osqp")


@pytest.mark.parametrize(("name", "changes"), [("polytopic", {}), ("flexible_mass", {"K": None})])
def test_the_interior_point_method_gives_clarabel_s_inputs(designed, monkeypatch, name, changes):
    design = designed(name, tube="conic", **changes)
    expected = inputs(design, "clarabel", 4)
    monkeypatch.setattr(daqp, "solve_by_sqp", lambda *_, **__: None)
    monkeypatch.setattr(backend_for("clarabel", True), "solve", crash)
    assert inputs(design, "daqp", 4) == pytest.approx(expected, abs=1e-3)


def test_sqp_keeps_a_problem_that_it_ends_in_a_few_rounds(designed, monkeypatch):
    design = designed("flexible_mass", tube="conic")
    expected = inputs(design, "clarabel", 4)
    monkeypatch.setattr(daqp, "solve_by_interior_point", crash)
    monkeypatch.setattr(backend_for("clarabel", True), "solve", crash)
    assert inputs(design, "daqp", 4) == pytest.approx(expected, abs=1e-3)


def test_the_first_input_is_that_of_a_handwritten_tube_mpc(designed):
    design = designed("double_integrator")
    problem, G, steps = design.problem, design.problem.plant, 40
    x, u = cp.Variable((steps + 1, 2)), cp.Variable((steps, 1))
    responses = [np.linalg.matrix_power(G.A + G.Bu @ problem.K, k) for k in range(steps)]
    on_x2 = 0.1 * np.cumsum([0] + [np.abs(each[1]).sum() for each in responses])
    on_u = 0.1 * np.cumsum([0] + [np.abs(problem.K @ each).sum() for each in responses[:-1]])
    constraints = [x[0] == problem.x0, x[1:] == x[:-1] @ G.A.T + u @ G.Bu.T]
    constraints += [x[:, 1] + on_x2 <= 2, cp.abs(u[:, 0]) + on_u <= 1]
    cost = cp.sum_squares(x) + 0.01 * cp.sum_squares(u)
    for start in ([-5, -2], [-8, 1.5], [0.4, 0.2], [3, -1]):
        constraints[0] = x[0] == start
        cp.Problem(cp.Minimize(cost), constraints).solve(cp.CLARABEL)
        assert design.controller().step(start) == pytest.approx(u.value[0], abs=1e-3)


def crash(proposal):
    raise RuntimeError("The solver crashed.")


@pytest.mark.parametrize(
    "spoil",
    [
        crash,
        lambda proposal: None,
        lambda proposal: proposal._replace(xi=np.nan * proposal.xi),
        lambda proposal: proposal._replace(xi=proposal.xi + 3),
        lambda proposal: proposal._replace(nu=-1.0),
    ],
    ids=["crash", "nothing", "nan", "wrong", "bad reset"],
)
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_solver_that_fails_mid_run_breaks_no_limit(designed, monkeypatch, solver, spoil):
    def failing(self, now, target, guesses):
        proposal = solve(self, now, target, guesses)
        return spoil(proposal) if len(guesses) > 1 else proposal

    backend = backend_for(solver, False)
    solve = backend.solve
    monkeypatch.setattr(backend, "solve", failing)
    campaign = rmpc.simulate(designed("polytopic"), runs=5, steps=15, x0=FAR, solver=solver)
    assert campaign.safe
    assert campaign.fallback_steps
    assert campaign.tube_exits == campaign.unguaranteed_steps == 0


@pytest.mark.parametrize("solver", SOLVERS)
def test_running_out_of_time_is_safe(designed, solver):
    design = designed("polytopic")
    controller = design.controller(solver, time_limit=1e-9)
    campaign = rmpc.simulate(design, controller=controller, runs=5, steps=15, x0=FAR)
    assert campaign.safe
    assert campaign.fallback_steps


def test_a_saved_design_runs_without_cvxpy(designed, tmp_path):
    designed("polytopic").save(file := tmp_path / "design.json")
    script = (
        "import sys, rmpc; print(rmpc.load_design(sys.argv[1]).controller().step([-6.2, -2])[0]);"
        "assert not {'cvxpy', 'casadi', 'matplotlib'} & set(sys.modules)"
    )
    printed = subprocess.run([sys.executable, "-c", script, file], check=True, capture_output=True)
    assert float(printed.stdout) == pytest.approx(
        designed("polytopic").controller().step([-6.2, -2])[0]
    )
