"""Approving or refusing tool calls before they run."""

from __future__ import annotations

import json
import threading
from collections.abc import Awaitable, Callable
from contextvars import ContextVar
from dataclasses import replace
from functools import partial
from typing import Annotated, Any

from ..runtime.calls.journaling import CALLED, Asking
from ..runtime.calls.pausing import ask, pause
from ..runtime.frame import Frame
from ..runtime.functions import is_async
from ..runtime.hooks import Hook
from ..runtime.protocol import ToolCall, ToolResult
from .calls import call_tool
from .tool import Tool, invoke

Verdict = bool | str | dict[str, Any]
Decide = Callable[[ToolCall], Verdict | Awaitable[Verdict]]

_CHANGED: ContextVar[tuple[Hook, ToolCall] | None] = ContextVar("scaffold.changed_call", default=None)
_CHANGE = {"type": "object", "properties": {"arguments": {"type": "object"}}, "required": ["arguments"]}


def approval(decide: Decide) -> Hook:
    """A hook for `Runtime(hooks=[...])` that puts each valid tool call, at any depth, to `decide`.

    Only `True` lets a call run. A string refuses it and tells the model why. An exception ends the run.
    `{"arguments": {...}}` lets it run with those instead, once they have been validated as a model's are.
    A sync `decide` runs in a thread, one call at a time, so it may ask at the terminal. The wait does not count
    towards the tool's time-out. With `approval(pause)` each call is a question, and the run waits for its answer.
    """
    if not callable(decide):
        raise TypeError(
            f"approval needs a function from a ToolCall to True, False or a reason; got {decide!r}"
        )
    return _Approval(_pause if decide is pause else decide)


async def _pause(call: ToolCall) -> Any:
    from pydantic import AfterValidator, WithJsonSchema

    _, tool, _ = CALLED.get() or (None, None, ())

    def checked(verdict: dict[str, Any]) -> dict[str, Any]:
        """So that a person's mistake is refused, and the question stays open."""
        if (arguments := _new_arguments(verdict)) is None or not isinstance(tool, Tool):
            raise ValueError('expected {"arguments": {...}}, for a tool that an agent calls')
        tool.bind(arguments)
        return verdict

    change: Any = Annotated[dict[str, Any], AfterValidator(checked), WithJsonSchema(_CHANGE)]
    return await ask(Asking(call, bool | str | change, known_as=bool | str))


def _new_arguments(verdict: object) -> str | None:
    match verdict:
        case {"arguments": dict(arguments), **rest} if not rest:
            return json.dumps(arguments)
    return None


class _Approval(Hook):
    def __init__(self, decide: Decide) -> None:
        self.decide = decide
        self.turn = threading.Lock()

    async def tool(
        self, frame: Frame, call: ToolCall, proceed: Callable[[], Awaitable[ToolResult]]
    ) -> ToolResult:
        if (changed := _CHANGED.get()) and changed[0] is self and changed[1] == call:
            _CHANGED.set(None)  # the calls that the tool makes in its turn are asked about
            return await proceed()
        verdict = await invoke(partial(self._ask, call), self.decide)
        if verdict is True:
            return await proceed()
        _, tool, offered = CALLED.get() or (None, None, ())
        if (arguments := _new_arguments(verdict)) is not None and isinstance(tool, Tool):
            # As a call of its own, so that it is validated, and every other hook sees what will really run.
            token = _CHANGED.set((self, call := replace(call, arguments=arguments)))
            try:
                result = await call_tool(call, offered)
            finally:
                _CHANGED.reset(token)
            return replace(
                result,
                content=f"[The arguments were changed to {arguments}]\n{result.content}",
                is_json=False,
            )
        reason = f": {verdict}" if verdict and isinstance(verdict, str) else ""
        return ToolResult(f"The call was refused{reason}", is_error=True)

    def _ask(self, call: ToolCall) -> object:
        if is_async(self.decide):
            return self.decide(call)
        with self.turn:
            return self.decide(call)
