from dataclasses import replace
from pathlib import Path

import pytest
from threadpoolctl import threadpool_limits

import rmpc

_EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture(scope="session", autouse=True)
def _one_blas_thread():
    import scipy.linalg  # noqa: F401  (loaded first, so that its BLAS is limited too)

    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def examples():
    """The folder of the example problems."""
    return _EXAMPLES


@pytest.fixture(scope="session")
def designed():
    """Design an example, with some fields of its problem changed; each only once."""
    known = {}

    def design(name, **changes):
        key = (name, repr(sorted(changes.items())))
        if key not in known:
            known[key] = rmpc.design(replace(rmpc.load(_EXAMPLES / f"{name}.toml"), **changes))
        return known[key]

    return design
