"""The choice of a solver, and good manners: one thread, signs of life, and Ctrl-C."""

import json
import signal

import cvxpy
import pytest
import threadpoolctl

import rmpc
from rmpc.analysis.iqc.selection import Settings
from rmpc.analysis.loop import open_loop
from rmpc.analysis.task import Task, solve
from rmpc.cli.main import main
from rmpc.support.sdp_solver import chosen_sdp_solver, using_sdp_solver
from rmpc.support.workers import spread

PLANT, DELTA = rmpc.Plant(A=0.5, Bp=1, Bw=1, Bu=1, Cq=1, Cz=1), rmpc.Interval((-0.3, 0.3))
QUICK = {"effort": "low", "lookback": 0, "rho": 0.8}


@pytest.fixture
def solvers_used(monkeypatch):
    used, unpack = [], cvxpy.Problem.unpack_results

    def watched(self, solution, chain, inverse):
        used.append(chain.solver.name())
        unpack(self, solution, chain, inverse)

    monkeypatch.setattr(cvxpy.Problem, "unpack_results", watched)
    return used


def test_another_solver_gives_the_exact_gain_and_reach(solvers_used):
    assert 5 <= rmpc.peak_gain(PLANT, DELTA, sdp_solver="scs", **QUICK).upper <= 5.01
    Q = rmpc.reachable_set(PLANT, DELTA, sdp_solver="SCS", **QUICK).Q
    assert 0.0398 <= Q.item() <= 1 / 25
    assert set(solvers_used) == {"SCS"}
    assert chosen_sdp_solver() is None


@pytest.mark.parametrize("name", cvxpy.installed_solvers())
def test_each_installed_solver_gives_the_gain_or_is_refused_at_once(name):
    if name in ("SCIPY", "HIGHS", "OSQP", "DAQP", "GLPK", "GLPK_MI", "ECOS", "ECOS_BB"):
        with pytest.raises(rmpc.InputError, match="cannot solve semidefinite"):
            rmpc.peak_gain(PLANT, DELTA, sdp_solver=name)
        return
    assert 5 <= rmpc.peak_gain(PLANT, DELTA, sdp_solver=name, **QUICK).upper <= 5.01
    problem = rmpc.Problem(PLANT, DELTA, K=0, tube="conic")
    assert rmpc.verify(rmpc.design(problem, effort="low", sdp_solver=name))


def test_the_flag_chooses_the_solver(solvers_used, tmp_path, capsys):
    file = str(tmp_path / "example.toml")
    main(["example", "paper_example1_varying", "-o", file])
    capsys.readouterr()
    assert main(["gain", file, "--sdp-solver", "SCS", "--effort", "low", "--json"]) == 0
    assert 65.66 <= json.loads(capsys.readouterr().out)["upper"] <= 66.93
    assert set(solvers_used) == {"SCS"}


@pytest.mark.parametrize(("name", "cause"), [("OSQP", "cannot solve"), ("nil", "not installed")])
def test_an_unusable_solver_is_refused_with_the_usable_ones(name, cause):
    with pytest.raises(rmpc.InputError, match=f"{cause}.*CLARABEL.*SCS"):
        rmpc.design(rmpc.Problem(PLANT, DELTA), sdp_solver=name)


def test_workers_use_the_chosen_solver():
    with using_sdp_solver("SCS"):
        assert list(spread(lambda _: chosen_sdp_solver(), [0], jobs=2)) == ["SCS"]


@pytest.mark.parametrize("analyse", [rmpc.peak_gain, rmpc.reachable_set])
def test_an_analysis_uses_one_thread_and_gives_the_others_back(analyse):
    def counts():
        return {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}

    during = set()
    with threadpoolctl.threadpool_limits(2), rmpc.progress(lambda *_: during.update(counts())):
        before = counts()
        analyse(PLANT, DELTA, **QUICK)
        assert (during, counts()) == ({1}, before)


def test_ctrl_c_ends_a_solve_at_the_next_iteration():
    task, iterations = Task.whole("peak", open_loop(PLANT, (DELTA,), rmpc.Ball(1))), []

    def press(*_):
        iterations.append(None)
        if len(iterations) == 2:
            signal.raise_signal(signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with rmpc.progress(press), pytest.raises(KeyboardInterrupt):
            solve(task, Settings(2), 0.8)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert len(iterations) == 2
