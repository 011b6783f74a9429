"""A run as blocks of JSON.

The page parses one block of numbers when it opens a run. Text is in blocks of its own, parsed when shown, and
requests stay as the journal's differences: that is why a large run opens quickly.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from ...redaction import Redactor
from ..journal import JournalReader, RunRecord, StepRecord
from .tree import Tree

BLOCK_ROWS = 512

_STATUSES = ("done", "failed", "cancelled", "open")


def blocks(reader: JournalReader, run: RunRecord, redact: Redactor) -> Iterator[tuple[str, object]]:
    """Each block with its name; `assets/run.js` reads them."""
    tree = Tree(reader.frames(run))
    steps = _Steps(tree, run, redact)
    count = 0
    for count, step in enumerate(reader.steps(run), 1):
        steps.add(step)
        if count % BLOCK_ROWS == 0:
            yield f"steps{count // BLOCK_ROWS - 1}", steps.take_texts()
    if count % BLOCK_ROWS:
        yield f"steps{count // BLOCK_ROWS}", steps.take_texts()

    for start in range(0, len(tree.frames), BLOCK_ROWS):
        texts = [(frame.arguments, frame.outcome) for frame in tree.frames[start : start + BLOCK_ROWS]]
        yield f"frames{start // BLOCK_ROWS}", texts

    names = {name: n for n, name in enumerate(dict.fromkeys(frame.name for frame in tree.frames))}
    failures = tree.failures()
    outline = {
        "error": run.error,
        "names": list(names),
        "frames": _frame_columns(tree, names, run),
        "steps": steps.columns,
        "failures": failures,
        "focus": tree.focus(failures),
    }
    yield "outline", outline


def _frame_columns(tree: Tree, names: dict[str, int], run: RunRecord) -> dict[str, list[Any]]:
    frames = tree.frames
    return {
        "parent": tree.parents,
        "name": [names[frame.name] for frame in frames],
        "status": [_STATUSES.index(frame.status) for frame in frames],
        "size": [frame.size for frame in frames],
        "bound": [frame.bound or 0 for frame in frames],
        "opened": [_microseconds(frame.opened - run.started) for frame in frames],
        "lasted": [_microseconds(frame.closed - frame.opened) if frame.closed else None for frame in frames],
    }


class _Steps:
    def __init__(self, tree: Tree, run: RunRecord, redact: Redactor) -> None:
        self.tree, self.run, self.redact = tree, run, redact
        names = ("frame", "base", "isTool", "size", "input", "output", "cost", "started", "lasted")
        self.columns: dict[str, list[Any]] = {name: [] for name in names}
        self._places: dict[int | None, int] = {}
        self._texts: list[object] = []

    def add(self, step: StepRecord) -> None:
        usage = step.outcome.get("usage", {})
        row = (
            self.tree.place(step.frame, step.started) if step.current else -1,  # kept only as a base
            self._places.get(step.base, -1),
            int(step.kind == "tool"),
            step.size,
            usage.get("input_tokens", 0),
            usage.get("output_tokens", 0),
            usage.get("cost") or 0,
            _microseconds(step.started - self.run.started),
            _microseconds(step.ended - step.started),
        )
        for column, value in zip(self.columns.values(), row, strict=True):
            column.append(value)
        self._places[step.number] = len(self._places)
        self._texts.append((step.name, step.pieces, self._outcome(step) if step.current else {}))

    def take_texts(self) -> list[object]:
        texts, self._texts = self._texts, []
        return texts

    def _outcome(self, step: StepRecord) -> dict[str, Any]:
        """What is shown of it. The journal must replay replies exactly, but a page gets passed around."""
        fields = step.outcome
        shown = {
            "text": fields.get("text") or fields.get("content") or fields.get("fields", {}).get("partial"),
            "stop": fields.get("stop"),
            "error": fields.get("error"),
            "isError": fields.get("is_error"),
            "cut": fields.get("finish") == "length",
            "estimated": fields.get("usage", {}).get("estimated"),
            "calls": "\n".join(
                f"{call['name']}({call['arguments']})" for call in fields.get("tool_calls", ())
            ),
        }
        return {
            key: self.redact(value) if type(value) is str else value for key, value in shown.items() if value
        }


def _microseconds(seconds: float) -> int:
    return round(seconds * 1e6)
