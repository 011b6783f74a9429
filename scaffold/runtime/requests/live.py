"""The state that the runtime keeps for a request, behind the `Query` that hooks see."""

from __future__ import annotations

from ..calls.live import LiveFrame
from ..models import Model
from ..protocol import Request, Usage
from ..resources.budgets import Amounts, Budget


class LiveQuery:
    """A `Query`, and what each stage of `sending.py` leaves for the next."""

    __slots__ = (
        "attempts",
        "bound",
        "budget",
        "capped_by",
        "failures",
        "frame",
        "has_slot",
        "held",
        "id",
        "max_tokens",
        "may_share",
        "model",
        "rejections",
        "replies_seen",
        "request",
        "reservation",
        "room",
        "shares",
        "size",
        "usage",
    )

    # Set by `room.fit`.
    size: int
    held: int  # `size`, and in strict mode the frame's variables
    bound: int | None
    room: int | None  # `max_tokens` before any budget has cut it
    max_tokens: int | None

    def __init__(self, frame: LiveFrame, model: Model, request: Request, rejections: int) -> None:
        self.frame = frame
        self.model = model
        self.request = request
        self.rejections = rejections
        self.attempts = self.failures = self.id = 0
        self.replies_seen = model.pace.replies
        self.may_share = request.on_text is None  # what the caller has been streamed cannot be taken back
        self.usage: Usage | None = None
        # Set by `admission.admit`, for one attempt.
        self.has_slot = False
        self.shares = False  # whether `max_tokens` is only a fair share of the budgets
        self.budget: Budget | None = None
        self.reservation: Amounts | None = None
        self.capped_by: tuple[Budget, str] | None = None  # the limit that cut `max_tokens`, if one did
