"""The public surface of a checkout as JSON: `python tests/surface.py > surface.json`, from its root.

`tests/released/` has this for each released commit. Those files are never written again.
"""

import inspect
import json
import re
from importlib import import_module
from pathlib import Path

import click


def parameters(function):
    """Each parameter as it would be written, with a default only where that is a plain value."""
    try:
        given = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    written = []
    for each in given:
        default = each.default
        plain = isinstance(default, bool | int | float | None) or (
            isinstance(default, str) and len(default) < 30
        )
        suffix = "" if default is each.empty else f"={default!r}" if plain else "=..."
        written.append(f"{['', '', '*', '+', '**'][each.kind]}{each.name}{suffix}")
    return " ".join(written)


def members(kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("scaffold")]
    names = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    return sorted(name for name in names if not name.startswith("_"))


def describe(value):
    if not isinstance(value, type):
        return {"": parameters(value) if inspect.isfunction(value) else None}
    found = {name: getattr(value, name, None) for name in members(value)}
    return {"": parameters(value)} | {
        name: parameters(each) if inspect.isfunction(each) else None for name, each in found.items()
    }


def flags():
    from scaffold.cli import command

    context = click.Context(command)
    commands = {name: command.get_command(context, name) for name in command.list_commands(context)}
    return {
        name: sorted(
            flag + ("" if option.is_flag else "=")
            for option in each.params
            if isinstance(option, click.Option)
            for flag in (*option.opts, *option.secondary_opts)
        )
        for name, each in commands.items()
    }


def public_names():
    for file in (*Path("scaffold").rglob("*.py"), *Path().glob("*/scaffold_*/**/*.py")):
        if "\n__all__ = " in file.read_text():
            module = re.sub(r"^(generators|training)\.|(\.__init__)?\.py$", "", ".".join(file.parts))
            yield from ((module, name) for name in import_module(module).__all__)
    for page in (Path("README.md"), *Path("docs").glob("*.md")):
        for module, names in re.findall(r"^from (scaffold\S*) import (.*)", page.read_text(), re.MULTILINE):
            yield from ((module, name) for name in names.split(", "))


if __name__ == "__main__":
    names = {
        f"{module}:{name}": describe(getattr(import_module(module), name))
        for module, name in sorted(set(public_names()))
    }
    rows = [f" {json.dumps(key)}: {json.dumps(value)}" for key, value in {**names, "flags": flags()}.items()]
    print("{\n" + ",\n".join(rows) + "\n}")
