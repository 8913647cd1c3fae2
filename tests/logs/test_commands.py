"""The commands identify and validate, on the example logs."""

import json
import shutil
from html.parser import HTMLParser
from pathlib import Path

import pytest

from rmpc.cli.main import main

LOGS = Path(__file__).parents[2] / "examples" / "logs"
COLUMNS = ["--inputs", "power", "--outputs", "oven"]


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(LOGS, tmp_path, dirs_exist_ok=True)

    def command(*words):
        status = main([*words, "--json"])
        return status, json.loads(capsys.readouterr().out)

    return command


def test_from_a_log_to_a_controller_and_a_verdict(command):
    status, found = command("identify", "oven.csv", *COLUMNS, "-o", "oven.toml")
    assert (status, found["order"], found["files"]) == (0, 2, ["oven.toml", "oven.html"])
    assert found["fit"]["oven"] > 95
    for file in found["files"]:
        assert "A log proves no bound" in Path(file).read_text(encoding="utf-8")
    assert command("simulate", "oven.toml", "--runs", "2", "--effort", "low")[0] == 0

    status, checked = command("validate", "oven.toml", "oven_next_day.csv")
    assert (status, checked["verdict"]) == (0, "consistent")
    lines = Path("oven_next_day.csv").read_text(encoding="utf-8").split("\n")
    lines[299] = lines[299].rpartition(",")[0] + ",20.0"
    Path("door_open.csv").write_text("\n".join(lines), encoding="utf-8")
    status, checked = command("validate", "oven.toml", "oven.csv", "door_open.csv")
    where = [checked[key] for key in ("verdict", "log", "line", "signal")]
    assert (status, where) == (1, ["refuted", "door_open.csv", 300, "oven"])


def test_nothing_of_the_users_is_overwritten(command):
    Path("mine.toml").write_text("[plant]\nA = 1")
    for output, said in (("mine.toml", "--force"), ("oven.csv", "is an input")):
        before = Path(output).read_bytes()
        status, found = command("identify", "oven.csv", *COLUMNS, "-o", output)
        assert (status, said in found["error"]) == (2, True)
        assert Path(output).read_bytes() == before


def test_names_stay_text(command):
    name = '<script>$x^$ "a" \\ #'
    quoted = '"' + name.replace('"', '""') + '"'
    text = Path("oven.csv").read_text(encoding="utf-8").replace("oven (°C)", quoted)
    Path("odd.csv").write_text(text, encoding="utf-8")
    status, found = command(
        "identify", "odd.csv", "--inputs", "2", "--outputs", "3", "-o", "o.toml"
    )
    assert (status, list(found["bound"])) == (0, [name])
    assert command("validate", "o.toml", "odd.csv")[0] == 0
    tags = []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, _: tags.append(tag)
    parser.feed(Path("o.html").read_text(encoding="utf-8"))
    assert ("svg" in tags, "script" in tags) == (True, False)
