from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import rmpc
from rmpc.certify.safety import prove_extremes
from rmpc.io.artifacts import load_artifact
from rmpc.safety.controller import certify_controller

EXAMPLE = Path(__file__).parents[2] / "examples" / "own_controller.toml"


def certify(problem):
    return certify_controller(problem, effort="low")


def integrator(low, high, **changes):
    """x+ = x/2 + w with |w| ≤ 0.1, so x tends to within ±0.2."""
    plant, limits = rmpc.Plant(1, Bu=1, Bw=1), rmpc.Constraints(x_min=[low], x_max=[high])
    stated = rmpc.Problem(plant, None, rmpc.Box(0.1), limits, K=-0.5, initial_set=rmpc.Box(0))
    return replace(stated, **changes)


@pytest.mark.parametrize(
    ("changes", "low", "high"),
    [
        ({}, -0.2, 0.2),
        ({"initial_set": rmpc.Box(0.1, [1.0])}, -0.2, 1.1),
        ({"disturbance": rmpc.Box(0.1, [0.3])}, 0.0, 0.8),
        ({"K": -1.5, "initial_set": rmpc.Ball(0.2, [1.0])}, -0.7, 1.2),
        ({"plant": rmpc.Plant(1, Bu=1), "disturbance": None, "initial_set": rmpc.Box(1)}, -1, 1),
        (
            {
                "K": None,
                "feedback": rmpc.LinearController(D=-0.5),
                "measurement": rmpc.Measurement(1, noise=rmpc.Box(0.1)),
            },
            -0.3,
            0.3,
        ),
    ],
)
def test_proved_and_reached_enclose_the_closed_form(changes, low, high):
    safety = certify(integrator(-9, 9, **changes))
    assert safety.verdict == "safe"
    below, above = safety.limits
    assert low - 1e-4 < below.proved <= low + 1e-15
    assert high - 1e-15 <= above.proved < high + 1e-4
    assert [below.reached, above.reached] == pytest.approx([low, high], abs=2e-3)


def test_a_start_may_touch_a_limit():
    assert certify(integrator(-0.3, 0.3, initial_set=rmpc.Box(0.3))).verdict == "safe"


def test_a_violation_comes_with_an_admissible_run(tmp_path):
    problem = integrator(-1, 0.19999, initial_set=rmpc.Box(0.05))
    safety = certify(problem)
    run = safety.run
    assert (safety.verdict, safety.certificate, run.problem) == ("violated", None, problem)
    assert "x1.max passed by" in repr(safety)
    assert run.x.max() == safety.limits[1].reached > 0.19999
    assert np.abs(run.w).max() <= 0.1
    assert abs(run.x[0, 0]) <= 0.05
    assert run.x[1:] == pytest.approx(run.x[:-1] / 2 + run.w)
    with pytest.raises(rmpc.InputError, match="no proof"):
        safety.save(tmp_path / "safety.json")


def test_a_limit_between_proof_and_search_is_undecided():
    safety = certify(integrator(-1, 0.2))
    assert (safety.verdict, safety.run, safety.certificate) == ("undecided", None, None)
    assert "x1.max undecided by" in repr(safety)


def test_an_unstable_loop_is_run_until_it_violates():
    safety = certify(integrator(-1e3, 1e3, K=0.01))
    assert safety.verdict == "violated"
    assert safety.limits[0].proved is None
    assert "unstable" in safety.obstacle


def test_an_unstable_state_that_no_limit_sees_is_neither_safe_nor_a_violation():
    plant = rmpc.Plant(np.diag([1.0, 3.0]), Bu=[[1], [0]], Bw=[[1], [1]])
    limits = rmpc.Constraints(x_max=[1, None])
    problem = rmpc.Problem(
        plant, None, rmpc.Box(0.1), limits, K=[[-0.5, 0]], initial_set=rmpc.Box(0)
    )
    assert certify(problem).verdict == "undecided"


def uncertain(block, seed):
    rng = np.random.default_rng(seed)
    shapes = {"Bp": (2, 1), "Bw": (2, 1), "Bu": (2, 1), "Cq": (1, 2), "Cz": (1, 2)}
    shapes |= dict.fromkeys(("Dqp", "Dqw", "Dqu", "Dzp", "Dzw", "Dzu"), (1, 1))
    parts = {key: rng.uniform(-0.4, 0.4, shape) for key, shape in shapes.items()}
    return rmpc.Problem(
        rmpc.Plant([[0.5, 0.4], [-0.4, 0.5]], **parts),
        block,
        rmpc.Box(0.2, [0.5]),
        rmpc.Constraints(z_min=[-99], z_max=[99]),
        K=[[-0.2, 0.1]],
        initial_set=rmpc.Ellipsoid([50, 200], [1, -2]),
    )


