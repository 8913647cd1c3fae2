"""The generated files in a user's build, and the cache of Python's own."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest

import rmpc
from rmpc.codegen import library

pytestmark = pytest.mark.skipif(library.find_compiler() is None, reason="needs a C compiler")


def complaint(*arguments):
    command = [*library.find_compiler(), "-fsyntax-only", *arguments]
    done = subprocess.run(command, capture_output=True, text=True)
    return done.stderr if done.returncode else ""


@pytest.mark.skipif(not shutil.which("cmake"), reason="needs CMake")
def test_cmake_builds_and_tests_each_controller_of_a_folder(write):
    write(prefix="left")
    write(prefix="right", precision="single")
    for command in ("cmake -S out -B build", "cmake --build build"):
        subprocess.run(command.split(), check=True, capture_output=True)
    tested = subprocess.run("ctest", cwd="build", capture_output=True, text=True)
    assert (tested.returncode, tested.stdout.count("Passed")) == (0, 2)


def test_the_user_s_own_cmake_lists_is_left_alone(write):
    Path("CMakeLists.txt").write_text("project(mine)")
    assert "CMakeLists.txt" not in write(".").data["files"]
    assert Path("CMakeLists.txt").read_text() == "project(mine)"


@pytest.mark.parametrize("other", ["design", "precision"])
def test_another_header_stops_the_compilation(tank, write, other):
    write("a")
    assert not complaint("a/rmpc.c", "a/rmpc_selftest.c")
    if other == "design":
        tank.write_text(tank.read_text().replace("x_max = 21", "x_max = 22"))
    write("b", precision="single" if other == "precision" else "double")
    shutil.copy("b/rmpc.h", "a")
    assert "generated with other code" in complaint("a/rmpc.c")
    assert "generated with other code" in complaint("a/rmpc_selftest.c")


def test_short_constants_stop_the_compilation_only_in_double(write):
    flag = "-fsingle-precision-constant"
    Path("probe.c").write_text("char ignored[sizeof(0.1) == sizeof(float) ? 1 : -1];")
    if complaint(flag, "probe.c"):
        pytest.skip("this compiler lacks the flag")
    write("a")
    write("b", precision="single")
    assert "single_precision_constant" in complaint(flag, "a/rmpc.c")
    assert not complaint(flag, "b/rmpc.c")


@pytest.mark.parametrize("prefix", ["string", "Time", "stdint", "unistd", "features"])
def test_a_prefix_may_hide_no_standard_header(write, prefix):
    with pytest.raises(rmpc.InputError, match="standard header"):
        write(prefix=prefix)


@pytest.mark.parametrize("kept", [0, 0.5])
def test_a_damaged_library_is_built_again(tank, tmp_path, monkeypatch, kept):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(library, "_loaded", {})
    design = rmpc.design(rmpc.load(tank), effort="low")
    u = design.controller("c").step(19.5, d=0)
    (built,) = tmp_path.glob("rmpc-compiled-*/*.so")
    whole = built.read_bytes()
    built.unlink()  # this process has the file mapped
    built.write_bytes(whole[: int(kept * len(whole))])
    monkeypatch.setattr(library, "_loaded", {})
    assert design.controller("c").step(19.5, d=0) == u
    assert len(whole) in [path.stat().st_size for path in built.parent.glob("*.so")]
