"""The README and the manual say what the code does."""

import ast
import asyncio
import inspect
import os
import re
import sys
import tomllib
from pathlib import Path
from types import ModuleType

import pytest

import scaffold

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(
    r"(<!-- no-run -->\n)?```python\n(.*?)^```(?:\n\n```text\n(.*?)^```)?", re.DOTALL | re.MULTILINE
)
# An example that is marked no-run and shows its output needs a real model, whose text can differ between CPUs.
WITH_MODELS = bool(os.environ.get("DOCS_WITH_MODELS"))


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda page: page.name
)
def test_examples_run_and_print_what_is_shown(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    module = ModuleType("example")
    monkeypatch.setitem(sys.modules, "example", module)
    for skipped, source, shown in EXAMPLE.findall(page.read_text()):
        code = compile(source, str(page), "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT)
        if not skipped or (shown and WITH_MODELS):
            if inspect.iscoroutine(result := eval(code, vars(module))):
                asyncio.run(result)
            printed = capsys.readouterr().out
            assert not shown or printed == shown


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(
        r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", re.sub(r"(?s)```.*?```", "", page.read_text())
    ):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings
            ]


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text()
    assert [page.name for page in PAGES[1:] if f"{page.name})" not in readme] == []


def test_the_reference_names_every_export():
    reference = (ROOT / "docs" / "reference.md").read_text()
    assert [name for name in scaffold.__all__ if not re.search(rf"`@?{name}\b", reference)] == []


def test_each_extra_is_described_and_tried_alone():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    page, script = (ROOT / "docs" / "installing.md").read_text(), (ROOT / ".ci" / "extras").read_text()
    extras = set(project["optional-dependencies"])
    assert {extra for extra in extras if f"`{extra}`" not in page} == set()
    assert set(re.search(r"@:-([\w ]+)", script)[1].split()) == extras - {"all", "dev", "docs"}
    assert f"recursive_scaffold-{project['version']}-" in page
