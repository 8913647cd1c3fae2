"""The controller vouches for nothing false, and behaves as an object of Python should."""

import copy
import pickle
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

import rmpc
from rmpc.mpc.tube import TubeLaw


@pytest.mark.filterwarnings("ignore::rmpc.RmpcWarning")
@pytest.mark.parametrize("answers", [True, False], ids=["lqr", "tube gain"])
def test_after_any_kick_an_input_keeps_its_limits(designed, answers):
    design = designed("polytopic")
    design = design if answers else replace(design, regulator=None)
    controller, G, x = design.controller(), design.problem.plant, design.problem.x0
    rng = np.random.default_rng(0)
    for _ in range(12):
        x = G.A @ x + G.Bu @ controller.step(x)
        for kick in [[-2.31, -4.0], *rng.uniform(-5, 5, (10, 2))]:
            assert abs(copy.copy(controller).step(np.clip(x + kick, -8, 8))) <= 4


def test_a_shifted_plan_that_breaks_a_limit_is_not_guaranteed(designed, monkeypatch):
    controller, x0 = designed("flexible_mass").controller(), designed("flexible_mass").problem.x0
    G = designed("flexible_mass").problem.plant
    x = G.A @ x0 + G.Bu @ controller.step(x0)
    nominal = controller._state.nominal
    wider = nominal.history._replace(total=nominal.history.total + 9)
    controller._state = controller._state._replace(nominal=nominal._replace(history=wider))
    monkeypatch.setattr(TubeLaw, "has_left", lambda *_: False)
    with pytest.warns(rmpc.RmpcWarning):
        controller.step(x)
    assert not controller.status.guaranteed


@pytest.mark.parametrize(
    "twin", [copy.copy, copy.deepcopy, lambda d: pickle.loads(pickle.dumps(d))]
)
def test_no_copy_of_a_design_can_be_edited(designed, twin):
    design = twin(designed("polytopic"))
    for array in (design.K, design.problem.plant.A, design.problem.constraints.u_max):
        with pytest.raises(ValueError, match="read-only"):
            array *= -1
        with pytest.raises(ValueError, match="WRITEABLE"):
            array.flags.writeable = True


def drive(controller, problem, x):
    inputs = []
    for _ in range(8):
        inputs.append(controller.step(x))
        x = problem.plant.A @ x + problem.plant.Bu @ inputs[-1]
    return np.array(inputs)


@pytest.mark.parametrize("solver", ["daqp", "osqp", "casadi", "clarabel"])
def test_a_controller_can_be_pickled_and_its_copies_run_in_threads(designed, solver):
    design = designed("double_integrator")
    controller, starts = design.controller(solver), np.outer(np.linspace(0.5, 1, 4), [-8, 1.5])
    alone = np.array([drive(copy.copy(controller), design.problem, x) for x in starts])
    restored = pickle.loads(pickle.dumps(controller))
    assert drive(restored, design.problem, starts[0]) == pytest.approx(alone[0], abs=1e-6)
    with ThreadPoolExecutor(4) as pool:
        together = pool.map(lambda x: drive(copy.copy(controller), design.problem, x), starts)
        assert np.array(list(together)) == pytest.approx(alone, abs=1e-6)


INTERRUPTED = """
import sys, rmpc
design = rmpc.load_design(sys.argv[1])
controller = design.controller(sys.argv[2])
for steps in range(10**6):
    controller.reset()
    controller.step(design.problem.x0)
    if steps == 1:
        print(flush=True)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize(
    ("solver", "tube"), [("osqp", "linear"), ("casadi", "conic"), ("clarabel", "conic")]
)
def test_ctrl_c_is_not_lost_in_a_solver(designed, tmp_path, solver, tube):
    changes = {"tube": "conic", "K": None} if tube == "conic" else {}
    designed("flexible_mass", **changes).save(file := tmp_path / "design.json")
    command = [sys.executable, "-c", INTERRUPTED, file, solver]
    with subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as child:
        try:
            child.stdout.readline()
            with pytest.raises(subprocess.TimeoutExpired):
                child.wait(0.03)  # into the solver, where nearly all of a step is spent
            child.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in child.communicate(timeout=120)[1]
        finally:
            child.kill()


def test_an_uncertain_z_about_an_operating_point_is_refused():
    plant = rmpc.Plant(0.9, Bu=0.1, Cz=0, x_op=100)
    plant, blocks = rmpc.add_parameters(plant, rmpc.Parameter("sensor", (0.95, 1.05), Cz=1))
    with pytest.raises(rmpc.InputError, match=r"z1\.max limits a z that Δ enters"):
        rmpc.design(rmpc.Problem(plant, blocks, None, rmpc.Constraints(z_max=110)))


def test_a_past_input_that_an_uncertainty_may_remember_voids_the_guarantee():
    plant, blocks = rmpc.add_input_delay(rmpc.Plant(0.9, Bu=0.1), 2)
    plant, blocks = rmpc.add_input_gain(plant, (0.9, 1.1), uncertainty=blocks)
    controller = rmpc.design(rmpc.Problem(plant, blocks), effort="low").controller()
    with pytest.warns(rmpc.RmpcWarning, match="no guarantee"):
        controller.reset(u=1)
    for _ in range(2):
        controller.step([0])
        assert not controller.status.guaranteed
    controller.reset()
    controller.step([0])
    assert controller.status.guaranteed


@pytest.mark.filterwarnings("ignore::rmpc.RmpcWarning")
def test_a_lost_measurement_does_not_lose_the_inputs_under_way():
    plant, _ = rmpc.add_input_delay(rmpc.Plant(0.9, Bu=0.1, Bw=0.1), 4, min_steps=4)
    limits = rmpc.Constraints(x_min=-1, x_max=1, u_min=-0.3, u_max=0.3)
    problem = rmpc.Problem(plant, None, rmpc.Box(0.1), limits, Q=30, K=-0.5)
    controller, x, sent = rmpc.design(problem).controller(), 0.8, [0.0] * 4
    for k in range(20):
        sent.append(controller.step([np.nan if k == 8 else x]).item())
        x = 0.9 * x + 0.1 * sent[-5] + 0.01
        assert controller._state.carried == pytest.approx(sent[:-5:-1])
