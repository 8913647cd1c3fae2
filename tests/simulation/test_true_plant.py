import csv
from dataclasses import replace

import numpy as np
import pytest

import rmpc

IDLE = rmpc.LinearController(D=0)


def scalar(block=None, **matrices):
    plant = rmpc.Plant(A=0.5, Bu=1, Bw=1, Cz=1, **matrices)
    return rmpc.Problem(plant, block, rmpc.Box(1), rmpc.Constraints(x_max=2), x0=0, steps=12)


def one_run(problem, controller=IDLE, **options):
    return rmpc.simulate(problem, controller=controller, runs=1, **options).first


def test_a_geometric_series_with_its_slack_and_cost():
    run = one_run(scalar(), rmpc.LinearController(D=0.25), disturbance=1)
    x = 4 * (1 - 0.75 ** np.arange(13))
    assert run.x[:, 0] == pytest.approx(x)
    assert run.slack[:, 0] == pytest.approx(2 - x)
    assert run.violations == (x > 2).sum() == 10
    assert run.cost == pytest.approx((1 + 0.25**2) * x[:-1] @ x[:-1])


@pytest.mark.parametrize("seed", range(3))
def test_every_feed_through_is_honoured(seed):
    rng = np.random.default_rng(seed)
    sizes = {"x": 3, "p": 2, "q": 3, "w": 2, "u": 2, "z": 2}
    shapes = {"A": "xx"} | {f"B{c}": f"x{c}" for c in "pwu"} | {f"C{r}": f"{r}x" for r in "qz"}
    shapes |= {f"D{r}{c}": r + c for r in "qz" for c in "pwu"}
    G = rmpc.Plant(
        **{k: 0.3 * rng.normal(size=(sizes[r], sizes[c])) for k, (r, c) in shapes.items()}
    )
    K, w, deltas = (0.3 * rng.normal(size=shape) for shape in ((2, 3), (9, 2), (9, 2, 3)))
    problem = rmpc.Problem(G, rmpc.NormBounded(1, shape=(2, 3)), x0=[1, 2, 3], steps=9)
    delta = rmpc.Realisation.sequence(deltas)
    run = one_run(problem, rmpc.LinearController(D=K), disturbance=w, delta=delta)
    x = problem.x0
    for k in range(9):
        u = K @ x
        q = np.linalg.solve(np.eye(3) - G.Dqp @ deltas[k], G.Cq @ x + G.Dqw @ w[k] + G.Dqu @ u)
        p = deltas[k] @ q
        assert run.q[k] == pytest.approx(q)
        assert run.z[k] == pytest.approx(G.Cz @ x + G.Dzp @ p + G.Dzw @ w[k] + G.Dzu @ u)
        x = G.A @ x + G.Bp @ p + G.Bw @ w[k] + G.Bu @ u
    assert run.x[-1] == pytest.approx(x)


def test_a_nonlinear_loop_through_dqp_is_solved():
    problem = scalar(rmpc.Sector([0, 1]), Bp=-0.3, Cq=1, Dqp=0.9)
    run = one_run(problem, delta=np.tanh, disturbance=0.5)
    assert run.p[-1] > 0.5
    assert run.p == pytest.approx(np.tanh(run.x[:-1] + 0.9 * run.p), abs=1e-12)


def test_a_delay_starts_at_rest_in_every_run():
    problem = scalar(rmpc.Delay(2), Bp=1, Dqu=1)
    campaign = rmpc.simulate(
        problem, controller=rmpc.LinearController(D=-0.2), runs=3, x0=1, disturbance=0,
        delta=rmpc.Realisation.delay(2),
    )  # fmt: skip
    x = [0, 0, 1]
    for _ in range(12):
        x.append(0.5 * x[-1] - 0.2 * x[-3])
    assert campaign.first.x[:, 0] == pytest.approx(x[2:])
    assert campaign.mean_cost == pytest.approx(campaign.first.cost)


def test_the_least_excess_is_a_violation_and_the_limit_itself_is_none():
    assert one_run(scalar(), x0=2, disturbance=1).violations == 0
    assert one_run(scalar(), x0=np.nextafter(2, 3), disturbance=0).violations == 1


def test_a_witness_replays_to_its_peak():
    plant = rmpc.Plant(A=0.5, Bw=1, Cz=1, Bp=1, Cq=1, Dqp=0.4)
    witness = rmpc.Witness(0.0, np.ones((9, 1)), rmpc.Realisation.constant(0.25))
    pole = 0.5 + 0.25 / (1 - 0.4 * 0.25)
    assert rmpc.replay(plant, witness).peak == pytest.approx((1 - pole**8) / (1 - pole))
    with pytest.raises(rmpc.InputError, match=r"witness\.w"):
        rmpc.replay(plant, replace(witness, w=np.ones((9, 2))))


def test_csv_holds_the_run_exactly_and_no_formula(tmp_path):
    run = one_run(scalar(x_names=['=θ,"a"'], dt=0.5))
    run.to_csv(tmp_path / "run.csv")
    with (tmp_path / "run.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [float(row['\'=θ,"a"']) for row in rows] == run.x[:, 0].tolist()
    assert [row["w1"] for row in rows] == [*map(repr, run.w[:, 0].tolist()), ""]
    assert (rows[-1]["time"], rows[0]["outcome"]) == ("6.0", "applied")
    with pytest.raises(rmpc.InputError, match="cannot be written"):
        run.to_csv(tmp_path / "absent" / "run.csv")


def test_a_failed_csv_keeps_the_earlier_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (file := tmp_path / "run.csv").write_text("earlier")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(rmpc.InputError, match="No space"):
        one_run(scalar()).to_csv(file)
    assert file.read_text() == "earlier"
