"""A call of a scaffold: opening its frame, running its body, and closing it."""

from __future__ import annotations

import inspect
import threading
from collections.abc import Awaitable, Callable, Coroutine, Mapping
from dataclasses import dataclass
from time import monotonic
from types import TracebackType
from typing import Any

from .driver import drive, push
from .errors import BudgetExceeded, DepthExceeded, FrameOverflow, ScaffoldError
from .events import FrameClosed, FrameOpened
from .frame import CURRENT, Frame
from .hooks import Hooks
from .ledger import BUDGET
from .memo import Entry, share
from .models import at_depth
from .routing import GeneratorLike
from .strict import check_held
from .values import measure

Body = Callable[..., Coroutine[Any, Any, Any]]

_TRACEBACK_LEVELS = 5  # an error shows this many frames from where it began, and as many from the root


class Scaffold:
    """An async function and the settings of its frames."""

    def __init__(
        self,
        function: Body,
        name: str,
        model: GeneratorLike | None = None,
        frame_tokens: int | None = None,
        memo: bool = False,
    ) -> None:
        self.function = function
        self.name = name
        self.model = model
        self.frame_tokens = frame_tokens
        self.memo = memo
        self.signature = inspect.signature(function)
        parameters = list(self.signature.parameters.values())
        in_class = "." in getattr(function, "__qualname__", "").rpartition("<locals>.")[2]
        self.is_method = in_class and bool(parameters) and parameters[0].name in ("self", "cls")
        positional = all(parameter.kind <= parameter.POSITIONAL_OR_KEYWORD for parameter in parameters)
        self.arity = len(parameters) if positional else -1

    def call(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Coroutine[Any, Any, Any]:
        return share(self, args, kwargs, enter) if self.memo else enter(self, args, kwargs, None)

    def arguments(self, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> tuple[Any, ...]:
        """One value for each parameter, so that `f(1)`, `f(x=1)` and a default of 1 are the same call."""
        if not kwargs and len(args) == self.arity:
            return args
        bound = self.signature.bind(*args, **kwargs)
        bound.apply_defaults()
        return tuple(bound.arguments.values())


def current_frame() -> Frame:
    """The frame that is running.

    Raises:
        ScaffoldError: No scaffold is running.
    """
    frame = CURRENT.get()
    if frame is None or not frame.depth:
        raise ScaffoldError("No scaffold is running: this works only inside a function marked @recursive")
    return frame


def self_call(*args: Any, **kwargs: Any) -> Coroutine[Any, Any, Any]:
    """Call the current scaffold in a fresh frame; in a method, on the same `self`. Await the result."""
    frame = current_frame()
    return frame.scaffold.call(frame.receiver + args, kwargs)


async def enter(
    scaffold: Scaffold, args: tuple[Any, ...], kwargs: dict[str, Any], entry: Entry | None
) -> Any:
    """Run one frame. This is the hot path, so its rare cases are kept in the functions below."""
    caller = CURRENT.get()
    if caller is None:
        caller = current_frame()  # raises
    run = caller.run
    if monotonic() > run.turn_at:
        await run.give_turn()
    route = run.route
    if scaffold.model is not None:
        route = run.models.known(scaffold.model) or await run.models.load(scaffold.model)

    frame = Frame()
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
    for value in (*given, *kwargs.values()) if kwargs else given:
        size += measure(value, count)
    frame.arguments_size = size

    if threading.get_ident() != run.thread:
        raise ScaffoldError(
            "A run stays on one event loop. From a thread, use anyio.from_thread.run(scaffold, ...)"
        )
    if depth > run.max_depth:
        raise DepthExceeded(allowed=run.max_depth, used=depth).at(frame)
    if bound is not None and size > bound:
        raise FrameOverflow("The arguments do not fit", allowed=bound, used=size).at(frame)
    if run.limits.strict and depth > 1:
        check_held(caller, (*given, *kwargs.values()), size)
    if run.metered:
        _charge(frame)

    frame.body = body = scaffold.function(*args, **kwargs)
    frame.id = run.frames = run.frames + 1
    if depth > run.depth:
        run.depth = depth
    frame.size = 0
    frame.resize(size)
    token = CURRENT.set(frame)
    try:
        # A task that the user started has no driver yet.
        running = push(body) if task is caller.task else drive(body)
        if run.hooks is None:
            value = await running
            size = _measure_result(frame, value)
        else:
            value, size = await _observed(run.hooks, frame, given, kwargs, running)
    except BaseException as error:
        body.close()
        _shorten_traceback(frame, error)
        raise
    finally:
        run.space -= frame.size
        frame.body = frame.task = frame.trail = None
        if frame.closers is not None:
            _call_closers(frame)
        try:  # noqa: SIM105 (`suppress` is slower)
            CURRENT.reset(token)
        except ValueError:  # an abandoned run, closed by the garbage collector in some other context
            pass
    if run.limits.strict and depth > 1:
        check_held(caller, (value,), size)
    return value


def _bound(scaffold: Scaffold, frame: Frame) -> int | None:
    bound = frame.run.limits.frame_tokens
    if bound is None and frame.models:
        windows = [model.window for model in frame.models]
        bound = None if None in windows else max(filter(None, windows))
    own = scaffold.frame_tokens
    return bound if own is None or (bound is not None and bound < own) else own


def _call_closers(frame: Frame) -> None:
    closers, frame.closers = frame.closers or [], None
    for callback in closers:
        callback()


def _charge(frame: Frame) -> None:
    try:
        BUDGET.get().open_frame()
    except BudgetExceeded as error:
        raise error.at(frame) from None


def _measure_result(frame: Frame, value: object) -> int:
    size = measure(value, frame.count)
    if size > frame.size:
        if frame.bound is not None and size > frame.bound:
            raise FrameOverflow("The result does not fit", allowed=frame.bound, used=size)
        frame.resize(size)
    return size


async def _observed(
    hooks: Hooks, frame: Frame, args: tuple[Any, ...], kwargs: dict[str, Any], running: Awaitable[Any]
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


@dataclass(slots=True)
class Trail:
    """The error that last came up from a child, the frame where it began, and its traceback as we keep it."""

    error: BaseException
    origin: Frame
    traceback: TracebackType | None = None


def _shorten_traceback(frame: Frame, error: BaseException) -> None:
    trail = frame.trail
    if trail is None or trail.error is not error:
        trail = Trail(error, frame)
    if frame.depth > _TRACEBACK_LEVELS and trail.origin.depth - frame.depth >= _TRACEBACK_LEVELS:
        error.__traceback__ = trail.traceback
    trail.traceback = error.__traceback__
    frame.caller.trail = trail
