from pathlib import Path

import pytest

from rmpc.cli.codegen import codegen
from rmpc.cli.control import Work

# The error obeys e+ = 0.5 e + w.
TANK = """
[plant]
dt = 0.5
A = 1
Bu = 1
Bw = 1
Bd = 0.5
x_op = [20]
u_op = [3]
x_names = ["<level> & \\"more\\""]
[disturbance]
box = 0.05
[measured_disturbance]
box = 0.1
preview = 2
[constraints]
x_min = 19
x_max = 21
u_min = 2.6
u_max = 3.4
[controller]
K = -0.5
horizon = 4
tracked = [[1]]
[simulation]
x0 = 19.5
steps = 20
"""


@pytest.fixture
def tank(tmp_path, monkeypatch):
    """The problem's file, in the working folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CFLAGS", "-O0 -Wall -Wextra -Werror -pedantic -Wdouble-promotion")
    Path("tank.toml").write_text(TANK, encoding="utf-8")
    return Path("tank.toml")


@pytest.fixture
def write(tank):
    """Do what `rmpc codegen` does."""

    def call(folder="out", prefix="rmpc", **options):
        return codegen(tank, Path(folder), prefix, Work("low", 1, None), **options)

    return call
