import ast
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
SOURCES = {
    "scaffold": ROOT,
    "scaffold_generators": ROOT / "generators",
    "scaffold_training": ROOT / "training",
}
ABOVE_THE_CORE = (
    "scaffold_generators",
    "scaffold_training",
    "torch",
    "transformers",
    "litellm",
    "mcp",
    "numpy",
)


def imports(package):
    """Each file of a package, with each module that it imports."""
    root = SOURCES[package.partition(".")[0]]
    files = list((root / package.replace(".", "/")).rglob("*.py"))
    assert files
    for file in files:
        folder = ".".join(file.relative_to(root).parent.parts)
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import):
                yield from ((file.name, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield file.name, resolve_name("." * node.level + (node.module or ""), folder)


def within(module, packages):
    return any(module == package or module.startswith(package + ".") for package in packages)


@pytest.mark.parametrize(
    ("package", "forbidden"),
    [
        ("scaffold", ABOVE_THE_CORE),
        ("scaffold_generators", ["scaffold_training"]),
        ("scaffold.record", ["scaffold.cli", "scaffold.bundled", "scaffold.runner", "scaffold.mapping"]),
        ("scaffold.bundled", ["scaffold.runtime", "scaffold.record", "scaffold.cli"]),
    ],
)
def test_imports_point_one_way(package, forbidden):
    assert [found for found in imports(package) if within(found[1], forbidden)] == []


def test_the_runtime_imports_nothing_else_of_ours():
    ours = [found for found in imports("scaffold.runtime") if within(found[1], SOURCES)]
    assert [found for found in ours if not within(found[1], ["scaffold.runtime"])] == []


def test_importing_the_core_loads_nothing_heavy():
    code = "import sys, scaffold, scaffold.bundled, scaffold_generators; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert not loaded & {
        "torch",
        "litellm",
        "pydantic",
        "sqlite3",
        "rich",
        "click",
        "opentelemetry",
        "distributed",
    }
