"""Each builder is checked by closing its loop and comparing with the model as stated."""

import itertools

import numpy as np
import pytest
import scipy.signal

import rmpc

close = np.testing.assert_allclose


def closed(plant, delta):
    """Return [[A, Bw, Bu], [Cz, Dzw, Dzu]] with p = diag(delta) q."""
    gain = np.diag(delta)
    q = np.linalg.solve(
        np.eye(plant.nq) - plant.Dqp @ gain, np.hstack([plant.Cq, plant.Dqw, plant.Dqu])
    )
    direct = np.block([[plant.A, plant.Bw, plant.Bu], [plant.Cz, plant.Dzw, plant.Dzu]])
    return direct + np.vstack([plant.Bp, plant.Dzp]) @ gain @ q


def from_matrix(S, n):
    return rmpc.Plant(A=S[:n, :n], Bw=S[:n, n : n + 1], Bu=S[:n, n + 1 :], Cz=S[n:, :n],
                      Dzw=S[n:, n : n + 1], Dzu=S[n:, n + 1 :])  # fmt: skip


def random_terms(rng, n, ranks):
    """A constant term and one of each rank, in states whose units differ by up to 1e12."""
    units = 10.0 ** rng.uniform(-6, 6, n)
    scale = np.outer([*units, 1], 1 / np.array([*units, 1, 1, 1]))
    return [
        scale * (rng.normal(size=(n + 1, r)) @ rng.normal(size=(r, n + 3))) for r in (n, *ranks)
    ]


@pytest.mark.parametrize("seed", range(20))
def test_parameters_take_the_least_rank_in_any_units(seed):
    rng = np.random.default_rng(seed)
    ranks = rng.integers(1, 5, 3).tolist()
    base, *terms = random_terms(rng, 5, ranks)
    bounds = np.sort(rng.normal(size=(3, 2)), axis=1)
    parameters = [
        rmpc.Parameter(
            f"k{i}", bounds[i], time_varying=bool(i),
            **{k: getattr(from_matrix(term, 5), k) for k in ("A", "Bw", "Bu", "Cz", "Dzw", "Dzu")},
        )
        for i, term in enumerate(terms)
    ]  # fmt: skip
    plant, blocks = rmpc.add_parameters(from_matrix(base, 5), parameters)
    assert [(b.repeat, b.time_varying) for b in blocks] == list(zip(ranks, [0, 1, 1], strict=True))
    delta = rng.uniform(-1, 1, 3)
    theta = bounds.mean(axis=1) + delta * np.diff(bounds).ravel() / 2
    close(closed(plant, np.repeat(delta, ranks)), base + np.tensordot(theta, terms, 1), rtol=1e-8)


def test_a_small_but_real_second_direction_is_kept():
    nearly = rmpc.Parameter("k", (0, 1), A=[[1, 1], [1, 1 + 1e-10]])
    assert rmpc.add_parameters(rmpc.Plant(A=np.eye(2)), nearly)[0].np == 2


def test_parameters_follow_existing_channels_and_fixed_ones_add_none():
    plant, sector = rmpc.Plant(A=0.5, Bp=2, Cq=3, Dqp=0.1), rmpc.Sector((0, 1))
    parameters = [rmpc.Parameter("fixed", (2, 2), A=0.1), rmpc.Parameter("k", (1, 3), A=1)]
    plant, blocks = rmpc.add_parameters(plant, parameters, uncertainty=sector)
    assert [block.kind for block in blocks] == ["sector", "interval"]
    close(closed(plant, [0.5, 1]), [[0.5 + 0.2 + 3 + 2 * 0.5 * 3 / 0.95]])


@pytest.mark.parametrize("seed", range(20))
def test_vertices_are_reproduced_in_any_units(seed):
    rng = np.random.default_rng(seed)
    base, *terms = random_terms(rng, 3, [1, 2])
    matrices = [base + np.tensordot(rng.normal(size=2), terms, 1) for _ in range(5)]
    plant, (hull,) = rmpc.plant_from_vertices([from_matrix(S, 3) for S in matrices])
    assert len(hull.vertices) == 5
    assert plant.np <= 6
    for S in matrices:
        assert any(np.allclose(closed(plant, v), S, rtol=1e-7, atol=0) for v in hull.vertices)


def test_vertices_of_a_spring_chain_give_one_channel_per_spring():
    springs = [np.outer(v, v) for v in ([1, 0, 0], [1, -1, 0], [0, 1, -1])]
    corners = itertools.product([0.9, 1.1], [1.7, 2.6], [0.3, 0.4])
    vertices = [rmpc.Plant(A=np.eye(3) - 0.1 * np.tensordot(k, springs, 1)) for k in corners]
    plant, (hull,) = rmpc.plant_from_vertices(vertices[::-1], time_varying=False)
    assert plant.np == 3
    assert not hull.time_varying
    for vertex in vertices:
        assert any(np.allclose(closed(plant, v), vertex.A) for v in hull.vertices)


