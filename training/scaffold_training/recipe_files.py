"""Finding and reading a recipe, and making its task."""

from __future__ import annotations

import inspect
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from scaffold.extend import InputError, load_object, read_text
from scaffold_training.recipe import Recipe
from scaffold_training.task import Task

RECIPE_BYTES = 1 << 20
PACKAGE = Path(__file__).parent
BUNDLED = PACKAGE / "recipes" if (PACKAGE / "recipes").is_dir() else PACKAGE.parent / "recipes"


def bundled_recipes() -> dict[str, Path]:
    """The recipes that ship with the package, by name."""
    return {path.stem: path for path in sorted(BUNDLED.glob("*.toml"))}


def load_recipe(source: str | Path, overrides: Iterable[str] = ()) -> Recipe:
    """Read a TOML file ("-" is standard input) or a bundled recipe, and apply `table.key=value` overrides.

    Paths in the file are relative to it, and those in overrides to the working directory.
    Raises InputError, with the setting at fault.
    """
    path = _find(source)
    fields = _read(path)
    _anchor(fields, path.parent)
    for override in overrides:
        _override(fields, override)
    recipe = _validate(fields, path)
    if recipe.model.init and recipe.model.init.startswith("recipe:"):
        earlier = _find(recipe.model.init.removeprefix("recipe:"))
        fields = _read(earlier)
        _anchor(fields, earlier.parent)
        model = recipe.model.model_copy(update={"init": str(_validate(fields, earlier).folder)})
        return recipe.model_copy(update={"model": model})
    return recipe


def make_task(recipe: Recipe) -> Task:
    """Import the recipe's task, and give it its options. Raises InputError."""
    name, options = recipe.task.name, recipe.task.options
    kind = load_object(name)
    if not (isinstance(kind, type) and issubclass(kind, Task)) or inspect.isabstract(kind):
        raise InputError(f"task.name: {name} is not a subclass of scaffold_training.Task with `samples`")
    try:
        inspect.signature(kind).bind(**options)
        return kind(**options)
    except (TypeError, ValueError) as error:
        raise InputError(f"task.options: {error}") from error


def _find(source: str | Path) -> Path:
    path, bundled = Path(source), bundled_recipes()
    if str(source) == "-" or (path.exists() and not path.is_dir()):
        return path
    if str(source).lower() in bundled:
        return bundled[str(source).lower()]
    raise InputError(f"{source} is neither a file nor a bundled recipe ({', '.join(bundled)})")


def _read(path: Path) -> dict[str, Any]:
    name = "stdin" if str(path) == "-" else Path(path.name.removesuffix(".gz")).stem
    try:
        return {"name": name, **tomllib.loads(read_text(str(path), limit=RECIPE_BYTES))}
    except RecursionError:
        raise InputError("the recipe is nested too deeply", path=path) from None
    except ValueError as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"not valid TOML: {error}", path=path) from None


def _validate(fields: dict[str, Any], path: Path) -> Recipe:
    try:
        return Recipe.model_validate(fields)
    except ValidationError as error:
        faults = (f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}" for fault in error.errors()[:5])
        raise InputError("; ".join(faults), path=path) from None


def _anchor(fields: dict[str, Any], folder: Path) -> None:
    """Make the recipe's paths independent of the working directory."""

    def table(parent: dict[str, Any], key: str) -> dict[str, Any]:
        return found if isinstance(found := parent.get(key), dict) else {}

    def anchor(parent: dict[str, Any], key: str) -> None:
        if isinstance(parent.get(key), str) and parent[key] != "-":
            parent[key] = str((folder / Path(parent[key]).expanduser()).absolute())

    task, model = table(fields, "task"), table(fields, "model")
    anchor(fields, "output")
    for key in table(task, "options"):
        if key == "path" or key.endswith("_path"):
            anchor(task["options"], key)
    if ".py:" in str(task.get("name")):
        anchor(task, "name")
    if str(model.get("init")).startswith(("~", ".")) or (folder / str(model.get("init"))).is_dir():
        anchor(model, "init")


def _override(fields: dict[str, Any], override: str) -> None:
    key, equals, text = override.partition("=")
    *tables, last = key.strip().split(".")
    for name in tables:
        fields = fields.setdefault(name, {})
        if not isinstance(fields, dict):
            raise InputError(f"--set {override}: {name} is not a table")
    if not equals:
        raise InputError(f"--set {override}: expected KEY=VALUE, such as train.seconds=600")
    if not text:
        fields.pop(last, None)
        return
    try:
        fields[last] = tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        fields[last] = text  # a string needs no quotes
