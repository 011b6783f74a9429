"""`side_effect`: the journal entry, approval and span of our tools, for a function that some other loop calls."""

from __future__ import annotations

import copy
import functools
import inspect
from collections.abc import Awaitable, Callable, Collection, Coroutine
from concurrent.futures import Future
from contextvars import Context, copy_context
from typing import TYPE_CHECKING, Any, TypeVar, cast, overload

import anyio

from ..runtime.calls.branches import BRANCH, Branch
from ..runtime.calls.journaling import MUST_BLOCK
from ..runtime.calls.live import LiveFrame
from ..runtime.errors import Misconfigured, ScaffoldError, outlived
from ..runtime.functions import in_a_thread, is_async
from ..runtime.protocol import ToolCall, ToolResult
from ..tools.calls import through_hooks
from .threads import call_on_the_loop, frame_here, on_the_loop

if TYPE_CHECKING:
    from .recording import Recording

F = TypeVar("F")
Execute = Callable[[], Awaitable[ToolResult]]

# Where the tools of LangChain, the OpenAI Agents SDK and Anthropic's SDK keep their functions.
_HOLDERS = ("func", "coroutine", "on_invoke_tool")


class Refused(ScaffoldError):
    """A call of a `side_effect` function was not approved."""


@overload
def side_effect(function: F, /) -> F: ...
@overload
def side_effect(
    *,
    name: str | None = None,
    ignore: Collection[str] = (),
    if_refused: Callable[[str], object] | None = None,
) -> Callable[[F], F]: ...
def side_effect(
    function: Any = None,
    /,
    *,
    name: str | None = None,
    ignore: Collection[str] = (),
    if_refused: Callable[[str], object] | None = None,
) -> Any:
    """Make each call of a function a tool call of its frame: approved, traced, and journaled.

    A resumed run gets the recorded result, and does not act twice. Outside a run it is the plain function.
    It goes on a sync or async function, or on a tool of pydantic-ai, LangChain or the OpenAI Agents SDK.

    Args:
        name: Its name in records. None is the function's or the tool's.
        ignore: Parameters that do not tell one call from another, and are not recorded. A framework's context
            is left out in any case.
        if_refused: Makes a result of the reason for a refusal: with `str`, a model is told. None raises `Refused`,
            except on a framework's tool, whose model is always told.

    Raises:
        TypeError: It is no such function or tool, or it yields.
        ValueError: `ignore` names no parameter.
    """

    def decorate(target: Any) -> Any:
        if inspect.isroutine(target) or isinstance(target, functools.partial):
            return _wrap(target, name, ignore, if_refused)
        tool = copy.copy(target)
        holder = tool
        if hasattr(tool, "function_schema"):  # pydantic-ai's
            holder = tool.function_schema = copy.copy(tool.function_schema)
        fields = [field for field in (*_HOLDERS, "function") if callable(getattr(holder, field, None))]
        if not fields:
            raise TypeError(
                f"side_effect takes a function, or a framework's tool that is made of one; got {target!r:.60}. "
                "Call it from a function, and decorate that"
            )
        for field in fields:
            setattr(
                holder, field, _wrap(getattr(holder, field), name or tool.name, ignore, if_refused or str)
            )
        return tool

    return decorate if function is None else decorate(function)


def _wrap(
    function: Any, name: str | None, ignore: Collection[str], if_refused: Callable[[str], object] | None
) -> Callable[..., Any]:
    from .recording import Recording  # pydantic would double the time of `import scaffold`

    if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
        raise TypeError(
            f"side_effect needs a function that returns its result, but {function.__name__} yields"
        )
    recording = Recording(function, name, ignore)

    if is_async(function):

        async def wrapper(*args: Any, **kwargs: Any) -> Any:
            if (frame := _recording_frame()) is None:
                return await function(*args, **kwargs)
            if not on_the_loop(frame):
                raise Misconfigured(f"A run stays on one event loop. In a thread, make {recording.name} sync")
            call = _Call(recording, args, kwargs)

            async def execute() -> ToolResult:
                return call.keep(await function(*args, **kwargs))

            return call.value_of(await call.through_hooks(execute), if_refused)

        return functools.wraps(function)(wrapper)

    @functools.wraps(function)
    def sync_wrapper(*args: Any, **kwargs: Any) -> Any:
        if (frame := _recording_frame()) is None:
            return function(*args, **kwargs)
        call = _Call(recording, args, kwargs)

        def act() -> ToolResult:
            return call.keep(function(*args, **kwargs))

        async def execute() -> ToolResult:
            return act()

        if on_the_loop(frame):
            result = _without_waiting(call.through_hooks(execute), recording.name)
        else:
            result = _ThreadCall(frame, call.through_hooks).run(act)
        return call.value_of(result, if_refused)

    return sync_wrapper


