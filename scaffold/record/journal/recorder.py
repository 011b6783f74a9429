"""The hook through which a run reaches its journal."""

from __future__ import annotations

import json
from collections.abc import Awaitable, Callable, Iterator, Mapping
from concurrent.futures import Future
from contextlib import AbstractContextManager, contextmanager
from itertools import islice
from time import time
from typing import Any, cast

from ...redaction import describe
from ...runtime.calls.journaling import Asking
from ...runtime.calls.live import LiveFrame, live
from ...runtime.calls.run import Run
from ...runtime.errors import LimitExceeded, Paused, ProtocolError, RunCancelled, ScaffoldError
from ...runtime.events import Event, Forced, FrameClosed
from ...runtime.frame import Frame
from ...runtime.hooks import Fork, Hook
from ...runtime.protocol import Reply, ToolCall, ToolResult
from ...runtime.query import Query
from ...runtime.requests.live import LiveQuery
from ..display import json_text, shorten, show, show_arguments
from .activity import Work
from .format_1 import OldNames, OldSteps
from .identity import Names
from .input_files import InputFiles
from .keys import LANE, FrameState
from .lookup import VALUE, Wanted
from .questions import Questions
from .races import Race
from .requests import Requests
from .rewards import reward_key
from .spending import JournalAccount
from .steps import do_anew, storable
from .store.protocol import FrameRow, StepChange
from .tools import ToolCalls
from .visit import Visit

_PREVIEW = 400  # characters kept of a frame's arguments and result, which are only for show
_ROOT_PREVIEW = 20_000

_Head = tuple[int, bytearray, int, bytearray | None, str, str, int | None, float]  # of a `FrameRow`


