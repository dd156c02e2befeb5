"""The examples of a page run in order, as one script."""

import re
import sys
from pathlib import Path

import pytest

from tests.scripts import ROOT
from torch_cmawm import load
from torch_cmawm.cli import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples(page):
    code = "\n".join(blocks(page, "python"))
    assert "assert " in code
    exec(compile(code, page.name, "exec"), {"__name__": "__main__"})


@pytest.mark.parametrize("config", [c for p in PAGES for c in blocks(p, "yaml")], ids=lambda c: "")
def test_config_examples(config, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("c.yaml").write_text(config)
    assert main(["run", "c.yaml", "--trials", "2"]) == 0
    assert [trial.state for trial in load("runs/c").trials] == ["complete"] * 2


def files(page):
    return dict(
        re.findall(r'^```\w+ title="(.*?)"\n(.*?)^```', page.read_text("utf-8"), re.S | re.M)
    )


RECIPES = files(ROOT / "docs" / "command.md")


@pytest.mark.parametrize("name", [name for name, text in RECIPES.items() if "search:" in text])
@pytest.mark.filterwarnings("error::UserWarning:torch_cmawm")
def test_recipes_for_a_command(name, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    for file, text in RECIPES.items():
        Path(file).write_text(text)
    assert main(["run", name, "--trials", "1", "--directory", "run"]) == 0
    assert len(load("run").best.curve) in (1, 3, 10)


def test_the_readmes_config_is_the_first_recipe():
    assert files(ROOT / "README.md") == {"search.yaml": RECIPES["search.yaml"]}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#:]+)#?([^):]*)\)", page.read_text("utf-8")):
        target = page.parent / path
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings
            ]
