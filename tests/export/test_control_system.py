import sys
import warnings

import control
import numpy as np
import pytest

import rmpc

pytestmark = pytest.mark.filterwarnings("error::rmpc.RmpcWarning")


def closed(design, system, *more_inputs):
    G, seen = design.problem.plant, design.problem.measurement
    plant = control.ss(
        G.A, np.hstack([G.Bu, G.Bw]), seen.C if seen else np.eye(G.nx), 0, G.dt or True,
        inputs=[*G.u_names, *G.w_names], outputs=list(seen.names if seen else G.x_names),
    )  # fmt: skip
    inputs = [*G.w_names, *more_inputs]
    return control.interconnect([plant, system], inputs=inputs, outputs=list(G.u_names))


def respond(loop, inputs, start):
    times = np.arange(len(inputs)) * float(loop.dt)
    return control.input_output_response(loop, times, np.transpose(inputs), start, squeeze=False)


@pytest.mark.parametrize("name", ["double_integrator", "output_feedback"])
def test_each_simulation_starts_at_rest_and_matches_a_plain_loop(designed, name):
    design = designed(name)
    G, seen, x0 = design.problem.plant, design.problem.measurement, design.problem.x0
    loop = closed(design, rmpc.controller_system(design))
    for seed in (0, 1, 0):
        w = np.random.default_rng(seed).uniform(-0.05, 0.05, (15, G.nw))
        controller, x, expected = design.controller(), x0, []
        for each in w:
            expected.append(controller.step(seen.C @ x if seen else x))
            x = G.A @ x + G.Bu @ expected[-1] + G.Bw @ each
        whole = respond(loop, w, [*x0, 0])
        assert pytest.approx(np.array(expected), abs=1e-6) == whole.outputs.T
    rest = respond(loop, w[5:], whole.states[:, 5])
    assert rest.outputs == pytest.approx(whole.outputs[:, 5:], abs=1e-6)


def test_a_long_run_follows_its_reference(constant):
    design = constant("cart")
    loop = closed(design, rmpc.controller_system(design, tracking=True), "r1")
    response = respond(loop, [[0, -1]] * 150 + [[0, -0.5]] * 50, [-1.5, 0, 0])
    assert response.states[0, [149, -1]] == pytest.approx([-1, -0.5], abs=1e-2)
    with pytest.raises(rmpc.InputError, match="none that it remembers"):
        respond(loop, [[0, -1]] * 3, response.states[:, 1])


def test_only_the_step_that_is_taken_raises_or_warns(designed):
    system = rmpc.controller_system(designed("double_integrator"))
    assert system.output(0, [0], [0, 9]) == 0
    with pytest.raises(rmpc.InfeasibleError):
        system.dynamics(0, [0], [0, 9])
    state = system.dynamics(0, [0], [0, 0])
    with warnings.catch_warnings(action="error"):
        system.output(1, state, [1, 0])
    with pytest.warns(rmpc.RmpcWarning, match="outside the promised tube"):
        system.dynamics(1, state, [1, 0])


def test_a_missing_library_is_named(designed, monkeypatch):
    monkeypatch.setitem(sys.modules, "control", None)
    with pytest.raises(rmpc.RmpcError, match=r"rmpc\[control\]"):
        rmpc.controller_system(designed("double_integrator"))
