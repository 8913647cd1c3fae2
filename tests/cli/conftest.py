import json
from typing import NamedTuple

import pytest

from rmpc.cli.main import main

# x+ = (0.5 + δ) x + w with |δ| ≤ 0.25: the peak is 1 / (1 − 0.75) = 4.
SCALAR = """
[plant]
A = 0.5
Bw = 1
Cz = 1
Bp = 1
Cq = 1
[[uncertainty]]
kind = "interval"
bounds = [-0.25, 0.25]
"""

# The error obeys e+ = 0.5 e + w: the margins are 0.2 on x and 0.1 on u.
TANK = """
[plant]
A = 1
Bu = 1
Bw = 1
x_names = ["[red]<b>$x_1"]
u_names = ["θ"]
[disturbance]
box = 0.1
[constraints]
x_min = -1
x_max = 1
u_min = -0.4
u_max = 0.4
[controller]
K = -0.5
horizon = 4
[simulation]
x0 = 0.9
steps = 8
"""


class Result(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def data(self):
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """The working folder, which holds scalar.toml and tank.toml."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("RMPC_TRACEBACK", raising=False)
    (tmp_path / "scalar.toml").write_text(SCALAR, encoding="utf-8")
    (tmp_path / "tank.toml").write_text(TANK, encoding="utf-8")
    return tmp_path


@pytest.fixture
def edit(folder):
    def replace(name, old, new):
        text = (folder / name).read_text(encoding="utf-8")
        assert old in text
        (folder / name).write_text(text.replace(old, new), encoding="utf-8")

    return replace


@pytest.fixture
def cli(capfd):
    def call(line, *more):
        result = Result(main([*line.split(), *map(str, more)]), *capfd.readouterr())
        assert "Traceback" not in result.err
        return result

    return call
