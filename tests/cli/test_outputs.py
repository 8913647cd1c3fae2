import pytest

import rmpc
from rmpc.io.examples import example_text, list_examples


@pytest.fixture
def no_work(monkeypatch):
    for target in ("rmpc.cli.bounds.peak_gain", "rmpc.cli.control.Work.design"):
        monkeypatch.setattr(target, lambda *_, **__: pytest.fail("The work began."))


@pytest.mark.usefixtures("no_work")
@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("gain scalar.toml -o scalar.toml", "is an input"),
        ("gain scalar.toml --witness ./sub/../scalar.toml", "is an input"),
        ("gain scalar.toml -o linked.json", "is an input"),
        ("gain scalar.toml -o a.json --witness a.json", "two outputs"),
        ("gain scalar.toml -o absent/a.json", "does not exist"),
        ("gain scalar.toml -o tank.toml/a.json", "cannot be written"),
        ("gain scalar.toml -o sub", "is a folder"),
        ("gain scalar.toml --plot a.bmp", ".png"),
        ("design tank.toml -o tank.toml", "is an input"),
        ("simulate tank.toml --csv A.csv", "is an input"),
        ("run tank.toml -o tank.toml", "not a folder"),
        ("run tank.toml -o scalar.toml/out", "cannot be written"),
        ("run tank.toml -o sub", "is a folder"),
    ],
)
def test_a_bad_output_is_refused_before_the_work(cli, folder, edit, line, cause):
    (folder / "sub" / "report.html").mkdir(parents=True)
    (folder / "linked.json").hardlink_to(folder / "scalar.toml")
    (folder / "A.csv").write_text("1\n")
    edit("tank.toml", "A = 1", 'A = "A.csv"')
    before = {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
    result = cli(line)
    assert result.status == 2
    assert cause in result.err
    assert before == {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.usefixtures("no_work")
@pytest.mark.parametrize(
    "named", ["A.csv:B2:B2", "A.xlsx", "sub/../A.xlsx:A1:A1", "A\\u002Ecsv:B2:B2"]
)
def test_whatever_was_read_is_spared(cli, folder, edit, named):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active["A1"] = 1
    book.save("A.xlsx")
    (folder / "sub").mkdir()
    (folder / "A.csv").write_text("k,gain\n0,1\n")
    edit("tank.toml", "A = 1", f'A = "{named}"')
    result = cli("simulate tank.toml --csv", "A.xlsx" if "xlsx" in named else "A.csv")
    assert (result.status, "is an input, and would be overwritten" in result.err) == (2, True)


@pytest.mark.usefixtures("no_work")
def test_run_spares_a_problem_that_is_named_like_its_design(cli, folder):
    (folder / "tank.toml").rename(folder / "design.json")
    assert "is an input" in cli("run design.json -o .").err


def test_examples_are_listed_and_written(cli, folder):
    assert cli("example --json").data["examples"] == list_examples()
    assert all(name in cli("example").out for name in ("polytopic", "pendulum"))
    assert "rmpc certify own_controller.toml" in cli("example own_controller").out
    assert rmpc.load(folder / "own_controller.toml").feedback is not None
    assert cli("example pendulum -o -").out == example_text("pendulum")
    assert "polytopic" in cli("example polytopc").err


def test_an_edited_example_is_replaced_only_by_force(cli, folder):
    file = folder / "pendulum.toml"
    assert cli("example pendulum").status == cli("example pendulum").status == 0
    file.write_text("my work")
    assert cli("example pendulum").status == 2
    assert file.read_text() == "my work"
    assert cli("example pendulum --force").status == 0
    assert file.read_text(encoding="utf-8") == example_text("pendulum")
