"""A scaffold as clients see it: its name, and the arguments that they may give."""

from __future__ import annotations

import inspect
import json
import re
from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

from pydantic import PydanticUserError, TypeAdapter, ValidationError

from ..decorator import recursive
from ..files import InputError
from ..parameters import Parameters, from_json
from ..record.journal.arguments import read_arguments, write_arguments
from ..record.journal.identity import Call
from ..runtime.functions import is_async
from ..runtime.protocol import Message
from ..runtime.requests.gen import gen
from ..runtime.requests.typed import explain

_ANY: TypeAdapter[Any] = TypeAdapter(Any)
_TURNS: TypeAdapter[Any] = TypeAdapter(list[dict[str, Any]])


class Offer:
    """A parameter is closed to clients if a `partial` has set it, or its type holds a path or is not data.

    Attributes:
        text: The parameter that takes a chat's message, if that is all that the scaffold needs.
        schema: The JSON Schema of its arguments.
    """

    def __init__(self, function: Callable[..., Awaitable[Any]]) -> None:
        if not is_async(function):
            raise TypeError(f"A server needs async functions marked @recursive; got {function!r}")
        self.function, self.given = function, Call.of(function, (), {})
        self.name, self.description = self.given.name, inspect.getdoc(self.given.function) or ""
        parameters = Parameters(function)
        self._open: dict[str, tuple[inspect.Parameter, TypeAdapter[Any]]] = {}
        for name, each in parameters.signature.parameters.items():
            if name in self.given.kwargs or each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
                continue
            with suppress(InputError, PydanticUserError):
                adapter = _TURNS if name == "history" else parameters.adapter(each) or _ANY
                if not re.search(r'"format": "[\w-]*path"', json.dumps(adapter.json_schema())):
                    self._open[name] = each, adapter
            if name not in self._open and each.default is each.empty:
                raise InputError(
                    f"{self.name} cannot be served: its parameter {name} is a path or is not data. "
                    "Set it with functools.partial"
                )
        required = [name for name, (each, _) in self._open.items() if each.default is each.empty]
        schemas, shared = TypeAdapter.json_schemas(
            [(name, "validation", each[1]) for name, each in self._open.items()]
        )
        properties = {name: schemas[name, "validation"] for name in self._open}
        self.schema = {
            "type": "object",
            "properties": properties,
            "required": required,
            "additionalProperties": False,
            **shared,
        }
        first = next(iter(required or self._open), None)
        kinds = (
            [properties[first], *properties[first].get("anyOf", ())] if first and len(required) < 2 else []
        )
        self.text = first if any(each == {} or each.get("type") == "string" for each in kinds) else None
        self.takes_history = "history" in self._open

    def call(self, arguments: object) -> Call:
        """The call with a client's arguments, converted by the annotations.

        Raises:
            InputError: They do not fit.
        """
        if not isinstance(arguments, dict):
            raise InputError("The arguments must be a JSON object")
        if unknown := arguments.keys() - self._open.keys():
            raise InputError(
                f"{self.name} takes no argument {min(unknown)!r:.80}. It takes: {', '.join(self._open)}"
            )
        args, kwargs = [], {}
        for name, (parameter, adapter) in self._open.items():
            if name in arguments:
                try:
                    value = from_json(adapter, arguments[name])
                    value = list(value) if isinstance(value, Iterator) else value
                except ValidationError as error:
                    raise InputError(f"The argument {name} is not valid: {explain(error)}") from None
                value = text_turns(value) if name == "history" else value
            elif (value := parameter.default) is parameter.empty:
                raise InputError(f"{self.name} needs the argument {name}")
            if parameter.kind is parameter.POSITIONAL_ONLY:
                args.append(value)
            elif name in arguments:
                kwargs[name] = value
        return self.stored(
            write_arguments(Call.of(self.function, tuple(args), kwargs))
        )  # as another server would

    def from_client(self, call: Call) -> object:
        """The arguments of a call that a `partial` did not give, which are the same on every server."""
        return call.args[len(self.given.args) :], {
            k: v for k, v in call.kwargs.items() if k not in self.given.kwargs
        }

    def stored(self, arguments: str) -> Call:
        return read_arguments(arguments, self.given)


def text_turns(messages: Sequence[Mapping[str, Any]]) -> list[dict[str, str]]:
    """The user's and the assistant's text. A client gives no instructions, and names nothing to fetch."""
    turns = []
    for message in messages:
        if message.get("role") in ("user", "assistant"):
            content = message.get("content") or ""
            parts = content if isinstance(content, list) else [{"type": "text", "text": content}]
            if not all(
                isinstance(part, dict) and part.get("type") == "text" and isinstance(part.get("text"), str)
                for part in parts
            ):
                raise InputError("A message may hold only text")
            if text := "\n".join(part["text"] for part in parts):
                turns.append({"role": message["role"], "content": text})
    return turns


def task_scaffold(name: str) -> Callable[..., Awaitable[str]]:
    @recursive(name=name)
    async def answer(text: str, history: Sequence[Message] = ()) -> str:
        """Answer with one request."""
        return (await gen([*history, {"role": "user", "content": text}])).answer

    return answer
