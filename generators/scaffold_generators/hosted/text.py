"""From what a model wrote to the new text alone: no reasoning, no repeated prefill, nothing past a stop."""

from __future__ import annotations

import re
from collections.abc import Callable

from scaffold import Request, find_stop

_OPENINGS = ("<think>", "<thinking>")
_LEADING = re.compile(r"\s*<(think|thinking)>(.*?)(?:</\1>|\Z)", re.DOTALL)


def split_reasoning(content: str, reasoning: str, stops: tuple[str, ...]) -> tuple[str, str]:
    """The answer and the reasoning. LiteLLM misses a block that is streamed, unfinished or indented."""
    if not _stops_at_reasoning(stops) and (block := _LEADING.match(content)):
        return content[block.end() :].lstrip("\n"), reasoning + block[2]
    return content.lstrip("\n") if reasoning else content, reasoning


def ends_in_reasoning(content: str, request: Request) -> bool:
    mark = "\0end"
    return not _stops_at_reasoning(request.stop) and not find_stop(content + mark, (mark,), request.prefill)


def without_repeat(text: str, repeated: str) -> str:
    """`text` less the prefill, or the spaces that end the prefill, where it starts with them."""
    words = repeated.strip()
    if words and text.lstrip().startswith(words):
        text = text.lstrip()[len(words) :]
    for space in repeated[len(repeated.rstrip()) :]:
        if not text.startswith(space):
            break
        text = text[1:]
    return text


class LiveText:
    """Passes streamed text on as soon as it is sure to be part of the reply."""

    def __init__(self, sink: Callable[[str], None], request: Request, repeated: str) -> None:
        self._sink, self._repeated = sink, repeated
        self._stops, self._prefill = request.stop, request.prefill
        self._sent = 0
        self.content = ""
        self.reasoning = ""

    def add(self, content: str, reasoning: str) -> None:
        self.content += content
        self.reasoning += reasoning
        if content:
            self.settle(self._certain())

    def settle(self, text: str) -> None:
        """Pass on what is new in `text`, which is all of the reply so far."""
        if len(text) > self._sent:
            self._sink(text[self._sent :])
            self._sent = len(text)

    def _certain(self) -> str:
        if any(opening.startswith(self.content.lstrip()) for opening in _OPENINGS):
            return ""
        text, _ = split_reasoning(self.content, self.reasoning, self._stops)
        if self._repeated.strip().startswith(text.lstrip()):
            return ""
        text = without_repeat(text, self._repeated)
        end = found[0] if (found := find_stop(text, self._stops, self._prefill)) else len(text)
        for stop in self._stops:
            begun = (size for size in range(len(stop) - 1, 0, -1) if text.endswith(stop[:size]))
            end = min(end, len(text) - next(begun, 0))
        return text[:end]


def _stops_at_reasoning(stops: tuple[str, ...]) -> bool:
    return any(stop.startswith("</think") for stop in stops)
