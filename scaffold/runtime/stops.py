"""Finding stop strings in generated text."""

from __future__ import annotations

import re
from collections.abc import Iterable

from .reasoning import lone_closing

# A tag in the middle of a line is only mentioned.
REASONING = re.compile(r"^[ \t]*<(think|thinking)>.*?(?:</\1>|\Z)", re.DOTALL | re.MULTILINE)
_OPENED = re.compile(r"<think(?:ing)?>")


class Stop(str):
    """A stop string that knows which of its occurrences counts. A provider sees only the string."""

    def locate(self, text: str) -> int:
        """The index at which this ends `text`, or -1."""
        return _outside_reasoning(text, self)


def find_stop(text: str, stops: Iterable[str], prefill: str = "") -> tuple[int, str] | None:
    """The index and the string of the first stop in `text`, or None.

    One in a reasoning block does not count, also where `prefill` opened the block.
    """
    opened = _OPENED.match(prefill.lstrip()) if "</think" not in prefill else None
    lead = opened[0] if opened else ""
    first = None
    for stop in stops:
        if stop in text:
            index = (
                stop.locate(text)
                if isinstance(stop, Stop)
                else _outside_reasoning(lead + text, stop) - len(lead)
            )
            if index >= 0 and (first is None or index < first[0]):
                first = index, str(stop)
    return first


def _outside_reasoning(text: str, stop: str) -> int:
    if "think" not in text or stop.startswith("</think"):
        return text.find(stop)
    closing = lone_closing(text)
    index = text.find(stop, closing.end() if closing else 0)
    if "<think" in text:
        for block in REASONING.finditer(text):
            if index <= block.start():
                break
            if index < block.end():
                index = text.find(stop, block.end())
    return index
