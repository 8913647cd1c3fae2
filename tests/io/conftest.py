import pytest

import rmpc
from rmpc.io.codec import encode


@pytest.fixture
def load_text(tmp_path):
    """Load a problem from text or bytes, saved in `tmp_path`."""

    def load(content, name="problem.toml"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return rmpc.load(tmp_path / name)

    return load


@pytest.fixture
def plain():
    """Turn a problem into lists and tables, which compare by value."""
    return lambda problem: encode(problem, rmpc.Problem)
