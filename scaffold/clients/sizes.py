"""The size of a metered request."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from itertools import takewhile
from typing import Any

from ..runtime.calls.live import LiveFrame
from ..runtime.estimator import TokenEstimator
from ..runtime.images import is_image
from ..runtime.messages import count_messages, is_system, remembering
from ..runtime.protocol import Message, tools_as_text
from .exchange import Exchange
from .formats.base import Question, compact

Count = Callable[[str], int]

_remembering = lru_cache(maxsize=8)(remembering)  # frames share their instructions and their tools
_SEALED = frozenset(
    {"encrypted_content", "encrypted_index", "encrypted_stdout", "signature", "file_data", "audio_url"}
)


def at_a_glance(text: str) -> int:
    """For stats alone, where no limit depends on the count and the server will report its own."""
    return -(-len(text) // 4)


def leading_system(turns: Sequence[Message]) -> tuple[Message, ...]:
    return tuple(takewhile(is_system, turns))


def readable_turns(exchange: Exchange) -> Sequence[Message]:
    """The request's turns without what the model does not read as text, wherever that stands.

    A format writes a block that has no place in a message as its JSON, where base64 would count as words.
    """
    format, images = exchange.format, list[Any]()

    def unsealed(value: Any) -> Any:
        if isinstance(value, list):
            return [unsealed(item) for item in value]
        if not isinstance(value, dict):
            return value
        if is_image(value):
            images.append(value)
            return {"type": "text", "text": ""}
        sealed = _SEALED if value.get("type") == "text" else _SEALED | {"data"}
        # A tool's arguments are the user's own, whatever their keys.
        return {
            key: item if key == "input" else "" if key in sealed else unsealed(item)
            for key, item in value.items()
        }

    turns = format.read_messages(unsealed(format.read_by_the_model(exchange.body[format.turns])))
    return [*turns, {"role": "user", "content": images}] if images else turns


class Gauge:
    """Measures a frame's requests to one model, and learns from each of its next.

    Attributes:
        measure: The size that the latest request would have had with other turns. `shorten` goes by it.
        system: The system messages with which the latest request's turns began.
        besides: The tokens of the latest request's instructions, tools and schema.
        window: The context window, where the runtime holds the requests to it.
    """

    def __init__(self, model: str, count: Count) -> None:
        self.model, self.count = model, count
        self._recall = _remembering(count if isinstance(count, Hashable) else count.__call__)
        self.measure: Callable[[Sequence[Message]], int] = self._measure
        self.system: tuple[Message, ...] = ()
        self.window: int | None = None
        self.besides = 0
        self._turns: tuple[Message, ...] = ()
        self._of_turns = 0
        self.estimator = TokenEstimator()

    def take(self, question: Question, turns: tuple[Message, ...]) -> int:
        """Our own count of a request."""
        count, request = self._recall, question.request
        offered = [tools_as_text(request.tools), compact(request.schema) if request.schema else ""]
        self.besides = self.of_messages(question.instructions) + sum(map(count, filter(None, offered)))
        # Most requests go on from the one before, and comparing is far faster than looking each text up.
        shared = len(self._turns) if turns[: len(self._turns)] == self._turns else 0
        self._of_turns = (self._of_turns if shared else 0) + self.of_messages(turns[shared:])
        self._turns, self.system = turns, leading_system(turns)
        return self.besides + self._of_turns

    def of_messages(self, messages: Sequence[Message]) -> int:
        """With a token or two for the marks around each."""
        count = self._recall
        return (
            count_messages(messages, count, self.model) + count("\n") * (len(messages) + 1) if messages else 0
        )

    def _measure(self, turns: Sequence[Message]) -> int:
        return self.estimator.at_least(self.besides + self.of_messages(turns))


GAUGES: dict[LiveFrame, Gauge] = {}


def gauge_for(frame: LiveFrame, model: str, count: Count) -> Gauge:
    gauge = earlier = GAUGES.get(frame)
    if gauge is None or (gauge.model, gauge.count) != (model, count):
        gauge = GAUGES[frame] = Gauge(model, count)
    if earlier is None:
        frame.on_close(lambda: GAUGES.pop(frame))
    return gauge
