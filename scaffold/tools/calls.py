"""One tool call: checking it, and running it through the hooks."""

from __future__ import annotations

import inspect
import json
import re
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import replace
from functools import partial
from time import monotonic
from typing import Any

import anyio

from ..redaction import describe
from ..runtime.calls.branches import BRANCH
from ..runtime.calls.journaling import CALLED
from ..runtime.calls.live import live_frame
from ..runtime.calls.pausing import recorded
from ..runtime.errors import BudgetExceeded, CycleError, DepthExceeded, GeneratorError, JournalError
from ..runtime.escapes import escaped
from ..runtime.events import ToolCalled, ToolStarted
from ..runtime.functions import is_async
from ..runtime.protocol import Message, ToolCall, ToolResult
from ..runtime.values import check_awaited
from .results import as_result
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
    try:
        tool = _find(call.name, offered := as_tools(tools))
        call = replace(call, arguments=as_object(call.arguments))
        bound = _bind(tool, call.arguments)
    except BadCall as error:
        frame, result = live_frame(), ToolResult(str(error), is_error=True)
        if frame.run.journal is not None:
            frame.run.journal.invalid_call(call, result)
        if frame.run.hooks is not None:
            frame.run.hooks.emit(ToolCalled(frame, call, result))
        return result
    execute = partial(_execute, tool, bound)
    result = await (through_hooks(call, tool, execute, offered) if tool.hooks else execute())
    tool.note(result)
    return result


async def through_hooks(
    call: ToolCall, tool: object, execute: Callable[[], Awaitable[ToolResult]], offered: Sequence[Tool] = ()
) -> ToolResult:
    """Put a valid call through spans, the journal and approval, and `execute` it unless one of them answers.

    Args:
        tool: The `Tool` or function. A journal replays only what the same one gave.
        offered: The tools that may share its state.
    """
    frame = live_frame()
    run, hooks = frame.run, frame.run.hooks

    async def start() -> ToolResult:
        if run.journal is not None:
            await run.journal.starting_tool()
        if run.tasks.cancelling:  # a loser of a race must not act while its cancellation is on the way
            await BRANCH.get().wait_for_cancellation()
        if hooks is not None:
            hooks.emit(ToolStarted(frame, call))
        return await execute()

    if hooks is None:
        return await start()
    token = CALLED.set((call, tool, offered))
    try:
        result = await hooks.tool(frame, call, start)
    finally:
        CALLED.reset(token)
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


def with_valid_calls(message: Message) -> Message:
    """A reply with the names and arguments of its calls mended, so that a provider takes it back."""

    def mended(function: Mapping[str, Any]) -> dict[str, Any]:
        name, arguments = function.get("name") or "_", function.get("arguments") or ""
        try:
            arguments = as_object(arguments) if isinstance(arguments, str) else arguments
        except BadCall:
            arguments = "{}"  # the error quotes what was written
        return {**function, "name": re.sub(r"[^A-Za-z0-9_-]", "_", name)[:64], "arguments": arguments}

    calls = [{**call, "function": mended(call.get("function", {}))} for call in message["tool_calls"]]
    return {**message, "tool_calls": calls}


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
    if tool.once and await _began_before():
        message = (
            f"{tool.name} was interrupted, and may have run, wholly or in part. Check before you repeat it"
        )
        return ToolResult(message, is_error=True)
    try:
        if tool.timeout is None:  # nested cancel scopes would make deep delegation cost O(depth) a call
            return await _result(tool, bound)
        with anyio.move_on_after(tool.timeout):
            return await _result(tool, bound)
    except _FATAL:
        raise
    except (Exception, SystemExit) as error:  # a command-line parser in a tool exits on bad arguments
        if isinstance(error, ExceptionGroup) and error.subgroup(_FATAL):
            raise
        return ToolResult(escaped(describe(error)), is_error=True)
    message = f"{tool.name} did not finish in {tool.timeout:g} seconds. It may still have had its effect"
    return ToolResult(message, is_error=True)


async def _began_before() -> bool:
    """Whether an earlier visit began this call. The journal has the mark before the tool acts."""
    marked_now: list[bool] = []
    await recorded("began", lambda: marked_now.append(True))
    return not marked_now


async def _result(tool: Tool, bound: Callable[[], object]) -> ToolResult:
    journal = live_frame().run.journal
    if journal is None or not tool.hooks or is_async(tool.function):
        return _converted(tool, await invoke(bound, tool.function))

    # A thread cannot be cancelled. It has its effect, so its result must be kept, or a resume would act twice.
    late: Future[ToolResult | None] = Future()

    def in_thread() -> object:
        if not late.set_running_or_notify_cancel():
            return None
        result = None
        try:
            value = bound()
            if inspect.isawaitable(value):
                return value
            return (result := _converted(tool, value))
        finally:
            late.set_result(result)

    started = monotonic()
    try:
        return _converted(tool, await invoke(in_thread, in_thread))
    except anyio.get_cancelled_exc_class():
        left = None if tool.timeout is None else tool.timeout - (monotonic() - started)
        if not late.cancel() and (left is None or left > 0):
            journal.outlives(late, left)
        raise


def _converted(tool: Tool, value: object) -> ToolResult:
    check_awaited(value, tool.name)
    return as_result(value)
