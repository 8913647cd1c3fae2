"""Each class of uncertainty, against true members of it."""

import json
from dataclasses import replace

import numpy as np
import pytest

import rmpc
from rmpc.analysis.iqc.selection import Settings
from rmpc.analysis.loop import open_loop
from rmpc.analysis.task import Task, solve
from rmpc.certify.chains.multipliers import prove_iqc
from rmpc.members.loop import Loop, respond
from rmpc.members.realisations import sample
from rmpc.model.uncertainty import place
from rmpc.simulation.steering import Steered


def test_no_run_passes_the_bounds(blocks, plant_for):
    plant, region, rng = plant_for(blocks), rmpc.Box([1, 0.5]), np.random.default_rng(1)
    bound = rmpc.peak_gain(plant, blocks, region, effort="low")
    Q = rmpc.reachable_set(plant, blocks, region, effort="low").Q
    assert 0.7 * bound.upper < rmpc.replay(plant, bound.witness).peak <= bound.upper
    for _ in range(20):
        w = rng.choice([-1.0, 1.0], (40, 2)) * region.half_widths
        run = respond(plant, sample(blocks, rng, 40), w)
        assert np.linalg.norm(run.z, axis=1).max() <= bound.upper
        assert np.einsum("ki,ij,kj->k", run.x, Q, run.x).max() <= 1


def test_members_survive_being_written_as_data(blocks):
    rng = np.random.default_rng(0)
    for _ in range(6):
        delta = sample(blocks, rng, 10)
        q = rng.normal(size=(10, delta.shape[1]))
        again = rmpc.Realisation.from_data(json.loads(json.dumps(delta.to_data())))
        assert np.array_equal(again.apply(q), delta.apply(q))


def test_no_drawn_member_pushes_harder_than_the_adversary_or_its_replay(blocks):
    rng = np.random.default_rng(0)
    for block in blocks:
        mu, q = (rng.normal(size=(12, size)) for size in block._size)
        drawn = [(mu * sample([block], rng, len(q)).apply(q)).sum(axis=1) for _ in range(20)]
        if block._switching:
            steered, p = Steered(block), []
            loop = Loop(rmpc.Realisation((steered,)), np.zeros(block._size[::-1]))
            for direction, now in zip(mu, q, strict=True):
                steered.steer(direction, now)
                p.append(loop.step(now))
            assert rmpc.Realisation((steered.played(),)).apply(q) == pytest.approx(np.array(p))
            assert (np.max(drawn, axis=0) <= (mu * p).sum(axis=1) + 1e-9).all()
        elif (fixed := block._hardest_fixed(mu, q)) is not None:
            best = np.vdot(mu, rmpc.Realisation((fixed,)).apply(q))
            assert np.sum(drawn, axis=1).max() <= best + 1e-9


def least_sum(iqc, M, rho, q, p):
    """The least value over time of the IQC's sum, as a share of the size of its terms."""
    step, output = iqc.filter.psi_next.rounded, iqc.filter.s.rounded
    psi, total, size, least = np.zeros(len(step)), 0.0, 1e-300, np.inf
    forget = 0.0 if iqc.pointwise else rho
    for channels in np.hstack([q[:, iqc.q], p[:, iqc.p]]):
        s, psi = output @ np.r_[psi, channels], step @ np.r_[psi, channels]
        total, size = forget * total + s @ M @ s, rho * size + np.abs(s) @ np.abs(M) @ np.abs(s)
        least = min(least, total / size)
    return least


def test_true_members_satisfy_the_multipliers_that_the_solver_returns(blocks, plant_for):
    loop, rng = open_loop(plant_for(blocks), tuple(blocks), rmpc.Ball()), np.random.default_rng(2)
    chain = solve(Task.whole("peak", loop), Settings(1, 2, 0.3), 0.7).chain
    iqcs = [prove_iqc(each, place(blocks), chain.rho, 3) for each in chain.multipliers]
    pairs, outside = [(iqc, M.rounded) for iqc in iqcs for M in iqc.M], []
    for _ in range(15):
        q = rng.normal(size=(25, len(loop.Cq))) * 10.0 ** rng.uniform(-1, 1)
        q = q.cumsum(axis=0) if rng.random() < 0.5 else q
        p = sample(blocks, rng, len(q)).apply(q)
        assert min(least_sum(iqc, M, chain.rho, q, p) for iqc, M in pairs) >= -1e-12
        outside += [least_sum(iqc, M, chain.rho, q, 5 * p) for iqc, M in pairs]
    assert min(outside) < -1e-3


@pytest.mark.parametrize("kind", ["peak", "reach"])
def test_riccati_recursions_agree_with_the_sdp(blocks, plant_for, kind):
    task = Task.whole(kind, open_loop(plant_for(blocks, states=4), tuple(blocks), rmpc.Box(1)))
    fast, sdp = (solve(replace(task, method=m), Settings(1), 0.7) for m in ("riccati", "sdp"))
    assert fast.value == pytest.approx(sdp.value, rel=1e-3)


def test_a_custom_iqc_gives_the_bound_of_the_class_that_it_restates(plant_for):
    built_in = rmpc.NormBounded(0.8)
    custom = rmpc.CustomIQC(multipliers=[np.diag([0.64, -1])], pointwise=True, members=[0.8, -0.8])
    plant = plant_for([built_in])
    ours, theirs = (rmpc.peak_gain(plant, block, lookback=3) for block in (built_in, custom))
    assert theirs.upper == pytest.approx(ours.upper, rel=1e-3)
    assert any("CustomIQC" in line for line in rmpc.verify(theirs.certificate).assumptions)


def test_slope_limits_tighten_the_bound_of_a_sector():
    plant = rmpc.Plant([[1.4, -0.65], [1, 0]], Bp=[-0.3, 0], Bw=[1, 0], Cq=[[1, -0.4]], Cz=[[1, 0]])
    loose, sloped = (
        rmpc.peak_gain(plant, rmpc.Sector((0, 1), slope=slope), lookback=0).upper
        for slope in (None, (0, 1))
    )
    assert sloped < 0.99 * loose
