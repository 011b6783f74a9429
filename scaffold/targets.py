"""Finding a user's scaffold or other object by its name."""

from __future__ import annotations

import importlib
import importlib.util
import os
import sys
from collections.abc import Awaitable, Callable
from functools import reduce
from pathlib import Path
from types import ModuleType
from typing import Any

from .files import InputError
from .redaction import describe
from .runtime.functions import is_async


def load_scaffold(target: str) -> Callable[..., Awaitable[Any]]:
    """`load_object`, for an async function."""
    function = load_object(target)
    if not is_async(function):
        raise InputError(f"{target} is not an async function marked @recursive")
    return function  # type: ignore[no-any-return]


def load_object(target: str) -> Any:
    """What `FILE.py:NAME` or `module:name` names.

    Raises:
        InputError: It is not there, or its module fails to load.
    """
    source, colon, name = target.rpartition(":")
    if not (source and colon and name):
        raise InputError(f"Expected FILE.py:NAME or module:name; got {target!r}")
    is_file = source.endswith(".py") or os.sep in source
    if is_file and not Path(source).is_file():
        raise InputError("there is no such file", path=source)
    try:
        module = _from_file(Path(source).resolve()) if is_file else _from_module(source)
    except Exception as error:
        raise InputError(f"cannot be loaded: {describe(error)}", path=source) from error
    try:
        return reduce(getattr, name.split("."), module)
    except AttributeError:
        found = ", ".join(key for key, value in vars(module).items() if hasattr(value, "__scaffold__"))
        hint = f". Its scaffolds are: {found}" if found else ""
        raise InputError(f"has no {name}{hint}", path=source) from None


def _from_module(name: str) -> ModuleType:
    if os.getcwd() not in sys.path:
        sys.path.insert(0, os.getcwd())
    return importlib.import_module(name)


def _from_file(path: Path) -> ModuleType:
    name = path.stem
    while name in sys.modules or name in sys.stdlib_module_names:
        if getattr(sys.modules.get(name), "__file__", None) == str(path):
            return sys.modules[name]
        name += "_"
    if str(path.parent) not in sys.path:
        sys.path.insert(0, str(path.parent))  # as `python FILE.py` does, so that it finds its neighbours
    spec = importlib.util.spec_from_file_location(name, path)
    if spec is None or spec.loader is None:
        raise ImportError("it is not a Python file")
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except BaseException:
        del sys.modules[name]
        raise
    return module
