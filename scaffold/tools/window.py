"""`Window`: how much more the requests of a frame can hold."""

from __future__ import annotations

from collections.abc import Sequence

from ..runtime.calls.live import live_frame
from ..runtime.calls.strict import held
from ..runtime.errors import FrameOverflow
from ..runtime.protocol import Message, ToolSchema


class Window:
    """The current frame's bound, lowered to what its provider turns out to take.

    Attributes:
        bound: In our own count of tokens. None until one is known.
    """

    def __init__(self) -> None:
        self.frame = live_frame()
        self.bound = self.frame.bound
        self._held = 0  # what strict mode counts beside a request

    def count_locals(self) -> None:
        if self.frame.run.limits.strict:
            self._held = held(self.frame)

    def free(self, messages: Sequence[Message], tools: tuple[ToolSchema, ...] = ()) -> int:
        """Tokens between such a request and the bound."""
        assert self.bound is not None
        return self.bound - self._size(messages, tools)

    def learn(
        self, error: FrameOverflow, messages: Sequence[Message], tools: tuple[ToolSchema, ...] = ()
    ) -> bool:
        """Lower the bound if a request that fitted by our count was refused, and say whether it was."""
        size = self._size(messages, tools)
        if error.partial is not None or (self.bound is not None and size >= self.bound):
            return False
        # The error's figures are in the provider's tokens, so only their ratio is of use.
        ratio = error.allowed / error.used if 0 < error.allowed < error.used else 0.75
        self.bound = int(size * min(ratio, 0.9))
        return True

    def _size(self, messages: Sequence[Message], tools: tuple[ToolSchema, ...]) -> int:
        return self._held + self.frame.measure(messages, tools)
