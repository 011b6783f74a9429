"""What a function or an object holds, read without running or changing it."""

from __future__ import annotations

import dis
import inspect
import os
import re
import sys
from contextlib import suppress
from functools import cached_property, lru_cache
from hashlib import sha256
from types import (
    BuiltinFunctionType,
    CodeType,
    FunctionType,
    MemberDescriptorType,
    MethodDescriptorType,
    MethodWrapperType,
    ModuleType,
    SimpleNamespace,
    WrapperDescriptorType,
)
from typing import Any

from ..values import fields_of

ITEMS = "[]"
BUILTIN = (BuiltinFunctionType, MethodDescriptorType, WrapperDescriptorType)

_OURS = ("scaffold", "scaffold_generators", "scaffold_training")
_SYNCHRONIZING = re.compile(r"(?i)lock|event$|semaphore|condition|barrier|limiter")
_PYDANTIC_BOOKKEEPING = ("__pydantic_fields_set__", "__pydantic_extra__")


def fingerprint(value: object) -> object:
    """What an object declares that it is known by, or None. A dataclass's field of that name is only a field."""
    if isinstance(value, type) or inspect.getattr_static(value, "fingerprint", None) is None:
        return None
    declared = getattr(value, "fingerprint", None)
    return None if callable(declared) or "fingerprint" in (fields_of(value) or ()) else declared


def variables(function: FunctionType) -> dict[str, object]:
    """Its closure and its defaults."""
    held: dict[str, object] = dict(function.__kwdefaults__ or {})
    held.update((str(place), value) for place, value in enumerate(function.__defaults__ or ()))
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not yet assigned
            held[name] = cell.cell_contents
    return held


def attributes(value: object) -> dict[str, object]:
    """Its own attributes, in slots too, without those that only cache."""
    kind = type(value)
    found = dict(getattr(value, "__dict__", ()))
    for base in kind.__mro__:
        for name, slot in vars(base).items() if "__slots__" in vars(base) else ():
            if isinstance(slot, MemberDescriptorType):
                with suppress(AttributeError):
                    found[name] = slot.__get__(value)
    return {
        name: item
        for name, item in found.items()
        if name not in _PYDANTIC_BOOKKEEPING and not isinstance(getattr(kind, name, None), cached_property)
    }


def members(thing: type | FunctionType) -> dict[str, object]:
    """What was set on a function or a class, without Python's own bookkeeping."""
    return {
        name: _function_in(item)
        for name, item in vars(thing).items()
        if not (name.startswith("_") and name.endswith("_")) and name != "_abc_impl"
    }


def _function_in(member: object) -> object:
    if isinstance(member, property):
        return member.fget
    if isinstance(member, cached_property):
        return member.func
    return member.__func__ if isinstance(member, staticmethod | classmethod) else member


def local_classes(kind: type) -> list[type]:
    """Those among it and its bases that a function made. Each call of that makes another, of the same name."""
    return [base for base in kind.__mro__ if "<locals>" in base.__qualname__ and not is_from_a_library(base)]


def extras(value: object) -> dict[str, object]:
    """The attributes of a structure that are not among its fields, such as a pydantic model's private ones."""
    fields = () if isinstance(value, dict) else fields_of(value) or ()
    return {name: item for name, item in attributes(value).items() if name not in fields}


def model_names(value: object) -> dict[str, str]:
    """Texts such as `model` and `MODEL_NAME`: among an object's attributes, or the globals that a function reads."""
    if isinstance(value, FunctionType):
        found = {name: value.__globals__.get(name) for name in value.__code__.co_names}
    else:
        found = {name: item for base in reversed(type(value).__mro__) for name, item in vars(base).items()}
    texts = {name: item for name, item in (found | attributes(value)).items() if isinstance(item, str)}
    return {name: texts[name] for name in sorted(texts) if "model" in name.lower()}


def state(value: object) -> tuple[object, ...] | None:
    """What pickle would keep of it; None if it cannot be pickled, or is a bare `object()`."""
    if type(value) is object:
        return None
    try:
        reduced = value.__reduce_ex__(4)
    except Exception:
        return None
    if isinstance(reduced, str):  # a global's name
        return (reduced,)
    return *reduced[1:3], *(list(items or ()) for items in reduced[3:5])


def behaviour(value: object) -> tuple[object, ...]:
    """The user's code by which an object acts as a tool or a generator. It may have closures of its own."""
    methods = (inspect.getattr_static(type(value), name, None) for name in ("__call__", "generate"))
    own = tuple(each for each in methods if isinstance(each, FunctionType) and not is_from_a_library(each))
    wrapped = getattr(value, "__dict__", {}).get("__wrapped__")  # as under `functools.cache`
    return own if wrapped is None else (*own, wrapped)


