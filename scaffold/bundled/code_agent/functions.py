"""The functions that a model's code may call. Each is an ordinary request, frame or tool call."""

from __future__ import annotations

import json
import keyword
import re
from collections.abc import Awaitable, Callable, Iterable, Mapping
from typing import Any

from pydantic_core import to_json

from ... import FrameOverflow, ProtocolError, Tool, ToolCall, current_frame, gen
from ...runtime.requests.typed import Output
from ...tools import ToolLike, as_tools, call_tool
from ..guards import Guard
from .variables import Call, Done, Variable

_OWN = (
    "ask",
    "delegate",
    "done",
    "asyncio",
    "_call",
    "_earlier_turns",
    "_parts",
    "_rows",
    "_send",
    "_stray",
    "_texts",
)
_LAZY = re.compile(r"function|coroutine|dict_\w+|map|filter|\w*iterator")
_UNAWAITED = re.compile(r"<coroutine object \w+>")  # as an f-string writes one
_SMALL = 200  # characters of a child's answer that go back as they are, so that its records show them


def by_name(tools: Iterable[ToolLike]) -> dict[str, Tool]:
    """The tools under names that Python takes.

    Raises:
        ValueError: Two have one name, or one has the name of the agent's own.
    """
    named: dict[str, Tool] = {}
    for tool in as_tools(tools):
        name = re.sub(r"-|^(?=\d)", "_", tool.name) + "_" * keyword.iskeyword(tool.name)
        if name in named or name in _OWN:
            raise ValueError(
                f"The sandbox has a function {name} already. Give the tool another name with Tool.renamed"
            )
        named[name] = tool
    return named


def check_names(variables: Iterable[str], tools: Mapping[str, Tool]) -> None:
    for name in variables:
        if not name.isidentifier() or keyword.iskeyword(name) or name in _OWN or name in tools:
            raise ValueError(f"{name!r} cannot be a variable's name: it is not a name in Python, or is taken")


class Functions:
    """Answers one frame's calls."""

    def __init__(
        self,
        tools: Mapping[str, Tool],
        subtask: Callable[..., Awaitable[Any]],
        variables: Mapping[str, Variable],
        guard: Guard,
    ) -> None:
        self.tools, self.subtask, self.variables, self.guard = tools, subtask, variables, guard
        self.count = 0

    async def serve(self, call: Call) -> None:
        """Set the call's result. Only what code can work round becomes one: a limit of the run is raised here."""
        try:
            if problem := _not_data(call):
                raise _Mistake(f"{call.name} was given {problem}")
            if call.name in self.tools:
                call.result = await self._tool(self.tools[call.name], call)
            elif call.name == "delegate":
                call.result = await self._delegate(call)
            else:
                call.result = await self._ask(call)
        except _Mistake as error:
            call.result = ValueError(str(error))
        except (FrameOverflow, ProtocolError) as error:
            call.result = RuntimeError(f"{call.name} failed: {error.message}")

    async def _ask(self, call: Call) -> str:
        match call.name, call.args, call.kwargs:
            case ("ask", (str(prompt),), {**more}) | ("ask", (), {"prompt": str(prompt), **more}) if not more:
                return (await gen(prompt)).answer.strip()
        raise _Mistake("ask takes one str, the prompt")

    async def _delegate(self, call: Call) -> object:
        match call.args:
            case (str(task), dict(same)) if all(key in self.variables for key in map(str, same.values())):
                variables = {name: Variable(value) for name, value in call.kwargs.items()}
                variables |= {name: self.variables[str(key)] for name, key in same.items()}
            case _:
                raise _Mistake("delegate takes the task as a str, and then variables by name")
        try:
            check_names(map(str, variables), self.tools)
        except ValueError as error:
            raise _Mistake(error) from None
        if self.guard.repeats(task, *identities(variables)):
            raise _Mistake(
                "that task is being solved already, with the same variables. Solve it, or make it smaller"
            )
        answer = await self.subtask(task, **variables)
        return answer.value if isinstance(answer, Variable) else answer

    async def _tool(self, tool: Tool, call: Call) -> object:
        names = list(tool.schema.parameters.get("properties", ()))
        arguments = dict(zip(names, call.args, strict=False))
        if len(call.args) > len(names) or arguments.keys() & call.kwargs.keys():
            raise _Mistake(f"{call.name} takes these arguments, each once: {', '.join(names) or 'none'}")
        self.count += 1
        try:
            asked = ToolCall(f"call{self.count:05}", tool.name, to_json(arguments | call.kwargs).decode())
        except ValueError as error:
            raise _Mistake(f"the arguments of {call.name} must be JSON: {error}") from None
        result = await call_tool(asked, self.tools.values())
        if result.is_error:
            return RuntimeError(result.content)
        return json.loads(result.content) if result.is_json else result.content


class _Mistake(Exception):
    """Code made a call wrongly."""


def identities(variables: Mapping[str, Variable]) -> list[tuple[str, str]]:
    return sorted((name, variable.fingerprint) for name, variable in variables.items())


class Answer:
    """What `done` takes at the root: a value of the type `output`."""

    def __init__(self, output: Any) -> None:
        self.output = None if output is str else Output(output)
        self.form = ""
        if self.output is not None:
            schema = json.dumps(self.output.schema, separators=(",", ":"), ensure_ascii=False)
            self.form = f"\n\nThe value for done() must match this schema: {schema}"

    def accept(self, call: Call) -> Done:
        """Raises `ValueError`, with a message for the model, if the value is not valid."""
        value = _value(call)
        if value is None and self.output is None:
            raise ValueError("it is None")
        text, frame = value if isinstance(value, str) else _json(value), current_frame()
        if frame.bound is not None and (len(text) > 64 * frame.bound or frame.count(text) > frame.bound):
            raise ValueError(f"it is longer than the limit of {frame.bound:,} tokens")
        # As JSON, a strict model takes dates and tuples.
        return Done(text if self.output is None else self.output.validate(_json(value)))


class AnyAnswer:
    """What `done` takes in a child. It goes to the parent's code and not to its window, so it may be large."""

    form = ""

    def accept(self, call: Call) -> Done:
        value = _value(call)
        return Done(value if len(repr(value)) <= _SMALL else Variable(value))


def _value(call: Call) -> Any:
    values = [*call.args, *call.kwargs.values()]
    if len(values) != 1:
        raise ValueError("done takes one value")
    if problem := _not_data(call):
        raise ValueError(f"it holds {problem}")
    return values[0]


def _not_data(call: Call) -> str:
    if _LAZY.fullmatch(call.stray) or _UNAWAITED.search(repr((call.args, call.kwargs))):
        return "a function, a call that was not awaited, or an iterator that needs list()"
    return call.stray and f"a {call.stray}, which is not data. Use text, numbers, lists and dicts"


def _json(value: object) -> str:
    return to_json(value, inf_nan_mode="constants").decode()