class _Call:
    """One call of a decorated function. The hooks deal in text, and the caller is owed the value."""

    def __init__(self, recording: Recording, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        self._recording = recording
        self._call = ToolCall("", recording.name, recording.arguments(args, kwargs))
        self._value: object = None
        self._result: ToolResult | None = None

    async def through_hooks(self, execute: Execute) -> ToolResult:
        return await through_hooks(self._call, self._recording, execute)

    def keep(self, value: object) -> ToolResult:
        self._value, self._result = value, ToolResult(self._recording.write(value))
        return self._result

    def value_of(self, result: ToolResult, if_refused: Callable[[str], object] | None) -> Any:
        if result == self._result:
            return self._value
        if not result.is_error:
            return self._recording.read(result.content)
        if if_refused is None:
            raise Refused(f"{self._recording.name}: {result.content}")
        return if_refused(result.content)


class _ThreadCall:
    """A call that is made in a user's thread: the hooks run on the loop, and the function in that thread.

    The function may need its own thread, as an SQLite connection does. So the thread cannot wait inside the hooks.
    They run in a task of the run, which stops where the function is due. They may also answer without it.
    """

    def __init__(self, frame: LiveFrame, hooks: Callable[[Execute], Awaitable[ToolResult]]) -> None:
        self._frame, self._hooks = frame, hooks
        self._context: Context | None = None  # set once the function is due; it has the call's span and lane
        self._acting: Future[ToolResult | None] = Future()  # None if the function raised
        self._error: BaseException | None = None
        self._outcome: Future[ToolResult] = Future()

    def run(self, act: Callable[[], ToolResult]) -> ToolResult:
        call_on_the_loop(self._frame, self._begin)
        if self._context is not None and self._acting.set_running_or_notify_cancel():
            result = None
            try:
                result = self._context.run(act)
            except BaseException as error:
                self._error = error
            self._acting.set_result(result)
        if not self._outcome.done():
            call_on_the_loop(self._frame, self._finish)
        return self._outcome.result()

    async def _begin(self) -> None:
        self._due, self._acted, self._ended = anyio.Event(), anyio.Event(), anyio.Event()
        parent = BRANCH.get()
        await parent.tasks.ready.wait()
        branch = Branch(parent.tasks, parent)
        parent.tasks.group.start_soon(self._through_hooks, branch)
        try:
            await self._due.wait()
        except BaseException:
            branch.cancel()
            raise

    async def _finish(self) -> None:
        self._acted.set()
        await self._ended.wait()

    async def _through_hooks(self, branch: Branch) -> None:
        BRANCH.set(branch)
        try:
            with branch.scope:
                self._outcome.set_result(await self._hooks(self._execute))
            if branch.scope.cancelled_caught:
                raise outlived()
        except BaseException as error:  # one that left this task would cancel the whole run
            self._outcome.set_exception(error)
        finally:
            branch.end()
            self._due.set()
            self._ended.set()

    async def _execute(self) -> ToolResult:
        self._context = await in_a_thread(copy_context)  # the loop's own would tell a thread that it is async
        self._due.set()
        try:
            await self._acted.wait()
        except anyio.get_cancelled_exc_class():
            # A thread cannot be cancelled. It has its effect, so its result must be kept, or a resume would act twice.
            if not self._acting.cancel() and (journal := self._frame.run.journal) is not None:
                journal.outlives(self._acting, None)
            raise
        if (result := self._acting.result()) is None:
            assert self._error is not None
            raise self._error
        return result


def _recording_frame() -> LiveFrame | None:
    frame = frame_here()
    return frame if frame is not None and frame.run.hooks is not None else None


def _without_waiting(steps: Coroutine[Any, Any, F], name: str) -> F:
    """A sync function that is called on the loop cannot wait. The journal and the spans never need to."""
    token = MUST_BLOCK.set(True)
    try:
        steps.send(None)
    except StopIteration as stop:
        return cast(F, stop.value)
    finally:
        MUST_BLOCK.reset(token)
    steps.close()
    raise Misconfigured(
        f"{name} must wait, as for an approval, and so cannot be called on the run's event loop. "
        "Make it async, or call it with asyncio.to_thread or anyio.to_thread.run_sync"
    )
