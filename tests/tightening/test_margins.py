from dataclasses import replace
from itertools import product

import numpy as np
import pytest

import rmpc
from rmpc.certify.records.design import extend
from rmpc.tightening.error_system import error_system


def exact_margins(problem):
    """The sum of the absolute impulse response, for each limit on x or u."""
    G, K = problem.plant, problem.K
    pushed, total = G.Bw * problem.disturbance.half_widths, 0
    for _ in range(6000):
        total += np.abs(np.vstack([pushed, K @ pushed])).sum(axis=1)
        pushed = (G.A + G.Bu @ K) @ pushed
    return total[[one.signal.entry + G.nx * (one.signal.kind == "u") for one in problem.limits]]


def slow_problem():
    dt = 0.01
    plant = rmpc.zero_order_hold(rmpc.Plant([[0, 1], [-25, -0.1]], Bu=[0, 1], Bw=[0, 1]), dt)
    limits = rmpc.Constraints(x_min=[-1, -5], x_max=[1, 5], u_min=-9, u_max=9)
    problem = rmpc.Problem(plant, None, rmpc.Box([0.1]), limits, K=[[-0.5, -1.9]], x0=[0.5, 0])
    poles = np.linalg.eigvals(plant.A + plant.Bu @ problem.K)
    assert np.abs(poles) == pytest.approx(0.99, abs=1e-3)
    return problem


@pytest.mark.parametrize("name", ["double_integrator", "pendulum", "slow"])
def test_without_uncertainty_the_margins_are_the_exact_ones(designed, name):
    design = rmpc.design(slow_problem()) if name == "slow" else designed(name)
    ratios = [row.margin for row in design.margins] / exact_margins(design.problem)
    assert 1 <= ratios.min() <= ratios.max() <= 1.005
    assert rmpc.simulate(design, runs=3, steps=10).safe


def test_the_published_margins_of_the_pendulum(designed):
    margins = [row.margin for row in designed("pendulum").margins]
    assert sorted(set(np.round(margins, 4))) == [0.1015, 0.1388, 0.6109]


def worst_responses(loop, vertices, lags):
    """The largest |z| at each lag after an impulse on each input, over all switching sequences."""
    shifted = [loop.shifted(np.diag(vertex)) for vertex in vertices]
    worst, states = [np.max([np.abs(G.Dzv) for G in shifted], axis=0)], [G.Bv for G in shifted]
    for _ in range(lags - 1):
        worst.append(np.max([np.abs(G.Cz @ x) for G, x in product(shifted, states)], axis=0))
        states = [G.A @ x for G, x in product(shifted, states)]
    return np.array(worst)


def test_impulse_bounds_hug_the_worst_switching_sequence(designed):
    problem, tube = designed("polytopic").problem, designed("polytopic").tubes[0]
    system = error_system(problem, tube.K)
    worst = worst_responses(system.loop, problem.uncertainty[0].vertices, 7)
    for row, bound in enumerate(tube.signals):
        f, true = extend(bound.impulse, bound.rate, 7), worst[:, row, list(system.plan)]
        assert (true <= f).all()
        assert f.sum() <= 1.1 * true.sum()
        assert (worst[:, row, list(system.disturbances)].sum(1).cumsum() <= bound.growth[:7]).all()


def test_margins_and_inputs_do_not_depend_on_units(designed):
    design, T = designed("polytopic"), np.array([1e-3, 1e3])
    problem, G = design.problem, design.problem.plant
    plant = replace(
        G,
        A=T[:, None] * G.A / T, Bp=T[:, None] * G.Bp, Bw=T[:, None] * G.Bw,
        Bu=T[:, None] * G.Bu / 1e4, Cq=G.Cq / T, Dqu=G.Dqu / 1e4,
    )  # fmt: skip
    limits = rmpc.Constraints(x_min=-8 * T, x_max=8 * T, u_min=-4e4, u_max=4e4)
    weights = {"Q": problem.Q / np.outer(T, T), "R": problem.R / 1e8, "K": 1e4 * problem.K / T}
    other = rmpc.design(
        replace(problem, plant=plant, constraints=limits, x0=T * problem.x0, **weights)
    )
    unit = {"x1": T[0], "x2": T[1], "u1": 1e4}
    scaled = [row.margin / unit[row.name[:2]] for row in other.margins]
    assert scaled == pytest.approx([row.margin for row in design.margins], rel=0.005)
    runs = (rmpc.simulate(each, runs=1, delta=[1, -1], disturbance=0.1) for each in (design, other))
    plain, rescaled = (campaign.first.u for campaign in runs)
    assert rescaled / 1e4 == pytest.approx(plain, abs=0.01)