def test_equal_vertices_leave_no_uncertainty():
    plant, blocks = rmpc.plant_from_vertices([rmpc.Plant(A=0.1)] * 3)
    assert (plant.A.item(), plant.np, blocks) == (0.1, 0, ())


def test_actuator_effects_compose():
    rng = np.random.default_rng(0)
    physical = from_matrix(rng.normal(size=(3, 5)) / 2, 2)
    numerator, denominator = [0.4, -0.1, 0.05], [2, -0.6, 0.1]
    plant, blocks = rmpc.add_input_gain(physical, (0.5, 1.1), inputs="u2")
    plant, blocks = rmpc.add_input_delay(plant, 3, uncertainty=blocks)
    plant, blocks = rmpc.add_input_dynamics(
        plant, (numerator, denominator), 0.8, uncertainty=blocks
    )
    assert rmpc.Problem(plant, blocks).plant.nx == 6
    u, Delta = rng.normal(size=(12, 2)), rng.normal(size=(2, 2))

    received = u + scipy.signal.lfilter(numerator, denominator, u, axis=0) @ Delta.T
    received = np.vstack([np.zeros((2, 2)), received[:-2]]) * [1, 1.1]
    system = (physical.A, physical.Bu, physical.Cz, physical.Dzu, 1)
    expected = scipy.signal.dlsim(system, received)[1]

    x, past = np.zeros(plant.nx), [np.zeros(2)] * 2
    for k in range(len(u)):
        p = np.zeros(5)
        for _ in range(4):  # each pass settles one more link of the chain
            q = plant.Cq @ x + plant.Dqp @ p + plant.Dqu @ u[k]
            p = np.concatenate([blocks[0].bounds[1] * q[:1], past[k] - q[1:3], Delta @ q[3:]])
        past.append(q[1:3])
        close(plant.Cz @ x + plant.Dzp @ p + plant.Dzu @ u[k], expected[k], atol=1e-12)
        x = plant.A @ x + plant.Bp @ p + plant.Bu @ u[k]


def test_a_continuous_weight_is_sampled_like_scipy_does():
    weight = scipy.signal.lti([0.5, 1], [1, 10])
    plant, _ = rmpc.add_input_dynamics(rmpc.Plant(A=0, Bu=1, dt=0.1), weight, 0.5)
    sampled, z = weight.to_discrete(0.1, "bilinear"), np.exp(0.7j)
    response = plant.Cq @ np.linalg.solve(z * np.eye(2) - plant.A, plant.Bu) + plant.Dqu
    close(response.item(), np.polyval(sampled.num, z) / np.polyval(sampled.den, z))


def test_zero_order_hold_matches_scipy():
    rng = np.random.default_rng(1)
    A, B = rng.normal(size=(3, 3)), rng.normal(size=(3, 3))
    plant = rmpc.Plant(A=A, Bp=B[:, 0], Bw=B[:, 1], Bu=B[:, 2], Cq=[1, 2, 3])
    sampled = rmpc.zero_order_hold(plant, 0.3)
    Ad, Bd, *_ = scipy.signal.cont2discrete((A, B, np.eye(3), np.zeros((3, 3))), 0.3)
    close(np.hstack([sampled.A, sampled.Bp, sampled.Bw, sampled.Bu]), np.hstack([Ad, Bd]))
    assert (sampled.dt, sampled.discretised, sampled.Cq.tolist()) == (0.3, True, [[1, 2, 3]])


SCALAR = rmpc.Plant(A=1, Bu=1)
K = rmpc.Parameter("k", (0, 1), A=1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rmpc.Parameter("k", (0, 1), A=0), "multiplies nothing"),
        (lambda: rmpc.add_parameters(SCALAR, [K, K]), "Two parameters"),
        (lambda: rmpc.add_parameters(SCALAR, rmpc.Parameter("k", (0, 1), Bw=1)), "needs a Bw"),
        (lambda: rmpc.add_parameters(rmpc.Plant(A=1, Bp=1, Cq=1), K), "channels"),
        (lambda: rmpc.plant_from_vertices([SCALAR, rmpc.Plant(A=1)]), "Vertex 2 has nu = 0"),
        (lambda: rmpc.plant_from_vertices([]), "list of plants"),
        (lambda: rmpc.add_input_delay(rmpc.Plant(A=1), 1), "no input"),
        (lambda: rmpc.add_input_gain(SCALAR, (0, 1), inputs=["u1", "u1"]), "twice"),
        (lambda: rmpc.add_input_dynamics(SCALAR, ([1], [1, -1]), 0.5), "stable"),
        (lambda: rmpc.add_input_dynamics(SCALAR, ([1, 0], [1]), 0.5), "proper"),
        (lambda: rmpc.zero_order_hold(rmpc.Plant(A=1, dt=1), 1), "discrete time already"),
        (lambda: rmpc.zero_order_hold(SCALAR, 0), "positive"),
        (lambda: rmpc.zero_order_hold(SCALAR, 1e9), "check the units"),
    ],
)
def test_faults_are_named(call, message):
    with pytest.raises(rmpc.InputError, match=message):
        call()
