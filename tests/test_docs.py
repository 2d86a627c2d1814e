"""The manual's examples, the README's commands and the docstrings all run."""

import doctest
import importlib
import pkgutil
import re
import shlex
import shutil
from pathlib import Path

import pytest

import factorjax as fj
from factorjax.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = [
    m.name for m in pkgutil.walk_packages(fj.__path__, "factorjax.") if "__main__" not in m.name
]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("factorjax ")]


# The tests in extend/ run extending.md, and check what it gives.
RUN = [p for p in PAGES if (blocks(p, "python") or commands(p)) and p.name != "extending.md"]


@pytest.mark.parametrize("page", RUN, ids=lambda p: p.name)
def test_examples_run(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    for command in commands(page):
        assert main(command) == 0
    names = {}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)


def test_docstrings():
    results = [doctest.testmod(importlib.import_module(name)) for name in MODULES]
    assert sum(result.attempted for result in results) > 30
    assert not sum(result.failed for result in results)


def test_links_lead_somewhere_and_the_api_page_lists_the_public_names():
    for page in PAGES:
        for target in re.findall(r"\]\(([\w./-]+)[#)]", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), (page.name, target)
    listed = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    for module in (fj, fj.plot, fj.bayes, fj.datasets, fj.extend):
        assert [name for name in module.__all__ if not re.search(rf"`{name}\b", listed)] == []
