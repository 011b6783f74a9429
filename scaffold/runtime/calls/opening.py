"""A call of a scaffold: opening its frame, running its body, and closing it."""

from __future__ import annotations

import threading
from collections.abc import Awaitable, Coroutine
from contextlib import nullcontext
from time import monotonic
from typing import Any

from ..errors import BudgetExceeded, DepthExceeded, FrameOverflow, ScaffoldError, no_frame
from ..events import FrameClosed, FrameOpened
from ..hooks import Hooks
from ..models import at_depth
from ..protocol import Text
from ..resources.budgets import BUDGET
from ..values import check_awaited, measure
from . import memo
from .driver import drive, push
from .live import LIVE, LiveFrame, Trail
from .scaffolds import Scaffold
from .strict import check_held

_WITHOUT_PARTS = frozenset({str, Text, int, bool, type(None)})
_TRACEBACK_LEVELS = 5  # an error shows this many frames from where it began, and as many from the root


def call(scaffold: Scaffold, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Coroutine[Any, Any, Any]:
    return _share(scaffold, args, kwargs) if scaffold.memo else enter(scaffold, args, kwargs, None)


def self_call(*args: Any, **kwargs: Any) -> Coroutine[Any, Any, Any]:
    """Call the current scaffold in a fresh frame; in a method, on the same `self`. Await the result."""
    frame = LIVE.get()
    if frame is None or not frame.depth:
        raise no_frame()
    scaffold, args = frame.scaffold, frame.receiver + args
    return _share(scaffold, args, kwargs) if scaffold.memo else enter(scaffold, args, kwargs, None)


async def enter(
    scaffold: Scaffold, args: tuple[Any, ...], kwargs: dict[str, Any], entry: memo.Entry | None
) -> Any:
    """Run one frame. This is the hot path, so its rare cases are kept in the functions below."""
    caller = LIVE.get()
    if caller is None:
        raise no_frame()
    run = caller.run
    if monotonic() > run.turn_at:
        await run.give_turn()
    route = run.route
    if scaffold.model is not None:
        route = run.models.known(scaffold.model) or await run.load(scaffold.model)

    frame = LiveFrame()
    frame.run = run
    frame.scaffold = scaffold
    frame.name = scaffold.name
    frame.caller = caller
    frame.depth = depth = caller.depth + 1
    frame.models = models = route[0] if len(route) == 1 else at_depth(route, depth)
    frame.count = count = models[0].count if models else run.count
    bound = run.limits.frame_tokens
    if bound is None or scaffold.frame_tokens is not None:
        bound = _bound(scaffold, frame)
    frame.bound = bound
    frame.entry = entry or caller.entry
    frame.trail = None
    frame.closers = None
    frame.task = task = run.current_task()
    frame.receiver, given = (args[:1], args[1:]) if scaffold.is_method else ((), args)
    size = 0
    for value in scaffold.counted(args, kwargs) if kwargs or scaffold.handles else given:
        size += measure(value, count, models)
    frame.arguments_size = size

    if threading.get_ident() != run.thread:
        raise ScaffoldError(
            "A run stays on one event loop. From a thread, use anyio.from_thread.run(scaffold, ...)"
        )
    if depth > run.max_depth:
        run.too_deep += 1
        raise DepthExceeded(allowed=run.max_depth, used=depth).at(frame)
    if bound is not None and size > bound:
        raise FrameOverflow("The arguments do not fit", allowed=bound, used=size).at(frame)
    if run.limits.strict and depth > 1:
        check_held(caller, (*given, *kwargs.values()), size)
    if run.budget.counting:
        _charge(frame)

    frame.body = body = scaffold.function(*args, **kwargs)
    frame.id = run.frames = run.frames + 1
    if depth > run.depth:
        run.depth = depth
    frame.size = size  # as `resize`, without the call
    run.space = space = run.space + size
    if space > run.global_space:
        run.global_space = space
    if size > run.local_space:
        run.local_space = size
    token = LIVE.set(frame)
    try:
        # A new task has no driver yet, and a coroutine pushed there would reach the event loop.
        running = push(body) if task is caller.task else drive(body)
        if run.hooks is None:
            value = await running
            size = _measure_result(frame, value)
        else:
            value, size = await _observed(run.hooks, frame, given, kwargs, running)
    except BaseException as error:
        body.close()  # it never started if a hook failed first, and Python would warn of that
        _shorten_traceback(frame, error)
        raise
    finally:
        run.space -= frame.size
        frame.body = frame.task = frame.trail = None
        if frame.closers is not None:
            _call_closers(frame)
        try:  # noqa: SIM105 (`suppress` is slower)
            LIVE.reset(token)
        except ValueError:  # an abandoned run, closed by the garbage collector in some other context
            pass
    if run.limits.strict and depth > 1:
        check_held(caller, (value,), size)
    return value


async def _share(scaffold: Scaffold, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """Give the value of an equal call, done or in flight; failing that, evaluate this one."""
    caller = LIVE.get()
    if caller is None:
        raise ScaffoldError("self_call() was awaited outside its run")
    run = caller.run
    if monotonic() > run.turn_at:
        await run.give_turn()
    key, budget = memo.key(run.identity, scaffold, args, kwargs), BUDGET.get()
    while (entry := run.memo.get(key)) is not None:
        if entry.open:
            with run.journal.idle() if run.journal else nullcontext():
                await memo.join(entry, caller.entry, scaffold.name)
        if not entry.holds_for(budget, caller.depth):
            if run.memo.get(key) is entry:
                del run.memo[key]
            continue
        # The calls above now rest on the same limits.
        run.too_deep += entry.depth > 0
        budget.refusals += entry.budget is not None
        if entry.error is not None:
            raise entry.error
        if entry.value is not memo.NOTHING:
            run.memo_hits += 1
            if run.limits.strict and caller.depth:
                check_held(caller, (entry.value,), measure(entry.value, caller.count, caller.models))
            return entry.value
        # It was cancelled, or its outcome was not for sharing. The first waiter to wake takes over.

    run.memo[key] = entry = memo.Entry(caller.entry)
    refusals, too_deep = memo.refusals(budget), run.too_deep
    try:
        entry.value = value = await enter(scaffold, args, kwargs, entry)
    except Exception as error:
        if not (run.limits.strict and isinstance(error, FrameOverflow)):  # which may be the caller's own
            entry.error = error
        raise
    finally:
        if memo.refusals(budget) != refusals:
            entry.budget = budget
        if run.too_deep != too_deep:
            entry.depth = caller.depth
        memo.finish(entry)
        if entry.value is memo.NOTHING:
            run.memo.pop(key, None)
    return value


def _bound(scaffold: Scaffold, frame: LiveFrame) -> int | None:
    bound = frame.run.limits.frame_tokens
    if bound is None and frame.models:
        windows = [model.window for model in frame.models]
        bound = None if None in windows else max(filter(None, windows))
    own = scaffold.frame_tokens
    return bound if own is None or (bound is not None and bound < own) else own


def _call_closers(frame: LiveFrame) -> None:
    closers, frame.closers = frame.closers or [], None
    for callback in closers:
        callback()


def _charge(frame: LiveFrame) -> None:
    try:
        BUDGET.get().open_frame()
    except BudgetExceeded as error:
        raise error.at(frame) from None


def _measure_result(frame: LiveFrame, value: object) -> int:
    if type(value) not in _WITHOUT_PARTS:
        check_awaited(value, frame.name)
    size = measure(value, frame.count, frame.models)
    if size > frame.size:
        if frame.bound is not None and size > frame.bound:
            raise FrameOverflow("The result does not fit", allowed=frame.bound, used=size)
        frame.resize(size)
    return size


async def _observed(
    hooks: Hooks, frame: LiveFrame, args: tuple[Any, ...], kwargs: dict[str, Any], running: Awaitable[Any]
) -> tuple[Any, int]:
    with hooks.frame(frame, args, kwargs):
        hooks.emit(FrameOpened(frame, args, kwargs))
        try:
            value = await running
            size = _measure_result(frame, value)
        except BaseException as error:
            hooks.emit(FrameClosed(frame, None, error))
            raise
        hooks.emit(FrameClosed(frame, value, None))
    return value, size


def _shorten_traceback(frame: LiveFrame, error: BaseException) -> None:
    """Leave out the middle of a deep traceback, which would keep every frame's variables alive."""
    trail = frame.trail
    if trail is None or trail.error is not error:
        trail = Trail(error, frame)
    if frame.depth > _TRACEBACK_LEVELS and trail.origin.depth - frame.depth >= _TRACEBACK_LEVELS:
        error.__traceback__ = trail.traceback
    trail.traceback = error.__traceback__
    frame.caller.trail = trail
