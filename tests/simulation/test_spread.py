"""Designs and campaigns give the serial result on processes and on a Dask cluster."""

import json
import os
import threading
from dataclasses import replace
from types import SimpleNamespace

import pytest
from distributed import LocalCluster

import rmpc
from rmpc.cli.main import main


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    anywhere = "127.0.0.1:0"
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", memory_limit=None,
        dashboard_address=anywhere, worker_dashboard_address=anywhere,
        scheduler_kwargs={"dashboard": False},
        local_directory=str(tmp_path_factory.mktemp("dask")),
    ) as cluster:  # fmt: skip
        yield cluster


@pytest.fixture(params=["jobs", "scheduler"])
def where(request):
    if request.param == "jobs":
        return {"jobs": 2}
    return {"scheduler": request.getfixturevalue("cluster").scheduler_address}


@pytest.fixture(scope="module")
def design(examples):
    problem = replace(rmpc.load(examples / "tracking.toml"), steps=30)
    return rmpc.design(problem, effort="low")


def facts(campaign):
    runs = [(run.index, run.x.tobytes(), run.u.tobytes()) for run in campaign.kept]
    return campaign.runs, campaign.outcomes, campaign.mean_cost, campaign.approaches, runs


def test_a_design_is_the_serial_one_to_the_last_bit(design, where, tmp_path):
    design.save(tmp_path / "serial.json")
    rmpc.design(design.problem, effort="low", **where).save(tmp_path / "spread.json")
    assert (tmp_path / "spread.json").read_bytes() == (tmp_path / "serial.json").read_bytes()


def test_a_campaign_is_the_serial_one_also_when_a_worker_is_lost(design, where, tmp_path):
    here, lost = os.getpid(), tmp_path / "lost"

    def mortal():
        """The design's controller. The first worker to begin a third run with one dies."""
        controller, runs = design.controller(), []

        def reset():
            runs.append(controller.reset())
            if len(runs) == 3 and os.getpid() != here and not lost.exists():
                lost.touch()
                os._exit(1)

        class Mortal:
            status = property(lambda _: controller.status)

        found = Mortal()
        found.step, found.reset = controller.step, reset
        return found

    serial = facts(rmpc.simulate(design, runs=15, seed=5))
    assert facts(rmpc.simulate(design, runs=15, seed=5, **where)) == serial
    assert facts(rmpc.simulate(design, runs=15, seed=5, controller=mortal, **where)) == serial
    assert lost.exists()


def test_the_command_line_works_on_the_cluster(cluster, examples, capfd):
    def simulate(*more):
        file = str(examples / "double_integrator.toml")
        assert main(["simulate", file, "--runs", "9", "--effort", "low", "--json", *more]) == 0
        return json.loads(capfd.readouterr().out) | {"step_seconds": None}

    before = cluster.scheduler.n_tasks
    assert simulate("--scheduler", cluster.scheduler_address) == simulate()
    assert cluster.scheduler.n_tasks > before


def test_a_controller_that_cannot_travel_is_named(design):
    rooted = SimpleNamespace(step=lambda x, reference: 0, lock=threading.Lock())
    with pytest.raises(rmpc.InputError, match="cannot be sent to workers"):
        rmpc.simulate(design, controller=rooted, runs=2, jobs=2)
