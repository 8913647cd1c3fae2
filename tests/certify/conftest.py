"""Small genuine records, and tools that forge them."""

from dataclasses import fields, is_dataclass, replace
from functools import cache

import numpy as np
import pytest

import rmpc
from rmpc.analysis.iqc.selection import Settings
from rmpc.analysis.loop import open_loop
from rmpc.analysis.task import Task, solve
from rmpc.certify.records.design import Certificate, Claim, DesignRecord
from rmpc.model.uncertainty import center_gain
from rmpc.tightening.nominal import Nominal
from rmpc.tightening.tube import Work, constant_tube, draft_tube

GAIN_IQC = np.array([[[0.09, 0.0], [0.0, -1.0]]])
CLASSES = {
    "polytope": (rmpc.Polytope([[-0.3, -0.2], [0.3, 0.0], [0.0, 0.3]]), 0),
    "constant polytope": (rmpc.Polytope([[-0.3, -0.2], [0.3, 0.0], [0.0, 0.3]], False), 1),
    "interval": (rmpc.Interval((-0.2, 0.3), repeat=2), 0),
    "constant interval": (rmpc.Interval((-0.2, 0.3), time_varying=False), 2),
    "sector": (rmpc.Sector((0.0, 0.3), repeat=2), 0),
    "slope": (rmpc.Sector((0.0, 0.3), slope=(0.0, 0.3)), 2),
    "norm": (rmpc.NormBounded(0.3, (1, 2)), 0),
    "dynamic": (rmpc.Dynamic(0.3, 0.6, (2, 1)), 1),
    "delay": (rmpc.Delay(2), 0),
    "constant delay": (rmpc.Delay(2, time_varying=False), 1),
    "custom": (rmpc.CustomIQC(multipliers=GAIN_IQC, pointwise=True, linear=True), 0),
    "filtered custom": (
        rmpc.CustomIQC(  # |p| ≤ 0.3 |q|, one step late, with the last step as the terminal cost
            multipliers=0.5 * GAIN_IQC,
            A=np.zeros((2, 2)), B=np.eye(2), C=np.eye(2), terminal_costs=GAIN_IQC,
            conditions=(np.ones((1, 1, 1)),), min_rho=0.5,
        ),
        0,
    ),
}  # fmt: skip


@cache
def _certificate(name, kind="peak"):
    block, order = CLASSES[name]
    outputs, inputs = block._size
    plant = rmpc.Plant(
        [[0.5, 0.2], [-0.2, 0.4]],
        Bp=np.array([[0.4, 0.1], [0.1, -0.3]])[:, :outputs],
        Bw=[[1.0, 0.0], [0.3, 0.5]],
        Cq=np.array([[0.6, 0.1], [0.2, 0.5]])[:inputs],
        Dqp=np.full((inputs, outputs), 0.1),
        Dqw=np.full((inputs, 2), 0.1),
        Cz=[[1.0, -0.5]],
        Dzp=np.full((1, outputs), 0.2),
        Dzw=[[0.1, 0.0]],
    )
    region = rmpc.Box([1.0, 0.5], [0.1, 0.0])
    task = Task.whole(kind, open_loop(plant, (block,), region))
    found = solve(task, Settings(2, order, 0.2, superposed=kind == "impulse"), 0.6)
    claim = Claim(Q=found.Q) if kind == "reach" else Claim(found.value)
    return Certificate(claim, plant, (block,), region, found.chain)


@pytest.fixture(scope="session")
def certificate():
    """certificate(name of a class, kind of chain)."""
    return _certificate


@pytest.fixture(params=CLASSES)
def class_name(request):
    return request.param


def _forge(item, path, change):
    if not path:
        return change(item) if callable(change) else change
    key, _, rest = path.partition(".")
    if isinstance(item, tuple):
        return tuple(
            _forge(each, rest, change) if key == "*" or i == int(key) % len(item) else each
            for i, each in enumerate(item)
        )
    if isinstance(item, dict):
        return item | {key: _forge(item[key], rest, change)}
    return replace(item, **{key: _forge(getattr(item, key), rest, change)})


