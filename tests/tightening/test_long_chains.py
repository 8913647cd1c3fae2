"""Long impulse chains from a Riccati recursion, and the choice of which chains to solve."""

from dataclasses import replace

import numpy as np
import pytest

import rmpc
from rmpc.analysis.rate_search import best_rate
from rmpc.analysis.task import Task
from rmpc.certify.chains.chain import check_chain
from rmpc.certify.tubes.tube import check_tube, exact_error_system
from rmpc.model.uncertainty import center_gain
from rmpc.support.effort import EFFORTS
from rmpc.tightening.error_system import error_system
from rmpc.tightening.nominal import Nominal
from rmpc.tightening.stability import MARGINS, bound_state, state_tail
from rmpc.tightening.tube import Work, draft_tube

K = np.array([[0.05, -0.1]])
PLANT = rmpc.Plant([[0, 1], [-0.6, 0.9]], Bp=[0, 1], Cq=[[1, 0]], Bu=[0, 1], Bw=[0.3, 1])
LIMITS = rmpc.Constraints(x_max=[5, None])


@pytest.mark.parametrize(
    ("block", "ratio"),
    [
        (rmpc.Interval((-0.25, 0.25)), 1.15),
        (rmpc.NormBounded(0.2), 1.15),
        (rmpc.Dynamic(0.1, 0.6), 2),
    ],
)
def test_a_long_chain_verifies_and_is_near_the_best_program(block, ratio):
    problem = rmpc.Problem(PLANT, block, rmpc.Box(1), LIMITS)
    system, ones = error_system(problem, K), np.ones(1)
    near = bound_state(system, ones, EFFORTS[0].bound, MARGINS[0])[1]
    loop = system.loop.with_output(0)
    found = state_tail(system, ones, near, MARGINS[0]).impulse_chain(loop, 16, np.zeros(2))
    exact = exact_error_system(problem, K, None, loop.center).loop.with_output(0)
    check_chain(exact, found.chain, "impulse", superposed=True)
    best = best_rate(Task.whole("impulse", loop), replace(near.settings, lookback=16), 0.02)
    assert found.value <= ratio * best.value
    with pytest.raises(rmpc.InvalidCertificateError, match="inequality"):
        check_chain(exact, replace(found.chain, P=0.9 * found.chain.P), "impulse", superposed=True)


def drafted(problem):
    tube = draft_tube(Nominal(problem, center_gain(problem.uncertainty)), K, None, Work())[0]
    check_tube(problem, tube)
    return tube


def test_constant_parameters_need_no_chain_and_get_nearly_exact_margins():
    block = rmpc.Interval((-0.1, 0.1), time_varying=False)
    tube, worst = drafted(rmpc.Problem(PLANT, block, rmpc.Box(1), LIMITS)), 0
    for delta in np.linspace(-0.1, 0.1, 11):
        A = PLANT.A + PLANT.Bu @ K + delta * PLANT.Bp @ PLANT.Cq
        worst = max(
            worst, sum(abs(np.linalg.matrix_power(A, j) @ PLANT.Bw)[0, 0] for j in range(200))
        )
    assert worst <= tube.signals[0].margin <= 1.05 * worst
    assert tube.stability is None


def test_a_watched_signal_and_a_faint_channel_get_no_chain():
    plant = replace(PLANT, Bp=np.eye(2)[::-1], Cq=np.eye(2), Dqp=None, Dqw=None, Dqu=None, Dzp=None)
    blocks = [rmpc.Interval((-0.15, 0.15)), rmpc.Dynamic(1e-5, 0.5)]
    limited, watched = drafted(rmpc.Problem(plant, blocks, rmpc.Box(1), LIMITS)).signals
    assert {proof.inputs for proof in limited.proofs} == {(0,), (1,)}
    assert not watched.proofs
