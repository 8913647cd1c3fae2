import numpy as np
import pytest

import rmpc

BLOCKS = {
    "polytope": [rmpc.Polytope([[-1, -1], [1, -0.5], [0, 1]])],
    "constant polytope": [rmpc.Polytope([[-1, -1], [1, -0.5], [0, 1]], time_varying=False)],
    "interval": [rmpc.Interval((-0.5, 1), repeat=2)],
    "constant interval": [rmpc.Interval((-0.5, 1), time_varying=False)],
    "norm": [rmpc.NormBounded(1, (1, 2))],
    "dynamic": [rmpc.Dynamic(1, 0.7)],
    "full dynamic": [rmpc.Dynamic(1, 0.7, (2, 1))],
    "delay": [rmpc.Delay(2)],
    "constant delay": [rmpc.Delay(2, time_varying=False)],
    "sector": [rmpc.Sector((-0.2, 1))],
    "slope": [rmpc.Sector((0, 1), slope=(0, 1))],
    "mixed": [rmpc.Interval((-1, 1), time_varying=False), rmpc.Delay(1), rmpc.Sector((0, 1))],
    "many": [rmpc.Interval((-0.4, 0.4))] * 5,
}


@pytest.fixture(params=BLOCKS)
def blocks(request):
    """Each class of uncertainty in turn."""
    return BLOCKS[request.param]


@pytest.fixture(scope="session")
def plant_for():
    """A robustly stable plant with every feed-through, and the channels that the blocks take."""

    def build(blocks, seed=0, states=2):
        rng = np.random.default_rng(seed)
        p, q = (sum(block._size[side] for block in blocks) for side in (0, 1))
        A = rng.normal(size=(states, states))
        shapes = {"Bp": (states, p), "Bw": (states, 2), "Cq": (q, states), "Cz": (2, states)}
        shapes |= {"Dqp": (q, p), "Dqw": (q, 2), "Dzp": (2, p), "Dzw": (2, 2)}
        parts = {key: rng.normal(size=shape) for key, shape in shapes.items()}
        for key, norm in {"Bp": 0.3, "Cq": 0.3, "Dqp": 0.05}.items():
            parts[key] *= norm / (np.linalg.norm(parts[key], 2) if p else 1)
        return rmpc.Plant(0.6 * A / np.linalg.norm(A, 2), **parts)

    return build
