"""Closed loops against the adversary: no violation, no infeasible step, no exit from the tube."""

from dataclasses import replace

import numpy as np
import pytest

import rmpc

TRUE_DELTA = rmpc.Realisation.transfer_function(
    [0.0211132438, 0.0038387716, -0.0172744722], [1, -1.4932821497, 0.5777351248]
)


@pytest.mark.parametrize("name", ["polytopic", "pendulum", "double_integrator"])
def test_two_hundred_runs(attack, designed, name):
    campaign = attack(designed(name), 200)
    assert campaign.fallback_steps == 0
    if name == "double_integrator":  # its exact margins leave nothing to spare
        assert campaign.worst_slack < 1e-3


@pytest.mark.parametrize("name", ["mass_spring", "input_delay", "sector", "output_feedback"])
def test_the_examples_of_real_plants(attack, designed, name):
    design = designed(name)
    assert rmpc.verify(design, design.problem)
    run = attack(design, 20).first
    assert np.abs(run.x[-1, 0]) < 0.2 * np.abs(run.x[0, 0])


def test_the_flexible_mass_against_its_true_dynamics_and_sampled_ones(attack, designed):
    design = designed("flexible_mass")
    assert rmpc.verify(design)
    attack(design, 20)
    attack(design, 5, delta=TRUE_DELTA)


def test_the_conic_tube_with_a_designed_gain_beats_the_published_cost(attack, designed):
    design = designed("flexible_mass", tube="conic", K=None)
    assert attack(design, 1, steps=50, delta=TRUE_DELTA, disturbance=-0.05).first.cost <= 1441
    attack(design, 5)


@pytest.mark.parametrize(
    "changes",
    [
        {"tube": "conic"},
        {"tube": "constant"},
        {"tube": "constant", "constant_bound": "ellipsoid", "x0": [-1, 0]},
        {"uncertainty": rmpc.NormBounded(0.7, (2, 2))},
        {"uncertainty": [rmpc.Sector((-1, 1)), rmpc.Dynamic(0.5, 0.5)]},
        {"disturbance": rmpc.Box(0.05, center=[0.05, -0.02])},
        {"disturbance": rmpc.Ellipsoid([[200, 50], [50, 100]])},
        {"constraints": rmpc.Constraints(u_min=-4, u_max=4, Hx=[[0, 1]], Hu=[[0.3]], h=[4.5])},
        {"K": None, "feedback": rmpc.LinearController(A=0.3, B=[1, 0], C=-0.1, D=[-1.4, -1])},
        {
            "measurement": rmpc.Measurement(
                np.eye(2), noise=rmpc.Box(0.02), initial_error=rmpc.Box(0.1)
            )
        },
        {"horizon": 1},
        {"horizon": 40, "terminal_steps": 0},
    ],
    ids=lambda changes: "-".join(changes),
)
def test_each_option_keeps_the_guarantee(attack, examples, changes):
    problem = replace(
        rmpc.load(examples / "polytopic.toml"), steps=15, **{"x0": [-3, -1]} | changes
    )
    attack(rmpc.design(problem, effort="low"), 5 if changes.get("tube") == "conic" else 15)


@pytest.mark.parametrize("seed", range(6))
def test_random_plants_with_every_feed_through_from_the_edge_of_the_feasible_region(attack, seed):
    rng = np.random.default_rng(seed)
    A, small = rng.normal(size=(2, 2)), lambda *shape: rng.uniform(-0.2, 0.2, shape)
    plant = rmpc.Plant(
        0.95 * A / np.linalg.norm(A, 2),
        Bu=rng.normal(size=2), Bw=small(2, 2), Bp=small(2), Cq=3 * small(1, 2), Cz=[[1, 1]],
        Dqp=small(1), Dqu=small(1), Dqw=small(2), Dzp=small(1), Dzu=small(1), Dzw=small(2),
    )  # fmt: skip
    block = [rmpc.Interval((-0.5, 1)), rmpc.Dynamic(1, 0.6), rmpc.Delay(1)][seed % 3]
    limits = rmpc.Constraints(x_min=[-5, -5], x_max=[5, 5], u_min=-1, u_max=1, z_min=-2, z_max=3)
    design = rmpc.design(rmpc.Problem(plant, block, rmpc.Box(0.3), limits, steps=12), effort="low")
    controller, direction, low, high = design.controller(), rng.normal(size=2), 0.0, 100.0
    for _ in range(25):
        controller.reset()
        try:
            controller.step((middle := (low + high) / 2) * direction)
            low = middle
        except rmpc.InfeasibleError:
            high = middle
    assert low > 0.1
    attack(design, 15, x0=low * direction)


@pytest.mark.parametrize("noisy", [False, True])
def test_set_points_may_jump_and_may_be_out_of_reach(attack, designed, noisy):
    jumps = tuple((7 * i, [r]) for i, r in enumerate([1.5, -9, 9, 0.3, -1.9, 100, -2, 2]))
    seen = (
        rmpc.Measurement([[1, 0]], noise=rmpc.Box(0.005), initial_error=rmpc.Box(0.02))
        if noisy
        else None
    )
    attack(designed("tracking", references=jumps, measurement=seen), 20, steps=70)


def test_an_unreachable_set_point_leads_to_the_nearest_safe_one(designed):
    design = designed("tracking")
    run = rmpc.simulate(design, runs=1, delta=[0], disturbance=0).first
    margin = next(row.margin for row in design.margins if row.name == "position.min")
    assert run.x[[25, 65, -1], 0] == pytest.approx([1, -2 + margin, 0], abs=0.005)


def test_a_steady_state_keeps_room_for_the_uncertainty_that_it_excites(attack):
    plant = rmpc.Plant(0.5, Bu=1, Bp=1, Cq=1)
    limits = rmpc.Constraints(x_max=1)
    problem = rmpc.Problem(plant, rmpc.Interval((-0.1, 0.1)), None, limits, K=-0.5, x0=0)
    design = rmpc.design(replace(problem, references=((0, 5),)))
    attack(design, 10)
    # At best x = 0.5 x + u + 0.1 x = 1, and the nominal model then rests at 0.9.
    assert rmpc.simulate(design, runs=1, delta=[0]).first.x[-1] == pytest.approx(0.9, abs=0.005)


def test_without_disturbance_the_state_converges(designed):
    run = rmpc.simulate(designed("polytopic"), runs=1, steps=150, disturbance=0).first
    assert np.abs(run.x[-1]).max() < 1e-3