BLOCKS = [
    rmpc.Interval((0.0, 1.0)),
    rmpc.Interval((-0.8, 0.5), time_varying=False),
    rmpc.NormBounded(0.8),
    rmpc.Dynamic(0.8, 0.6),
    rmpc.Delay(1),
    rmpc.Sector((0.0, 1.0), slope=(0.0, 1.0)),
]


@pytest.mark.parametrize(("seed", "block"), list(enumerate(BLOCKS)))
def test_no_run_passes_a_proved_extreme(seed, block):
    safety = certify(uncertain(block, seed))
    below, above = safety.limits
    assert below.proved <= below.reached < above.reached <= above.proved
    assert above.proved - below.proved < 2 * (above.reached - below.reached)
    # The bound on the rest of the run holds however early it takes over.
    for steps in (1, 2, 5):
        low, high = prove_extremes(replace(safety.certificate, steps=steps))
        assert low <= below.reached < above.reached <= high


@pytest.mark.parametrize("block", [BLOCKS[0], BLOCKS[3]])
def test_the_search_tries_harder_on_a_limit_that_is_not_proved(block):
    seen = rmpc.Measurement(np.eye(2), noise=rmpc.Ball(0.3))
    own = rmpc.LinearController(D=[[-0.2, 0.1]])
    problem = replace(
        uncertain(block, 3), K=None, feedback=own, measurement=seen,
        disturbance=rmpc.Box(1), initial_set=rmpc.Box(0),
    )  # fmt: skip
    easy = certify(problem).limits[1]
    limits = rmpc.Constraints(z_max=[easy.proved * (1 - 1e-4)])
    safety = certify(replace(problem, constraints=limits))
    assert easy.reached < safety.limits[0].reached <= easy.proved
    run = safety.closest
    assert np.linalg.norm(run.y - run.x[:-1], axis=1).max() <= 0.3 + 1e-12
    assert np.abs(run.w).max() <= 1


def test_a_custom_iqc_without_members_is_proved_without_runs():
    block = rmpc.CustomIQC(multipliers=[np.diag([0.25, -1])], pointwise=True, linear=True)
    safety = certify(uncertain(block, 0))
    assert (safety.verdict, safety.closest, safety.limits[1].reached) == ("safe", None, -np.inf)
    with pytest.raises(rmpc.InputError, match="linear"):
        certify(uncertain(replace(block, linear=False), 0))


@pytest.fixture(scope="module")
def tank():
    return certify(rmpc.load(EXAMPLE))


def test_a_saved_proof_verifies_for_its_own_problem_only(tank, tmp_path):
    tank.save(tmp_path / "tank.json")
    record, problem = load_artifact(tmp_path / "tank.json"), tank.problem
    assert "level.max holds at all times" in str(rmpc.verify(record, replace(problem, horizon=2)))
    assert "initial_set" in rmpc.verify(record, replace(problem, initial_set=rmpc.Box(0.2))).failure


@pytest.mark.parametrize(
    "changes",
    [
        {"initial_set": rmpc.Box(0.5)},
        {"initial_set": rmpc.Box(0.3, [0.2])},
        {"initial_set": None},
        {"disturbance": rmpc.Box(0.1, [1.0])},  # only the steady state breaks a limit
        {"constraints": rmpc.Constraints(x_min=[-0.4], x_max=[0.4], u_min=[-1], u_max=[0.6])},
        {"feedback": rmpc.LinearController(A=1, B=1, C=0.3, D=-2)},
    ],
)
def test_a_proof_does_not_carry_over_to_an_unsafe_problem(tank, changes):
    assert not rmpc.verify(replace(tank.certificate, problem=replace(tank.problem, **changes)))


@pytest.mark.parametrize(
    "changes",
    [
        {"P": -np.eye(2)}, {"P": np.diag([1.0, 0])}, {"P": np.eye(3)}, {"steps": 0},
        {"steps": 10**9}, {"proofs": ()}, {"proofs": ((), ())}, {"center": np.full((1, 1), np.nan)},
        {"stability": None}, {"problem": None},
    ],
)  # fmt: skip
def test_a_damaged_proof_is_refused(tank, changes):
    assert not rmpc.verify(replace(tank.certificate, **changes))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"K": None}, "no controller"),
        ({"initial_set": None}, "initial_set"),
        ({"constraints": None}, "constraints"),
        ({"measurement": rmpc.Measurement(1)}, "not measured"),
    ],
)
def test_a_missing_part_is_named(changes, cause):
    with pytest.raises(rmpc.InputError, match=cause):
        certify(integrator(-1, 1, **changes))
