"""The manual's code runs as written, and its links and API reference are current."""

import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from rmpc.codegen.library import find_compiler

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]


def text_of(page):
    return page.read_text(encoding="utf-8")


def blocks_of(page):
    return re.findall(r"```(python|console)\n(.*?)```", text_of(page), re.S)


@pytest.mark.parametrize("page", list(filter(blocks_of, PAGES)), ids=lambda page: page.name)
def test_the_code_of_a_page_runs_in_order(page, examples, tmp_path, monkeypatch):
    shutil.copytree(examples, tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    names = {"__name__": "__main__"}
    for language, code in blocks_of(page):
        if 'controller("c")' in code:  # so no other block may depend on such a one
            if find_compiler() is None:
                continue
            monkeypatch.setenv("CFLAGS", "-O0")
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        for line in re.findall(r"(?m)^\$ (.*)", code):
            done = subprocess.run([sys.executable, "-m", *shlex.split(line)], capture_output=True)
            assert done.returncode == 0, (line, done.stderr)
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text_of(page)):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            titles = re.findall(r"(?m)^#+ (.*)", text_of(target).lower())
            assert anchor in {re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles}


def test_the_api_reference_is_current():
    built = runpy.run_path(str(ROOT / "docs" / "build_api.py"))["page"]()
    assert built == text_of(ROOT / "docs" / "reference" / "api.md"), "Run python docs/build_api.py."
