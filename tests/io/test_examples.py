import re
import tomllib

import numpy as np
import pytest

import rmpc
from rmpc.io.examples import example_text, list_examples

pytestmark = pytest.mark.filterwarnings("ignore::rmpc.RmpcWarning")


def test_each_example_is_described_and_loads_on_its_own(examples, load_text):
    listed = list_examples()
    assert set(listed) == {file.stem for file in examples.glob("*.toml")}
    for name, description in listed.items():
        assert re.fullmatch(r"[A-Z].{20,85}\.", description)
        assert load_text(example_text(name)).plant.nx
    with pytest.raises(rmpc.InputError, match="Did you mean 'pendulum'"):
        example_text("pendulm")


def test_the_wheel_lists_every_package(examples):
    root = examples.parent
    settings = tomllib.loads((root / "pyproject.toml").read_text())["tool"]["setuptools"]
    found = {".".join(f.parent.relative_to(root).parts) for f in root.glob("rmpc/**/__init__.py")}
    assert set(settings["packages"]) == found | {"rmpc.examples"}


def test_the_toml_in_the_reference_loads(examples, load_text):
    page = (examples.parent / "docs/reference/problem-file.md").read_text(encoding="utf-8")
    blocks = re.findall("```toml\n(.*?)```", page, re.S)
    assert blocks
    for block in blocks:
        assert load_text(block).plant.nx


def test_three_ways_to_write_the_polytopic_plant_agree(examples, designed, load_text):
    rest = "[disturbance]" + (examples / "polytopic.toml").read_text().partition("[disturbance]")[2]
    parameters = """
        [plant]
        A = [[0, 0.15], [0.1, 1]]
        Bu = [0.1, 1.1]
        Bw = [[1, 0], [0, 1]]
        [[parameter]]
        name = "a"
        bounds = [0.9, 1.1]
        A = [[1, 0], [0, 0]]
        [[parameter]]
        name = "b"
        bounds = [-0.1, 0.1]
        Bu = [0, 1]
    """
    vertices = "[plant]\nBw = [[1, 0], [0, 1]]\n" + "".join(
        f"[[plant.vertex]]\nA = [[{a}, 0.15], [0.1, 1]]\nBu = [0.1, {b}]\n"
        for a in (0.9, 1.1)
        for b in (1.0, 1.2)
    )
    lft = designed("polytopic")
    for text in (parameters, vertices):
        problem = load_text(text + rest)
        for key in ("A", "Bu", "Bp", "Cq", "Dqu"):
            np.testing.assert_allclose(getattr(problem.plant, key), getattr(lft.problem.plant, key))
        margins = [[row.margin for row in d.margins] for d in (rmpc.design(problem), lft)]
        np.testing.assert_allclose(*margins, rtol=0.01)
