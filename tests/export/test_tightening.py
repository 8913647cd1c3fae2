import json
from dataclasses import replace

import casadi
import cvxpy
import numpy as np
import pytest
from scipy.io import loadmat
from scipy.optimize import linprog

import rmpc
from rmpc.export import terminal_set

NAMES = ["cart", "plain", "measured", "biased", "one_sided", "no_steps", "mixed", "unlimited"]


def largest(direction, H, h):
    found = linprog(-direction, H, h, bounds=(None, None))
    assert found.status in (0, 3)
    return np.inf if found.status else -found.fun


def check_terminal_set(t):
    H, h, K = t.H_terminal, t.h_terminal, t.K_terminal
    theta = t.u_steady - K @ t.x_steady
    assert t.A @ t.x_steady + t.B @ t.u_steady + t.drift == pytest.approx(t.x_steady, abs=1e-12)
    assert (H @ t.x_steady < h).all()
    for row, bound in zip(H, h, strict=True):
        assert largest(row @ (t.A + t.B @ K), H, h) + row @ (t.B @ theta + t.drift) <= bound
    for row, bound in zip(t.Hx + t.Hu @ K, t.h - t.Hu @ theta, strict=True):
        assert largest(row, H, h) <= bound + 1e-12


@pytest.mark.parametrize("name", NAMES)
def test_the_terminal_set_is_invariant_admissible_and_has_no_spare_row(exported, name):
    check_terminal_set(t := exported(name))
    for i, (row, bound) in enumerate(zip(t.H_terminal, t.h_terminal, strict=True)):
        others = np.delete(t.H_terminal, i, 0), np.delete(t.h_terminal, i)
        assert largest(row, *others) > bound - 1e-7


@pytest.mark.parametrize("name", ["plain", "cart"])
def test_the_terminal_set_is_nearly_the_largest_admissible_one(exported, name):
    t = exported(name)
    Phi, rows = t.A + t.B @ t.K_terminal, t.Hx + t.Hu @ t.K_terminal
    H = np.vstack([rows @ np.linalg.matrix_power(Phi, k) for k in range(60)])
    for row, bound in zip(t.H_terminal, t.h_terminal, strict=True):
        assert largest(row, H, np.tile(t.h, 60)) <= 1.01 * bound


def test_a_wrong_solver_drops_no_row(constant, exported, monkeypatch):
    def boastful(*arguments, **keywords):
        found = linprog(*arguments, **keywords)
        found.fun, found.ineqlin.marginals = 0.0, 0.5 * found.ineqlin.marginals
        return found

    rows = len(exported("plain").h_terminal)
    monkeypatch.setattr(terminal_set, "linprog", boastful)
    check_terminal_set(t := rmpc.tightening_of(constant("plain")))
    assert len(t.h_terminal) > rows


def test_margins_are_the_exact_ones_without_uncertainty(exported):
    t = exported("plain")
    rows, Phi = t.Hx + t.Hu @ t.K, t.A + t.B @ t.K
    exact = 0.1 * sum(np.abs(rows @ np.linalg.matrix_power(Phi, k)).sum(axis=1) for k in range(99))
    assert t.names == ("x2.max", "u1.min", "u1.max")
    assert (exact <= t.margins).all()
    assert t.margins == pytest.approx(exact, rel=5e-3)
    assert t.h + t.margins + t.back_off == pytest.approx([2, 1, 1], abs=1e-14)


def test_margins_cover_the_initial_error_at_every_step(exported):
    t = exported("measured")
    law, nx = t.feedback, 2
    loop = np.block([[t.A + t.B @ law.D @ t.C, t.B @ law.C], [law.B @ t.C, law.A]])
    w, noise = 0.05 * np.r_[0.02, 0.2, 0, 0], 0.01 * np.vstack([t.B @ law.D, law.B])[:, 0]
    rows = np.hstack([t.Hx + t.Hu @ law.D @ t.C, t.Hu @ law.C])
    built_up, worst = 0.01 * np.abs(t.Hu @ law.D)[:, 0], 0
    for _ in range(200):
        worst = np.maximum(worst, built_up + np.abs(rows[:, :nx]) @ [0.02, 0.05])
        built_up, rows = built_up + np.abs(rows @ w) + np.abs(rows @ noise), rows @ loop
    assert t.K is None
    assert (worst > 1.01 * built_up).any()
    assert (worst <= t.margins).all()
    assert t.margins == pytest.approx(worst, rel=0.03)


