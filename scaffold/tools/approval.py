"""Approving or refusing tool calls before they run."""

from __future__ import annotations

import threading
from collections.abc import Awaitable, Callable
from functools import partial

from ..runtime.calls.pausing import pause
from ..runtime.frame import Frame
from ..runtime.functions import is_async
from ..runtime.hooks import Hook
from ..runtime.protocol import ToolCall, ToolResult
from .tool import invoke

Decide = Callable[[ToolCall], bool | str | Awaitable[bool | str]]


def approval(decide: Decide) -> Hook:
    """A hook for `Runtime(hooks=[...])` that puts each valid tool call, at any depth, to `decide`.

    Only `True` lets a call run. A string refuses it and tells the model why. An exception ends the run.
    A sync `decide` runs in a thread, one call at a time, so it may ask at the terminal. The wait does not count
    towards the tool's time-out. With `approval(pause)` each call is a question, and the run waits for its answer.
    """
    if not callable(decide):
        raise TypeError(
            f"approval needs a function from a ToolCall to True, False or a reason; got {decide!r}"
        )
    return _Approval(_pause if decide is pause else decide)


async def _pause(call: ToolCall) -> bool | str:
    return await pause(call, output=bool | str)  # type: ignore[no-any-return]


class _Approval(Hook):
    def __init__(self, decide: Decide) -> None:
        self.decide = decide
        self.turn = threading.Lock()

    async def tool(
        self, frame: Frame, call: ToolCall, proceed: Callable[[], Awaitable[ToolResult]]
    ) -> ToolResult:
        verdict = await invoke(partial(self._ask, call), self.decide)
        if verdict is True:
            return await proceed()
        reason = f": {verdict}" if verdict and isinstance(verdict, str) else ""
        return ToolResult(f"The call was refused{reason}", is_error=True)

    def _ask(self, call: ToolCall) -> object:
        if is_async(self.decide):
            return self.decide(call)
        with self.turn:
            return self.decide(call)
