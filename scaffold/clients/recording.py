"""A function's arguments and result as a journal keeps them. This module needs pydantic."""

from __future__ import annotations

import json
import logging
import re
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any

from pydantic import BaseModel, ConfigDict, TypeAdapter
from pydantic_core import to_jsonable_python

from ..runtime.errors import JournalError
from ..runtime.functions import resolved, signature_of, without_partials
from ..runtime.values import fields_of, members_of

logger = logging.getLogger("scaffold")

# What the frameworks pass to a tool besides the model's arguments. It holds ids and times that differ in each run.
_CONTEXTS = frozenset(
    {"RunContext", "RunContextWrapper", "ToolRuntime", "BaseCallbackManager", "BaseRunManager"}
)
_ANNOTATED = re.compile(
    "RunnableConfig|InjectedState"
)  # these are plain dicts, which only an annotation gives away


class Recording:
    def __init__(self, function: Callable[..., Any], name: str | None, ignore: Collection[str]) -> None:
        self._signature = signature_of(function)
        self._ignored = {ignore} if isinstance(ignore, str) else set(ignore)
        if unknown := self._ignored - self._signature.parameters.keys():
            raise ValueError(f"ignore names what is no parameter: {', '.join(sorted(unknown))}")
        for parameter in self._signature.parameters.values():
            if parameter.name in ("self", "cls") or _ANNOTATED.search(str(parameter.annotation)):
                self._ignored.add(parameter.name)
        self._function = function = without_partials(function)
        self.name: str = name or getattr(function, "__name__", type(function).__name__)
        self.fingerprint = self.name  # an edit to the function must not make a resumed run act again
        self._warned = False

    def arguments(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> str:
        given = {
            name: value
            for name, value in self._signature.bind(*args, **kwargs).arguments.items()
            if name not in self._ignored
            and not any(kind.__name__ in _CONTEXTS for kind in type(value).__mro__)
        }
        return _dumps(given)

    def write(self, value: object) -> str:
        """It never raises: the effect has happened, and must be recorded."""
        if self._kind is str and isinstance(value, str):
            return value
        text = None
        with suppress(Exception):
            if not _holds_an_iterator(value):
                text = self._adapter.dump_json(value, warnings="error").decode()
                if self.read(text) == value:
                    return text
        if not self._warned:
            self._warned = True
            logger.warning(
                f"A resumed run would not get back the {type(value).__name__} that {self.name} returned. "
                "Annotate its result with a type that pydantic can read from JSON"
            )
        return text or _dumps(value)

    def read(self, text: str) -> Any:
        if self._kind is str:
            return text
        try:
            return self._adapter.validate_json(text)
        except Exception as error:
            raise JournalError(
                f"The recorded result of {self.name} is not of its type: {text[:100]}"
            ) from error

    @cached_property
    def _kind(self) -> Any:
        """Found at the first call, since an annotation may name a class that is defined after the function."""
        if self._signature.return_annotation is self._signature.empty:
            return Any
        try:
            return resolved(self._signature.return_annotation, self._function)
        except NameError:
            return Any

    @cached_property
    def _adapter(self) -> TypeAdapter[Any]:
        if self._kind is bytes:
            return TypeAdapter(bytes, config=ConfigDict(ser_json_bytes="base64", val_json_bytes="base64"))
        return TypeAdapter(self._kind)


def _dumps(value: object) -> str:
    try:
        return json.dumps(_plain(value), ensure_ascii=False)
    except RecursionError:
        return json.dumps(_handle(value))


def _plain(value: object) -> Any:
    """JSON's own values, the same in every process. Pydantic sees only the leaves, since it would drain an iterator."""
    try:
        if isinstance(value, BaseModel):
            return _plain(value.model_dump(warnings=False))
        if (fields := fields_of(value)) is not None:
            return {str(_plain(name)): _plain(item) for name, item in fields.items()}
        if (members := members_of(value)) is not None:
            items = [_plain(item) for item in members]
            return sorted(items, key=repr) if isinstance(value, set | frozenset) else items
        if not isinstance(value, Iterator):
            return to_jsonable_python(value, bytes_mode="base64", fallback=_handle)
    except (ValueError, TypeError):
        pass
    return _handle(value)


def _holds_an_iterator(value: object) -> bool:
    return isinstance(value, Iterator) or any(map(_holds_an_iterator, members_of(value) or ()))


def _handle(value: object) -> str:
    """What JSON cannot hold is known by its type, since its `repr` may hold an address."""
    return f"<{type(value).__qualname__}>"
