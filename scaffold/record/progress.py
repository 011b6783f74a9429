"""The live tree of open frames, for a terminal."""

from __future__ import annotations

import threading
from collections import defaultdict
from dataclasses import dataclass
from itertools import islice
from time import monotonic

from rich.text import Text

from ..redaction import Redactor
from ..runtime import events
from ..runtime.escapes import printable
from ..runtime.frame import Frame
from .display import show_arguments

_OLDEST, _NEWEST = 4, 12  # open frames shown from each end
_INDENT = 12  # levels that get their own indent
_TAIL = 60  # characters shown of arguments and of streamed text


@dataclass(slots=True)
class _Row:
    opened: events.FrameOpened
    text: str = ""


class Progress:
    """Reads events, and renders itself for `rich.live.Live`, which draws from its own thread."""

    def __init__(self) -> None:
        self._open: dict[Frame, _Row] = {}
        self._lock = threading.Lock()
        self._redact = Redactor()
        self._started = monotonic()
        self.frames = self.depth = self.requests = 0
        self.cost = 0.0
        self.note = ""  # of a command's own, before the totals

    def read(self, event: events.Event) -> None:
        with self._lock:
            match event:
                case events.FrameOpened(frame):
                    self._open[frame] = _Row(event)
                    self.frames += 1
                    self.depth = max(self.depth, frame.depth)
                case events.FrameClosed(frame):
                    del self._open[frame]
                case events.TextGenerated(frame) if frame in self._open:
                    self._open[frame].text = (self._open[frame].text + event.text)[-4 * _TAIL :]
                case events.RequestAnswered():
                    self.requests += 1
                    self.cost += (event.reply.usage and event.reply.usage.cost) or 0

    def __rich__(self) -> Text:
        with self._lock:
            newest = list(islice(reversed(self._open.values()), _NEWEST))
            rows = [
                *islice(self._open.values(), min(_OLDEST, len(self._open) - len(newest))),
                *reversed(newest),
            ]
            hidden = len(self._open) - len(rows)
        totals = f"{self.note}{self.frames:,} frames · depth {self.depth:,} · {self.requests:,} requests"
        totals += f" · ${self.cost:.4f}" if self.cost else ""
        totals += f" · {monotonic() - self._started:.0f} s"
        totals += f" · {hidden:,} more open" if hidden else ""
        lines = [self._line(level, row) for level, row in _in_tree_order(rows)]
        return Text("\n", no_wrap=True, overflow="ellipsis").join([*lines, Text(totals, "dim")])

    def _line(self, level: int, row: _Row) -> Text:
        frame = row.opened.frame
        size = f"{frame.size}" if frame.bound is None else f"{frame.size}/{frame.bound}"
        try:
            arguments = show_arguments(row.opened.args, row.opened.kwargs)
        except RuntimeError:  # the scaffold is changing them at this moment
            arguments = "…"
        return Text.assemble(
            ("  " * (min(level, _INDENT) - 1) + "└ " if level else "", "dim"),
            (printable(frame.name), "bold"),
            f"({self._one_line(arguments[: 4 * _TAIL])[:_TAIL]})",
            (f"  depth {frame.depth:,} · {size} tokens  ", "dim"),
            (self._one_line(row.text)[-_TAIL:], "italic"),
        )

    def _one_line(self, text: str) -> str:
        return printable(self._redact(" ".join(text.split())))


def _in_tree_order(rows: list[_Row]) -> list[tuple[int, _Row]]:
    """Each row under its parent. One whose parent is not shown starts a new tree."""
    shown = {row.opened.frame for row in rows}
    children: dict[Frame | None, list[_Row]] = defaultdict(list)
    for row in rows:
        parent = row.opened.frame.parent
        children[parent if parent in shown else None].append(row)

    def below(parent: Frame | None, level: int) -> list[tuple[int, _Row]]:
        return [
            item for row in children[parent] for item in [(level, row), *below(row.opened.frame, level + 1)]
        ]

    return below(None, 0)
