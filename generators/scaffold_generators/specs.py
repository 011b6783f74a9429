"""The entry points behind model specs. Each imports its back end only when it is used."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Collection
from importlib import import_module
from pathlib import Path
from typing import Any

import scaffold_generators
from scaffold import Generator, GeneratorError
from scaffold.extend import needs

_LOCAL_OPTIONS = ("quantize", "adapter", "revision", "device", "dtype", "template.NAME")
_WEIGHTS = {"sat": "sat/weights", "go": "go/weights", "reader": "sat/stories/weights"}
_TEACHERS = ("sat", "go")


def hosted(spec: str) -> Generator:
    return scaffold_generators.Hosted(spec)


def local(spec: str) -> Generator:
    """A name or a folder, and then any options, as in `my-model,quantize=int8,template.enable_thinking=false`."""
    model, *parts = [spec] if os.path.isdir(spec) else re.split(r",\s*([\w.]+)=", spec)
    options: dict[str, Any] = dict(zip(parts[::2], parts[1::2], strict=True))
    variables = [key for key in options if key.startswith("template.")]
    arguments = {key.removeprefix("template."): _json_or_text(options.pop(key)) for key in variables}
    if unknown := sorted(options.keys() - _LOCAL_OPTIONS):
        raise GeneratorError(f"A spec has no option {unknown[0]}; choose from {', '.join(_LOCAL_OPTIONS)}")
    try:
        return scaffold_generators.Local(model, name=f"hf:{spec}", template_args=arguments, **options)
    except ValueError as error:
        raise GeneratorError(str(error)) from None


def _json_or_text(text: str) -> object:
    try:
        return json.loads(text.lower() if text in ("True", "False") else text)
    except ValueError:
        return text


def bundled(task: str) -> Generator:
    _check("bundled", task, [*_WEIGHTS, "qa"])
    if task == "qa":
        with needs("local", "bundled:qa"):
            from .tasks.questions.team import Team
        return Team()
    folder = Path(__file__).parent / "tasks" / _WEIGHTS[task]
    quantize = "int8" if task == "reader" else None  # the other two are too small to gain by it
    return scaffold_generators.Local(folder, name=f"bundled:{task}", quantize=quantize)


def exact(task: str) -> Generator:
    _check("exact", task, _TEACHERS)
    teacher: Generator = import_module(f"scaffold_generators.tasks.{task}.teacher").Teacher()
    return teacher


def _check(kind: str, task: str, tasks: Collection[str]) -> None:
    if task not in tasks:
        raise GeneratorError(
            f"There is no model {kind}:{task}; choose {' or '.join(f'{kind}:{t}' for t in tasks)}"
        )