def array(value: Any) -> Any:
    """The value as a NumPy array, if it is one or is a tensor; else None."""
    # A model that loads in another thread leaves these modules half imported for a while.
    if type(value) is getattr(sys.modules.get("numpy"), "ndarray", None):
        return value
    tensor: Any = getattr(sys.modules.get("torch"), "Tensor", ())
    if isinstance(value, tensor):
        with suppress(TypeError, RuntimeError):  # a kind that NumPy lacks
            return value.numpy(force=True)
    return None


def contents(array: Any) -> tuple[object, ...]:
    return str(array.dtype), array.shape, array.tolist() if array.dtype.hasobject else array.tobytes()


def is_generator(value: object) -> bool:
    return inspect.iscoroutinefunction(getattr(type(value), "generate", None))


def declared_name(generator: object) -> str | None:
    """What a generator says that it is: its `fingerprint`, or else its `name` with the model that it names."""
    if isinstance(declared := getattr(generator, "fingerprint", None), str):
        return declared
    name = getattr(generator, "name", None)
    return " ".join([name, *model_names(generator).values()]) if name and isinstance(name, str) else None


def is_builtin_method(value: object) -> bool:
    is_bound = isinstance(value, BuiltinFunctionType | MethodWrapperType)
    return is_bound and not isinstance(getattr(value, "__self__", None), ModuleType | None)


def only_synchronizes(value: object) -> bool:
    kind = type(value)
    home = kind.__module__.partition(".")[0] in ("threading", "_thread", "asyncio", "anyio", "trio")
    return home and _SYNCHRONIZING.search(kind.__name__) is not None


def is_ours(thing: object) -> bool:
    return _module(thing).partition(".")[0] in _OURS


def is_from_a_library(thing: type | FunctionType) -> bool:
    module = _module(thing)
    if is_ours(thing) or "-packages" in (getattr(sys.modules.get(module), "__file__", None) or ""):
        return True
    return module.partition(".")[0] in sys.stdlib_module_names and thing is not SimpleNamespace


def _module(thing: object) -> str:
    # `functools.wraps` gives a wrapper the `__module__` of what it wraps.
    named = thing.__globals__.get("__name__") if isinstance(thing, FunctionType) else None
    return str(named or getattr(thing, "__module__", ""))


def function_name(function: FunctionType, with_code: bool) -> str:
    """A library's code is left out, or an upgrade would make all tools new. A lambda has nothing but its code."""
    code = function.__code__
    if is_from_a_library(function):
        return code.co_qualname if is_ours(function) else f"{_module(function)}.{code.co_qualname}"
    if with_code or code.co_name == "<lambda>":
        return f"{code.co_qualname} {_code_digest(code)}"
    return f"{os.path.basename(function.__globals__.get('__file__') or '')} {code.co_qualname}"


@lru_cache(maxsize=1024)
def _code_digest(code: CodeType) -> str:
    """The same wherever the function stands in its file, and whatever its comments are."""

    def constant(value: object) -> str:
        if isinstance(value, CodeType):
            return _code_digest(value)
        return ascii(sorted(map(constant, value)) if isinstance(value, frozenset) else value)

    parts = code.co_code, code.co_names, [*map(constant, code.co_consts)]
    return sha256(ascii(parts).encode()).hexdigest()[:32]


@lru_cache(maxsize=1024)
def assigned_in(code: CodeType) -> frozenset[str]:
    """The attributes and the outer variables that it assigns, and `ITEMS` if it assigns items."""
    names = {
        step.argval or ITEMS
        for step in dis.get_instructions(code)
        if step.opname in ("STORE_ATTR", "STORE_SUBSCR")
        or (step.opname == "STORE_DEREF" and step.argval in code.co_freevars)
    }
    inner = (assigned_in(value) for value in code.co_consts if isinstance(value, CodeType))
    return frozenset(names.union(*inner))


@lru_cache(maxsize=256)
def assigned_by(kind: type) -> frozenset[str]:
    """The attributes that its methods assign once it has been made."""
    methods = (
        inspect.unwrap(method)
        for base in kind.__mro__
        for name, method in vars(base).items()
        if isinstance(method, FunctionType) and name not in ("__init__", "__post_init__")
    )
    return frozenset().union(*(assigned_in(each.__code__) for each in methods if hasattr(each, "__code__")))


def without_addresses(text: str) -> str:
    return re.sub(r" at 0x[0-9a-fA-F]+", "", text)
