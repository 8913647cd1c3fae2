import subprocess

import pytest

import rmpc
from rmpc.codegen.library import find_compiler

needs_compiler = pytest.mark.skipif(find_compiler() is None, reason="needs a C compiler")

CALLER = r"""
#include <math.h>
#include <stdio.h>
#include "out/tank.h"

int main(void)
{
    static tank_state s;
    double high = 2, lost = NAN, x = 0.9, last = 0.25, u;
    tank_reset(&s, NULL, &last);
    printf("%d ", tank_step(&s, &high, NULL, NULL, &u));
    printf("%g %d ", u, tank_step(&s, &lost, NULL, NULL, &high));
    printf("%d ", tank_step(&s, &x, &lost, NULL, &u));
    printf("%.6f %d %d ", u, s.status.guaranteed, (int)tank_state_size());
    printf("%d\n%s", tank_step(&s, NULL, NULL, NULL, &u), tank_limit_names[0]);
    return 0;
}
"""


def built(*sources):
    flags = "-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic"
    subprocess.run([*find_compiler(), *flags, *sources, "-o", "program", "-lm"], check=True)
    return subprocess.run("./program", capture_output=True, encoding="utf-8")


@needs_compiler
def test_a_program_calls_the_controller_under_its_prefix(cli, edit, folder):
    name = r'*/ θ "%s\ ??/ rmpc_step /* @tables */'
    edit("tank.toml", '"[red]<b>$x_1"', f"'{name}'")
    told = cli("codegen tank.toml -o out --prefix tank --json").data
    (folder / "caller.c").write_text(CALLER, encoding="ascii")
    (u,) = rmpc.design(rmpc.load("tank.toml")).controller().step(0.9)
    printed = built("caller.c", "out/tank.c").stdout
    assert printed == f"-1 0.25 -2 0 {u:.6f} 1 {told['ram_bytes']} 3\n{name}.min"


@needs_compiler
def test_the_self_test_passes_and_notices_a_changed_table(cli, folder):
    assert "kB of flash" in cli("codegen tank.toml -o .").out
    assert built("rmpc.c", "rmpc_selftest.c").returncode == 0
    code = (folder / "rmpc.c").read_text()
    (folder / "rmpc.c").write_text(code.replace("u_op[1] = {0.0}", "u_op[1] = {1e-4}"))
    failed = built("rmpc.c", "rmpc_selftest.c")
    assert (failed.returncode, "differs" in failed.stdout) == (1, True)


def test_the_files_name_their_design_and_need_no_compiler(cli, edit, folder, monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    cli("design tank.toml -o design.json")
    first, saved = (
        cli(f"codegen {each} -o {each[0]} --json").data for each in ("tank.toml", "design.json")
    )
    assert (folder / "t/rmpc.c").read_text() == (folder / "d/rmpc.c").read_text()
    assert saved["design_hash"] in (folder / "t/rmpc.h").read_text()
    edit("tank.toml", "horizon = 4", "horizon = 5")
    assert cli("codegen tank.toml -o t --json").data["design_hash"] != first["design_hash"]
    assert "needs a C compiler" in cli("simulate design.json --solver c --json").data["error"]
    with pytest.raises(rmpc.InputError, match="needs a C compiler"):
        rmpc.load_design("design.json").controller("c")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("-o out --prefix 2x", "C identifier"),
        ("-o out --prefix ../up", "C identifier"),
        ("-o out --prefix model", "model_step"),
        ("-o out --prefix math", "math.h"),
        ("-o scalar.toml", "not a folder"),
    ],
)
def test_a_refusal_names_its_cause_and_writes_nothing(cli, folder, options, words):
    result = cli(f"codegen tank.toml {options} --json")
    assert (result.status, words in result.data["error"]) == (2, True)
    assert not (folder / "out").exists()


@pytest.mark.parametrize("line", ["codegen tank.toml -o out", "simulate tank.toml --solver c"])
def test_the_conic_tube_is_refused_by_name(cli, edit, line):
    edit("tank.toml", "horizon = 4", 'horizon = 4\ntube = "conic"')
    assert "conic tube" in cli(f"{line} --json").data["error"]