class Recorder(Hook):
    """The hook, and the run's `Journal`.

    Attributes:
        rejected: The latest `ProtocolError`, and the numbers of the replies that led to it.
    """

    def __init__(self, visit: Visit, wanted: Wanted, answers: Mapping[str, object]) -> None:
        visit.read_earlier_visits()
        self.visit, self.run_id, call = visit, visit.run.id, wanted.call
        self.prompt_version = visit.run.prompts
        self.input_files = InputFiles(
            visit, call.given if visit.run.client is None else ()
        )  # a client names none
        self.account: JournalAccount | None = None
        self.rejected: tuple[ProtocolError, tuple[int, ...]] | None = None
        old = OldSteps(visit, visit.run.call in wanted.old_ids) if visit.run.old_visits else None
        self._requests, self._tools = Requests(visit, old), ToolCalls(visit, self.input_files)
        self._names = OldNames(call) if old else Names(call)
        self.questions = Questions(visit, self._names.arguments(call), answers)
        self._open: dict[Frame, tuple[_Head, FrameState]] = {}

    def attach(self, run: Run) -> None:
        run.journal = self
        run.budget.account = self.account = JournalAccount(self.visit, b"", run.budget, None)

        def stop(reason: ScaffoldError) -> None:
            if self._open and run.verdict is None and not run.ended:
                run.stop(reason)

        self.visit.stop = stop

    @contextmanager
    def frame(self, frame: Frame, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> Iterator[None]:
        frame, visit = live(frame), self.visit
        if self.account is None:  # given to the runtime as a plain hook
            self.attach(frame.run)
        # A memoized call is keyed from the top, since on a replay another caller may be the first to make it.
        shared = self._names.memoized(frame, args, kwargs) if frame.scaffold.memo else None
        # The root's arguments are in no key, so that a change of them asks again only what it changes.
        text = "" if frame.depth == 1 else shared or self._names.frame(frame, args, kwargs)
        outer = visit.lane(text)
        key = (visit.top if shared else outer).next_key(text)
        named = {name: _start_of(value) for name, value in kwargs.items()} if kwargs else kwargs
        arguments = self._preview(show_arguments(tuple(map(_start_of, args)), named), frame)
        number = found[0] if (found := visit.earlier.get(key)) else visit.next_number()
        outer.work.contains(number)
        parent = bytearray(outer.frame.key) or None
        head = number, bytearray(key), visit.number, parent, frame.name, arguments, frame.bound, time()
        lane = outer.below(key, outer.task, outer.work)
        lane.frame = FrameState(key, outer.frame.base)
        self._open[frame] = head, lane.frame
        if found and visit.noted(reward_key(key)):  # an edit may have taken it away
            visit.note(reward_key(key), "", lane.frame)
        visit.put(FrameRow(*head, frame.size, "open", None, None, None), number)
        token = LANE.set(lane)
        try:
            yield
        except BaseException as error:
            if shared and not isinstance(error, Exception):
                visit.top.next_key(text, -1)  # whoever takes the call over takes its place too
            raise
        finally:
            LANE.reset(token)

    def event(self, event: Event) -> None:
        if type(event) is FrameClosed:
            self._close(live(event.frame), event.value, event.error)
        elif type(event) is Forced and event.frame in self._open:
            self._open[event.frame][1].forced = event.limit
            LANE.get().work.meet_a_limit()

    def _close(self, frame: LiveFrame, value: object, error: BaseException | None) -> None:
        visit, outcome = self.visit, None
        if frame.run.verdict is not None:
            waits = isinstance(frame.run.verdict, Paused) or visit.before.status == "paused"
            status = "paused" if waits and not isinstance(frame.run.verdict, RunCancelled) else "cancelled"
        elif error is None:
            status, outcome = "done", self._preview(show(_start_of(value)), frame)
            if frame.depth == 1 and visit.run.client is not None:
                visit.note(VALUE, visit.redact(json.dumps(json.loads(json_text(value)))), visit.top.frame)
        elif isinstance(error, Exception):
            status, outcome = "failed", self._preview(describe(error, visit.redact_errors), frame)
        else:
            status = "cancelled"
        head, state = self._open.pop(frame)
        if isinstance(error, LimitExceeded):
            LANE.get().work.meet_a_limit()
        if isinstance(error, ProtocolError) and not (self.rejected and self.rejected[0] is error):
            self.rejected = error, state.tries
            for number in state.tries[-1:]:
                visit.put(StepChange(number, rejected=1), (number, "rejected"))
        visit.put(FrameRow(*head, frame.size, status, outcome, time(), state.forced), head[0])
        visit.flush_if_many()

    def _preview(self, text: str, frame: Frame) -> str:
        length = _ROOT_PREVIEW if frame.depth == 1 else _PREVIEW
        return storable(shorten(self.visit.redact(text[: 2 * length]), length))

    async def request(self, query: Query, proceed: Callable[[], Awaitable[Reply]]) -> Reply:
        try:
            return await self._requests.request(cast(LiveQuery, query), proceed)
        finally:
            live(query.frame).run.halt = self.visit.failure

    async def tool(
        self, frame: Frame, call: ToolCall, proceed: Callable[[], Awaitable[ToolResult]]
    ) -> ToolResult:
        return await self._tools.tool(live(frame), call, proceed)

    def sending(self, query: Query) -> Awaitable[None]:
        return self._requests.sending(cast(LiveQuery, query))

    def starting_tool(self) -> Awaitable[None]:
        return self._tools.starting()

    def reject(self) -> None:
        self._requests.reject(LANE.get())

    def reward(self, frame: Frame, value: float) -> None:
        if opened := self._open.get(live(frame)):
            self.visit.note(reward_key(opened[1].key), repr(value), opened[1])

    def fork(self) -> Fork:
        return Race(self.visit, self._names)

    async def ask(self, frame: Frame, asking: Asking) -> Any:
        return await self.questions.ask(live(frame), asking)

    async def keep(self, name: str, produce: Callable[[], Any]) -> Any:
        visit = self.visit
        lane = visit.lane(f"value\0{name}")
        key = lane.next_key(f"value\0{name}")
        if (note := visit.noted(key)) is not None:
            if inner := visit.noted(key + b"rows"):
                visit.skipped.append(tuple(json.loads(inner)))
            return json.loads(visit.secrets.decrypt(note))
        work = Work("step", lane.work)
        text = json.dumps(await do_anew(visit, lane, key, work, produce))
        visit.note(key, visit.secrets.encrypt(text), lane.frame)
        if work.first_row is not None:
            visit.note(key + b"rows", json.dumps([work.first_row, visit.next_number()]), lane.frame)
        await visit.commit()
        return json.loads(text)  # as a replay will have it

    def create_key(self) -> None:
        self.visit.store.key(create=True)

    def idle(self) -> AbstractContextManager[object]:
        return self.visit.activity.idle(LANE.get().work)

    def invalid_call(self, call: ToolCall, result: ToolResult) -> None:
        self._tools.invalid_call(call, result)

    def outlives(self, result: Future[ToolResult | None], seconds: float | None) -> None:
        self._tools.outlives(result, seconds)


def _start_of(value: Any) -> object:
    """More than a preview shows, so that a huge argument is not written out whole for one."""
    kind = type(value)
    if kind is str:
        return value[: 2 * _ROOT_PREVIEW]
    if kind is list or kind is tuple:
        return value[:_PREVIEW]
    return dict(islice(value.items(), _PREVIEW)) if kind is dict else value
