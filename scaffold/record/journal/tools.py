"""Tool calls: answering from the journal what it holds, and writing down what it does not."""

from __future__ import annotations

import inspect
import json
import math
from collections.abc import Awaitable, Callable, Iterable
from concurrent.futures import Future
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from time import monotonic, time
from types import FunctionType
from typing import Any

import anyio

from ...runtime.calls.journaling import CALLED
from ...runtime.calls.live import LiveFrame
from ...runtime.errors import BudgetExceeded, JournalError
from ...runtime.hooks import logger
from ...runtime.identity import Settled, holdings
from ...runtime.protocol import ToolCall, ToolResult
from . import codec
from .activity import Work
from .input_files import InputFiles
from .keys import LANE, Lane, digest
from .spending import still_refuses
from .steps import StepRows, check_going_on, do_anew
from .store import open_store
from .store.protocol import RunRow, StepRow, Store
from .visit import Visit

_POLL = 0.01

# The threads of cancelled tools, each with its journal, its run and its deadline. A visit may end before they do.
_threads: dict[object, tuple[str, int, float]] = {}


class ToolCalls:
    def __init__(self, visit: Visit, inputs: InputFiles) -> None:
        self.visit, self.inputs = visit, inputs
        self.rows = StepRows(visit)
        self._warned: set[str] = set()

    async def tool(
        self, frame: LiveFrame, call: ToolCall, proceed: Callable[[], Awaitable[ToolResult]]
    ) -> ToolResult:
        visit = self.visit
        check_going_on(visit, frame)
        lane, key = self._place(call)
        tool = self._identity(call)
        if found := self.rows.read(key):
            number, _, failed, fields = found
            error = codec.read_error(fields) if failed else None
            if fields.get("tool", tool) != tool:
                self._warn_of_change(call.name)
            elif fields.get("limits", visit.run.limits) == visit.run.limits and (
                not failed or _repeats(error)
            ):
                self.rows.replayed(lane, number, key, fields)
                if "limits" in fields:
                    lane.work.meet_a_limit()
                if error is not None:
                    raise error
                return codec.read_result(fields)

        step = _ToolStep(lane, Work("step", lane.work), key, call, tool, time())
        token = _TOOL_STEP.set(step)
        try:
            result = await do_anew(visit, lane, key, step.work, proceed)
        except Exception as error:
            await self._write_tool(step, codec.error_fields(error, visit.redact_errors))
            raise
        finally:
            _TOOL_STEP.reset(token)
        await self._write_tool(step, codec.result_fields(result))
        return result

    async def starting(self) -> None:
        if (step := _TOOL_STEP.get()) is not None:
            step.ran = True
        await self.visit.commit()
        await self.visit.confirm()

    def invalid_call(self, call: ToolCall, result: ToolResult) -> None:
        """It is only for show, and must not name a user's task: that would move the keys of an older run."""
        lane = LANE.get()
        key = lane.next_key(f"invalid\0{call.name}\0{call.arguments}")
        if found := self.visit.earlier.get(key):
            self.rows.replayed(lane, found[0], key, {})
        else:
            fields = {**codec.result_fields(result), "id": call.id, "invalid": True}
            self.rows.add(lane, None, key, "tool", call.name[:100], time(), 0, _stored(call), fields)

    def outlives(self, result: Future[ToolResult | None], seconds: float | None) -> None:
        """Write the thread's result when it comes, so that a resume does not act twice."""
        step, run, store = _TOOL_STEP.get(), self.visit.run, self.visit.store
        if step is None or step.work.unwound:
            return
        make = self.rows.reserve(step.lane.frame, step.key, step.call.name, step.started, _stored(step.call))
        _threads[result] = store.name, run.number, monotonic() + (math.inf if seconds is None else seconds)

        def write(_: object) -> None:
            try:
                if result in _threads and (late := result.result()) is not None:
                    with suppress(JournalError), open_store(store.location, create=False) as again:
                        row = make(codec.result_fields(late) | {"id": step.call.id, "tool": step.tool})
                        if written := again.append(run, {StepRow: {None: row}}):
                            written.result()
            finally:
                _threads.pop(result, None)

        result.add_done_callback(write)

    def _place(self, call: ToolCall) -> tuple[Lane, bytes]:
        text = _stored(call) if self.visit.run.old_visits else _in_order(call.arguments)
        lane = self.visit.lane(text)
        return lane, lane.next_key(f"tool\0{call.name}\0{text}")

    def _identity(self, call: ToolCall) -> str:
        """It is beside the key and not in it, so that a tool that runs again can be reported."""
        called, tool, offered = CALLED.get() or (None, None, ())
        # A replayed tool assigns nothing. If what it assigns counted as a setting of another, that would act twice.
        view = Settled(with_code=True, state=_assigned_by(each.function for each in offered))
        text = view(tool) if called is call else ""
        named = [_in_order(call.arguments), *view.texts] if getattr(tool, "follows_inputs", True) else []
        return digest(b"", text + self.inputs.named_in(named)).hex()[:16]

    async def _write_tool(self, step: _ToolStep, fields: dict[str, Any]) -> None:
        fields |= {"id": step.call.id, "tool": step.tool}
        if fields.get("is_error") and not step.ran:
            fields["refused"] = True
        if step.work.limited:
            fields["limits"] = self.visit.run.limits
        self.rows.add(
            step.lane,
            step.work,
            step.key,
            "tool",
            step.call.name,
            step.started,
            0,
            _stored(step.call),
            fields,
        )
        self.inputs.notice_writes()
        await self.visit.commit()

    def _warn_of_change(self, name: str) -> None:
        if name not in self._warned:
            self._warned.add(name)
            logger.warning(
                "The tool %s runs again in the run %s: its code, what it holds or a file that it names has changed",
                name,
                self.visit.run.id,
            )


@dataclass(slots=True)
class _ToolStep:
    lane: Lane
    work: Work
    key: bytes
    call: ToolCall
    tool: str
    started: float
    ran: bool = False  # no hook refused it


_TOOL_STEP: ContextVar[_ToolStep | None] = ContextVar("scaffold.tool_step", default=None)


async def wait_for_threads(visit: Visit) -> None:
    """Wait until each of the run's has written its result, or has passed its tool's time-out."""
    own = visit.store.name, visit.run.number
    while any(thread[:2] == own and thread[2] > monotonic() for thread in _threads.copy().values()):
        await anyio.sleep(_POLL)
    forget_threads(visit.store, visit.run)


def forget_threads(store: Store, run: RunRow) -> None:
    for key, thread in _threads.copy().items():
        if thread[:2] == (store.name, run.number):
            _threads.pop(key, None)


def _assigned_by(functions: Iterable[Any]) -> set[str]:
    """The attributes and the outer variables that a user's tools assign."""
    names: set[str] = set()
    for function in functions:
        while isinstance(function := inspect.unwrap(function), partial):
            function = function.func
        for each in (getattr(function, "__func__", function), *holdings.behaviour(function)):
            if isinstance(each, FunctionType) and not holdings.is_from_a_library(each):
                names |= holdings.assigned_in(each.__code__)
    return names


def _repeats(error: Exception | None) -> bool:
    return still_refuses(error) if isinstance(error, BudgetExceeded) else error is not None


def _stored(call: ToolCall) -> str:
    return codec.dumps({"arguments": call.arguments})


def _in_order(arguments: str) -> str:
    try:
        return json.dumps(json.loads(arguments), sort_keys=True, ensure_ascii=False)
    except (ValueError, RecursionError):
        return arguments
