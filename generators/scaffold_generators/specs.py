"""The entry points behind model specs. Each imports its back end only when it is used."""

from __future__ import annotations

from importlib import import_module
from pathlib import Path

import scaffold_generators
from scaffold import Generator, GeneratorError

_TASKS = ("sat", "go")


def hosted(spec: str) -> Generator:
    return scaffold_generators.Hosted(spec)


def local(name_or_folder: str) -> Generator:
    return scaffold_generators.Local(name_or_folder)


def bundled(task: str) -> Generator:
    _check("bundled", task)
    return scaffold_generators.Local(Path(__file__).parent / task / "weights", name=f"bundled:{task}")


def exact(task: str) -> Generator:
    _check("exact", task)
    teacher: Generator = import_module(f"scaffold_generators.{task}.teacher").Teacher()
    return teacher


def _check(kind: str, task: str) -> None:
    if task not in _TASKS:
        raise GeneratorError(
            f"There is no model {kind}:{task}; choose {' or '.join(f'{kind}:{t}' for t in _TASKS)}"
        )
