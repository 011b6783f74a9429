"""Which module may import which. Imports for types, inside functions or by `import_module` count like any other."""

import ast
import subprocess
import sys
from functools import cache
from graphlib import TopologicalSorter
from importlib import import_module
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
SOURCES = {
    "scaffold": ROOT,
    "scaffold_generators": ROOT / "generators",
    "scaffold_training": ROOT / "training",
}
FILES = {
    ".".join(file.relative_to(root).with_suffix("").parts).removesuffix(".__init__"): file
    for package, root in SOURCES.items()
    for file in (root / package).rglob("*.py")
}
HEAVY = ("torch", "transformers", "litellm", "mcp", "openai", "anthropic")
BY_NAME, COMPUTED = ("import_module", "__import__"), "a name that is computed"
# From the top down. "scaffold" is the package's own names.
LAYERS = """
    __main__ extend cli serve evaluation testing bundled scaffold decorator runner mapping batch clients chat
    tools document record providers voting parameters targets files blocking redaction extras runtime
""".split()  # noqa: SIM905
REQUESTS, CALLS, RESOURCES = (f"scaffold.runtime.{layer}" for layer in ("requests", "calls", "resources"))


@cache
def declared(module):
    for node in ast.parse(FILES[module].read_text()).body:
        if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == "__all__":
            return ast.literal_eval(node.value)
    return []


@cache
def imports_of(module):
    """Each module that it imports, with the name taken from there, or None."""
    file = FILES[module]
    package = module if file.name == "__init__.py" else module.rpartition(".")[0]
    return imports_in(file.read_text(), package)


def imports_in(text, package):
    found = []
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Call) and ast.unparse(node.func).rpartition(".")[2] in BY_NAME:
            named = node.args[0].value if node.args and isinstance(node.args[0], ast.Constant) else COMPUTED
            found.append((resolve_name(named, package), None))
        elif isinstance(node, ast.Import):
            found += [(alias.name, None) for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                inner = f"{source}.{alias.name}"
                is_module = inner in FILES and alias.name not in declared(source)
                found.append((inner, None) if is_module else (source, alias.name))
    return found


def within(module, packages):
    return any(module == package or module.startswith(package + ".") for package in packages)


def imports(package, but=()):
    modules = [module for module in FILES if within(module, [package]) and not within(module, but)]
    assert modules
    return [(module, source, name) for module in modules for source, name in imports_of(module)]


def test_no_modules_import_each_other_in_a_circle():
    graph = {module: {source for source, _ in imports_of(module) if source in FILES} for module in FILES}
    assert len(list(TopologicalSorter(graph).static_order())) == len(FILES)


def test_an_import_by_name_is_seen():
    text = "def f(x): import_module('.b', __package__), importlib.import_module('c'), __import__(x)"
    assert imports_in(text, "a") == [("a.b", None), ("c", None), (COMPUTED, None)]


def test_no_import_is_hidden_behind_a_computed_name():
    """These load users' code, or a module of their own package that a spec or an attribute names."""
    known = {"scaffold.targets", "scaffold_generators", "scaffold_generators.specs"}
    assert {module for module in FILES if (COMPUTED, None) in imports_of(module)} <= known


def test_each_part_of_the_core_imports_only_those_below_it():
    def layer(module):
        return LAYERS.index(module.removeprefix("scaffold.").partition(".")[0])

    ours = [(module, source) for module, source, _ in imports("scaffold") if within(source, ["scaffold"])]
    upwards = {(module, source) for module, source in ours if layer(source) < layer(module)}
    assert upwards == {
        ("scaffold.tools", "scaffold.chat")
    }  # two released names, loaded when they are asked for


@pytest.mark.parametrize(
    ("package", "forbidden"),
    [
        ("scaffold", ["scaffold_generators", "scaffold_training", *HEAVY]),
        ("scaffold_generators", ["scaffold_training"]),
        ("scaffold.bundled", ["scaffold.record"]),
        (CALLS, [REQUESTS]),
        (RESOURCES, [REQUESTS, CALLS]),
    ],
)
def test_imports_point_one_way(package, forbidden):
    mcp_server = ["scaffold.serve.mcp"]  # behind its extra, and loaded by nothing else of the core
    assert [found for found in imports(package, but=mcp_server) if within(found[1], forbidden)] == []


def test_the_base_of_the_runtime_imports_no_layer():
    layers = REQUESTS, CALLS, RESOURCES
    assert [found for found in imports("scaffold.runtime", but=layers) if within(found[1], layers)] == []


def is_declared(source, name, modules):
    return source in modules and (name is None or name in declared(source))


@pytest.mark.parametrize("package", ["scaffold_generators", "scaffold_training"])
def test_our_other_packages_live_on_the_declared_surface(package):
    surface = "scaffold", "scaffold.bundled", "scaffold.evaluation", "scaffold.extend"
    from_core = [found for found in imports(package) if within(found[1], ["scaffold"])]
    assert [found for found in from_core if not is_declared(*found[1:], surface)] == []


def test_the_bundled_scaffolds_live_on_the_public_api():
    """They take what `scaffold.extend` declares from where it does, since that module also leads to the commands."""
    public = "scaffold", "scaffold.chat", "scaffold.tools"
    extending = {found for found in imports_of("scaffold.extend") if found[1] in declared("scaffold.extend")}
    outside = [found for found in imports("scaffold.bundled") if not within(found[1], ["scaffold.bundled"])]
    private = [
        found for found in outside if within(found[1], SOURCES) and not is_declared(*found[1:], public)
    ]
    assert [found for found in private if found[1:] not in extending] == []


@pytest.mark.parametrize("module", ["scaffold", "scaffold.bundled", "scaffold.extend", "scaffold.testing"])
def test_each_declared_name_is_there(module):
    module = import_module(module)
    assert [name for name in module.__all__ if not hasattr(module, name)] == []


def test_importing_the_core_loads_nothing_heavy():
    code = "import sys, scaffold, scaffold.bundled, scaffold.extend, scaffold_generators; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    light = (
        "numpy",
        "pydantic",
        "pydantic_monty",
        "sqlite3",
        "rich",
        "click",
        "opentelemetry",
        "distributed",
    )
    assert not loaded & {*HEAVY, *light, "httpx", "httpx2", "griffe"}
