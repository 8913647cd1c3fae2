"""The FMU in closed loop under FMPy, beside the Python controller."""

import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest

import rmpc
from rmpc.codegen.library import find_compiler

fmpy = pytest.importorskip("fmpy")
pytestmark = pytest.mark.skipif(find_compiler() is None, reason="needs a C compiler")

DT = 0.5


class Block:
    """An instance of the FMU, with its variables by name."""

    def __init__(self, folder):
        model = fmpy.read_model_description(folder)
        self.at = {each.name: each.valueReference for each in model.modelVariables}
        self.fmu, self.time = fmpy.instantiate_fmu(folder, model, logger=lambda *_: None), 7.0
        self.fmu.setupExperiment(startTime=self.time)
        self.fmu.enterInitializationMode()
        self.fmu.exitInitializationMode()

    def set(self, x, reference, d):
        names = ["y[1]", "reference[1]", "d[1,1]", "d[2,1]", "d[3,1]"]
        self.fmu.setReal([self.at[name] for name in names], [x, reference, *d])

    def advance(self, length=DT):
        self.fmu.doStep(self.time, length)
        self.time += length

    @property
    def u(self):
        return self.fmu.getReal([self.at["u[1]"]])[0]


def close_the_loop(tank, block, tolerance):
    """Every order in which an importer may ask gives the input of this very sample."""
    python, x, levels = rmpc.design(rmpc.load(tank), effort="low").controller(), 19.5, []
    d = 0.1 * np.sin(np.arange(30.0))
    for k in range(24):
        expected = pytest.approx(python.step(x, 25, d[k : k + 3, None])[0], abs=tolerance)
        block.set(x + 0.01, 25, d[k : k + 3])
        block.u  # noqa: B018  (an importer that iterates over a loop asks more than once)
        block.set(x, 25, d[k : k + 3])
        if k % 2:
            assert block.u == expected
        for _ in range(parts := 1 + k % 3):
            block.advance(DT / parts)
            assert block.u == expected
        assert block.fmu.getBoolean([block.at["guaranteed"]])[0]
        levels.append(x := x + (block.u - 3) + 0.5 * d[k] + 0.05)
    assert 20.7 < max(levels) <= 21


@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-6), ("single", 2e-3)])
def test_the_fmu_is_valid_and_closes_the_loop(tank, write, precision, tolerance):
    from fmpy.validation import validate_fmu

    write(with_fmu=True, precision=precision)
    assert validate_fmu("out/rmpc.fmu") == []
    assert fmpy.read_model_description("out/rmpc.fmu").modelVariables[0].description == (
        '<level> & "more"'
    )
    block = Block(fmpy.extract("out/rmpc.fmu", Path("unpacked").absolute()))
    close_the_loop(tank, block, tolerance)

    kept, time = block.fmu.getFMUstate(), block.time
    block.set(20.7, 19, [0, 0, 0])
    block.advance()
    first, block.time = block.u, time
    block.fmu.setFMUstate(block.fmu.deSerializeFMUstate(block.fmu.serializeFMUstate(kept)))
    assert block.u != first
    block.set(20.7, 19, [0, 0, 0])
    assert block.u == first
    with pytest.raises(fmpy.fmi1.FMICallException):
        block.advance(2 * DT)


@pytest.mark.skipif(not shutil.which("cmake"), reason="needs CMake")
def test_an_importer_builds_the_sources_with_the_standard_s_headers(tank, write, monkeypatch):
    from fmpy.build import build_platform_binary

    with monkeypatch.context() as without:
        without.setenv("CC", "no-such-compiler")
        write(prefix="tank", with_fmu=True)
    with zipfile.ZipFile("out/tank.fmu") as archive:
        assert not any(name.startswith("binaries") for name in archive.namelist())
    folder = fmpy.extract("out/tank.fmu", Path("unpacked").absolute())
    build_platform_binary(folder, configuration="Debug")
    close_the_loop(tank, Block(folder), 1e-6)
