"""The state that the runtime keeps for a request, behind the `Query` that hooks see."""

from __future__ import annotations

from ..calls.live import LiveFrame
from ..models import Model
from ..prices import Quote
from ..protocol import Request, Usage
from ..resources.budgets import Amounts, Budget
from ..stats import ModelStats


class LiveQuery:
    """A `Query`, and what each stage of `sending.py` leaves for the next."""

    # Set by `room.fit`.
    size: int
    held: int  # `size`, and in strict mode the frame's variables
    bound: int | None
    room: int | None  # `max_tokens` before any budget has cut it
    max_tokens: int | None

    # Set for each attempt. The defaults are the class's, so that a request which needs none pays for none.
    totals: ModelStats
    has_slot = streamed = False
    quote: Quote
    shares = False  # whether `max_tokens` is only a fair share of the budgets
    budget: Budget | None = None
    reservation: Amounts | None = None
    capped_by: tuple[Budget, str] | None = None  # the limit that cut `max_tokens`, if one did

    # Kept across attempts.
    id = attempts = failures = 0
    usage: Usage | None = None
    outgrew_share = False
    replies_seen = 0  # the generator's count of replies at the latest failure

    def __init__(self, frame: LiveFrame, model: Model, request: Request, rejections: int) -> None:
        self.frame = frame
        self.model = model
        self.request = request
        self.rejections = rejections