@pytest.fixture(scope="session")
def forge():
    """forge(record, "a.0.b", new value or function of the old one); * stands for every index."""
    return _forge


def _paths(item, path=""):
    if is_dataclass(item) and type(item).__module__.startswith("rmpc.certify"):
        children = {field.name: getattr(item, field.name) for field in fields(item)}
    elif isinstance(item, dict):
        children = item
    else:
        children = {"0": item[0]} if type(item) is tuple and item else {}
    for key, child in children.items():
        yield path + key
        yield from _paths(child, f"{path}{key}.")


def _reshaped(change):
    return lambda old: change(old) if isinstance(old, np.ndarray) and old.ndim else -3


DAMAGE = (
    None, "text", np.nan, -1, 10**400, 1e308, (), (10**6,), np.zeros((0, 3)),
    _reshaped(lambda a: a * np.nan), _reshaped(lambda a: a[:-1]), _reshaped(lambda a: a[None]),
    _reshaped(lambda a: a[..., :-1]), _reshaped(lambda a: np.full(a.shape, 1e308)),
    _reshaped(lambda a: np.full(a.shape, 5e-324)), _reshaped(np.zeros_like),
)  # fmt: skip


@pytest.fixture(scope="session")
def damaged():
    """damaged(record) yields it with each field in turn replaced by each kind of nonsense."""

    def variants(record):
        return (_forge(record, path, junk) for path in _paths(record) for junk in DAMAGE)

    return variants


def _problem(name):
    plant = rmpc.Plant(
        [[0.9, 0.3], [0.0, 0.7]],
        Bp=[[0.1], [0.2]], Bw=[[1.0], [0.4]], Bu=[[0.2], [1.0]],
        Cq=[[0.5, 0.2]], Dqp=0.2, Dqw=0.3, Dqu=0.2,
        Cz=[[1.0, 1.0]], Dzp=0.3, Dzw=0.2, Dzu=0.1,
    )  # fmt: skip
    limits = rmpc.Constraints(x_max=[5, None], z_min=[-6], Hx=[[1, -1]], Hu=[[0.5]], h=[7])
    base = rmpc.Problem(
        plant, rmpc.Interval((-0.1, 0.5)), rmpc.Box(0.1, [0.02]), limits, K=[[-0.7, -0.6]]
    )
    seen = rmpc.Measurement(
        [[1, 0]], noise=rmpc.Box(0.01), initial_error=rmpc.Ellipsoid([400, 900]), L=[[0.8], [0.3]]
    )
    own = rmpc.LinearController(A=0.3, B=1, C=-0.1, D=-0.3)
    certain = rmpc.Plant(plant.A, Bw=plant.Bw, Bu=plant.Bu, Cz=plant.Cz)
    changes = {
        "linear": {},
        "conic": {"tube": "conic", "uncertainty": rmpc.Dynamic(0.3, 0.5)},
        "constant": {"tube": "constant", "q_max": [2.0]},
        "ellipsoid": {"tube": "constant", "q_max": [2.0], "constant_bound": "ellipsoid"},
        "observer": {"measurement": seen, "terminal_steps": 4},
        "feedback": {"measurement": replace(seen, L=None), "feedback": own, "K": None},
        "certain": {"plant": certain, "uncertainty": (), "measurement": seen},
        "undisturbed": {
            "plant": replace(plant, Bw=None, Dqw=None, Dzw=None, w_names=None),
            "disturbance": None,
        },
        "additive": {"plant": certain, "uncertainty": ()},
    }
    return replace(base, **changes[name])


@cache
def _design(name):
    problem = _problem(name)
    K = problem.feedback.D if problem.feedback else problem.K
    L = problem.measurement.L if problem.measurement else None
    tube, bounding = draft_tube(Nominal(problem, center_gain(problem.uncertainty)), K, L, Work(0))
    if problem.tube == "constant":
        tube = constant_tube(tube, bounding, problem.q_max, problem.constant_bound == "ellipsoid")
    return DesignRecord(problem, (tube,))


@pytest.fixture(scope="session")
def record():
    """record(name of a variant) is a genuine design with one tube."""
    return _design
