"""One tool call: checking it, and running it through the hooks."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import anyio

from ..redaction import describe
from ..runtime.calls.live import live_frame
from ..runtime.errors import BudgetExceeded, CycleError, DepthExceeded, GeneratorError, JournalError
from ..runtime.events import ToolCalled
from ..runtime.protocol import ToolCall, ToolResult
from .results import as_result, encodable
from .tool import Tool, ToolLike, as_tools, invoke

# A model can work round a child's overflow or protocol failure, but not round these.
_FATAL = (BudgetExceeded, DepthExceeded, CycleError, GeneratorError, JournalError)

_QUOTED = 100  # characters of a bad call that its error shows


async def call_tool(call: ToolCall, tools: Iterable[ToolLike]) -> ToolResult:
    """Run a model's call in the current frame: validated, approved, timed, traced and journaled.

    A bad call, a refusal, a time-out and an exception in the tool each give a result with `is_error`.

    Raises:
        ScaffoldError: A scaffold that the tool called ran out of budget or depth, met a cycle, or got no
            answer from its generator.
    """
    frame = live_frame()
    hooks = frame.run.hooks
    try:
        tool = _find(call.name, as_tools(tools))
        call = replace(call, arguments=as_object(call.arguments))
        bound = _bind(tool, call.arguments)
    except BadCall as error:
        result = ToolResult(str(error), is_error=True)
    else:
        proceed = partial(_execute, tool, bound)
        if not tool.hooks:
            return await proceed()
        result = await (proceed() if hooks is None else hooks.tool(frame, call, proceed))
    if hooks is not None:
        hooks.emit(ToolCalled(frame, call, result))
    return result


class BadCall(Exception):
    """A call that cannot run. The message is written for the model."""


def as_object(arguments: str) -> str:
    """`arguments` if they are a JSON object, or an empty one where a model wrote nothing."""
    if arguments.strip() in ("", "null"):
        return "{}"
    try:
        if isinstance(json.loads(arguments), dict):
            return arguments
        problem = "a JSON object"
    except (ValueError, RecursionError) as error:
        problem = f"valid JSON ({error})"
    raise BadCall(f"The arguments are not {problem}: {arguments[:_QUOTED]}")


def _find(name: str, tools: tuple[Tool, ...]) -> Tool:
    for tool in tools:
        if tool.name == name:
            return tool
    names = ", ".join(tool.name for tool in tools) or "none"
    raise BadCall(f"There is no tool {name[:_QUOTED]!r}. The tools are: {names}")


def _bind(tool: Tool, arguments: str) -> Callable[[], object]:
    try:
        return tool.bind(arguments)
    except Exception as error:  # a user's validator may raise anything
        problem = str(error) if isinstance(error, ValueError) else describe(error)
        raise BadCall(f"Invalid arguments for {tool.name}: {problem}") from None


async def _execute(tool: Tool, bound: Callable[[], object]) -> ToolResult:
    try:
        if tool.timeout is None:  # nested cancel scopes would make deep delegation cost O(depth) a call
            return as_result(await invoke(bound, tool.function))
        with anyio.move_on_after(tool.timeout):
            return as_result(await invoke(bound, tool.function))
    except _FATAL:
        raise
    except (Exception, SystemExit) as error:  # a command-line parser in a tool exits on bad arguments
        if isinstance(error, ExceptionGroup) and error.subgroup(_FATAL):
            raise
        return ToolResult(encodable(describe(error)), is_error=True)
    message = f"{tool.name} did not finish in {tool.timeout:g} seconds. It may still have had its effect"
    return ToolResult(message, is_error=True)
