"""What a run tells its listeners. `event.frame` gives the id, name, depth, parent and size."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from .frame import Frame
from .frozen import frozen
from .protocol import Reply, Request, ToolCall, ToolResult, Usage


@frozen
class Event:
    frame: Frame


@frozen
class FrameOpened(Event):
    """A scaffold was called. `args` leaves out a method's `self`."""

    args: tuple[Any, ...]
    kwargs: Mapping[str, Any]


@frozen
class FrameClosed(Event):
    """A call ended: with `value`, or with `error` (a cancellation included) if that is not None."""

    value: Any
    error: BaseException | None


@frozen
class RequestSent(Event):
    """An attempt went to a generator. A retry is sent again under the same `id`."""

    id: int
    model: str
    request: Request


@frozen
class TextGenerated(Event):
    """A piece of the reply to request `id`. A replayed reply, or one that was not streamed, is one piece."""

    id: int
    text: str


@frozen
class ReasoningGenerated(Event):
    """A piece of the reasoning that comes beside the reply to request `id`."""

    id: int
    text: str


@frozen
class RequestAnswered(Event):
    """Request `id` got its reply: from the generator, or from a journal if `replayed`."""

    id: int
    model: str
    request: Request
    reply: Reply
    replayed: bool


@frozen
class RequestFailed(Event):
    """Request `id` got no reply. `usage` is what its attempts cost, or None if nothing."""

    id: int
    model: str
    request: Request
    error: BaseException
    usage: Usage | None


@frozen
class FinalAnswer(Event):
    """The run's value as `text`. `id` is the last request if its reply holds that text, else None."""

    id: int | None
    text: str


@frozen
class Forced(Event):
    """A frame was made to answer with what it had, because `limit` was about to run out."""

    limit: str


@frozen
class Progressed(Event):
    """A frame has done `done` of the `total` parts of a long job. The first such event has 0."""

    done: int
    total: int


@frozen
class ToolStarted(Event):
    """A tool is about to run: its call is valid and approved, and no journal holds its result."""

    call: ToolCall


@frozen
class ToolCalled(Event):
    """A tool call ended."""

    call: ToolCall
    result: ToolResult