def test_the_planned_q_is_limited_and_the_terminal_cost_falls(exported):
    t = exported("cart")
    assert t.names[-2:] == ("q1.min", "q1.max")
    assert t.Hu[-2:, 0].tolist() == [-1, 1]
    assert (t.h + t.back_off)[-2:] == pytest.approx([1.5, 1.5])
    K = t.K_terminal
    Phi = t.A + t.B @ K
    assert np.linalg.eigvalsh(Phi.T @ t.P @ Phi - t.P + t.Q + K.T @ t.R @ K).max() <= 0


def test_a_reference_moves_the_terminal_set(constant):
    check_terminal_set(t := rmpc.tightening_of(constant("cart"), reference=-1))
    assert t.x_steady == pytest.approx([-1, 0], abs=1e-9)
    with pytest.raises(rmpc.InfeasibleError, match="further inside") as caught:
        rmpc.tightening_of(constant("cart"), reference=0.19)
    assert caught.value.constraints == ("x1.max",)


def test_the_back_off_is_a_share_of_the_scale(constant, exported):
    wide = rmpc.tightening_of(constant("plain"), back_off=1e-2)
    assert wide.back_off == pytest.approx([0.02, 0.01, 0.01])
    assert wide.h + wide.back_off == pytest.approx(exported("plain").h + exported("plain").back_off)
    check_terminal_set(wide)


def test_bad_input_is_named(constant, exported):
    design = constant("plain")
    with pytest.raises(rmpc.InputError, match='tube = "constant"'):
        rmpc.tightening_of(rmpc.design(replace(design.problem, tube="linear"), effort="low"))
    with pytest.raises(rmpc.InputError, match="a Design"):
        rmpc.tightening_of(design.problem)
    for key, value in (("back_off", -1), ("back_off", np.nan), ("reference", [1, 2, 3])):
        with pytest.raises(rmpc.InputError, match=key):
            rmpc.tightening_of(design, **{key: value})
    for x, u in (((6, 2), (5, 1)), ((2, 5), (1, 5)), ((2, 6), (5,)), ((2, 1), (1, 0))):
        with pytest.raises(rmpc.InputError, match="a column per step"):
            exported("plain").constraints(np.zeros(x), np.zeros(u))


@pytest.mark.parametrize("name", ["biased", "mixed"])
def test_cvxpy_and_opti_find_the_plan_of_a_handwritten_program(exported, qp_planner, name):
    t, N = exported(name), 6
    (nx, nu), x0 = t.B.shape, t.problem.x0
    x_s, u_s = np.tile(t.x_steady[:, None], N), np.tile(t.u_steady[:, None], N)
    expected = qp_planner(t, N)(x0)

    x, u = cvxpy.Variable((nx, N + 1)), cvxpy.Variable((nu, N))
    cost = 9 * cvxpy.sum_squares(x[:, :N] - x_s) + 0.01 * cvxpy.sum_squares(u - u_s)
    cvxpy.Problem(cvxpy.Minimize(cost), [x[:, 0] == x0, *t.constraints(x, u)]).solve("CLARABEL")
    assert u.value == pytest.approx(expected, abs=1e-4)
    assert max(map(max, t.inequalities(x.value, u.value))) == pytest.approx(0, abs=1e-6)

    opti = casadi.Opti()
    x, u = opti.variable(nx, N + 1), opti.variable(nu, N)
    opti.minimize(9 * casadi.sumsqr(x[:, :N] - x_s) + 0.01 * casadi.sumsqr(u - u_s))
    opti.subject_to([x[:, 0] == x0, *t.constraints(x, u)])
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes"})
    assert opti.solve().value(u).reshape(nu, N) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("name", ["cart", "measured", "unlimited"])
def test_files_hold_every_number_exactly(exported, tmp_path, name):
    t = exported(name)
    t.save(tmp_path / "t.json")
    t.save(tmp_path / "t.MAT")
    text, matlab = json.loads((tmp_path / "t.json").read_text()), loadmat(tmp_path / "t.MAT")
    assert text["names"] == [cell[0][0] for cell in matlab["names"]] == list(t.names)
    assert ("K" in text) == ("K" in matlab) == (name != "measured")
    assert text["feedback_D"] == matlab["feedback_D"].tolist() == t.feedback.D.tolist()
    for key, value in vars(t).items():
        if isinstance(value, np.ndarray):
            assert text[key] == value.tolist()
            assert np.array_equal(matlab[key], value if value.ndim == 2 else value[:, None])


def test_a_failed_save_keeps_the_earlier_file(exported, tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    with pytest.raises(rmpc.InputError, match=r"\.json or \.mat"):
        exported("plain").save(tmp_path / "t.csv")
    (file := tmp_path / "t.mat").write_text("earlier")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(rmpc.InputError, match="No space"):
        exported("plain").save(file)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]
