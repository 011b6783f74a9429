"""What a run tells its listeners. `event.frame` gives the id, name, depth, parent and size."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from .frame import Frame
from .protocol import Reply, Request, ToolCall, ToolResult, Usage
from .records import record


@record
class Event:
    frame: Frame


@record
class FrameOpened(Event):
    """A scaffold was called. `args` leaves out a method's `self`."""

    args: tuple[Any, ...]
    kwargs: Mapping[str, Any]


@record
class FrameClosed(Event):
    """A call ended: with `value`, or with `error` (a cancellation included) if that is not None."""

    value: Any
    error: BaseException | None


@record
class RequestSent(Event):
    """An attempt went to a generator. A retry is sent again under the same `id`."""

    id: int
    model: str
    request: Request


@record
class TextGenerated(Event):
    """A piece of the reply to request `id`, from a generator that streams."""

    id: int
    text: str


@record
class RequestAnswered(Event):
    """Request `id` got its reply: from the generator, or from a journal if `replayed`."""

    id: int
    model: str
    request: Request
    reply: Reply
    replayed: bool


@record
class RequestFailed(Event):
    """Request `id` got no reply. `usage` is what its attempts cost, or None if nothing."""

    id: int
    model: str
    request: Request
    error: BaseException
    usage: Usage | None


@record
class ToolCalled(Event):
    """A tool call ended."""

    call: ToolCall
    result: ToolResult
