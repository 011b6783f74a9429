"""A tool call that is made in a user's thread: the hooks run on the loop, and the function in that thread.

The function may need its own thread, as an SQLite connection does. So the thread cannot wait inside the hooks. They
run in a task of the run, which stops where the function is due and hands the turn over.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from contextvars import Context, copy_context

import anyio

from ..runtime.calls.branches import BRANCH, Branch
from ..runtime.calls.live import LiveFrame
from ..runtime.errors import outlived
from ..runtime.protocol import ToolResult
from .threads import call_on_the_loop, in_a_thread

Execute = Callable[[], Awaitable[ToolResult]]


class Handover:
    """One call. `hooks` is awaited with the step that executes it, and may answer without that."""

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
