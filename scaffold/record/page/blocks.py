"""A run as blocks of JSON.

The page parses one block of numbers when it opens a run. Text is in blocks of its own, parsed when shown, and
requests stay as the journal's differences: that is why a large run opens quickly.
"""

from __future__ import annotations

import json
from collections.abc import Iterator
from math import inf
from typing import Any

from ...redaction import Redactor
from ..display import shorten
from ..journal import JournalReader, QuestionRecord, RunRecord
from .steps import Mark, Steps, microseconds
from .tree import Tree

BLOCK_ROWS = 512

_STATUSES = ("done", "failed", "cancelled", "open", "paused")


def index(runs: list[RunRecord], first: int, reader: JournalReader | None = None) -> dict[str, Any]:
    """The list of runs, of which the page opens the one at `first`. With `reader`, of their summaries."""
    listed = [_name(run) if reader is None else summary(reader, run) for run in runs]
    return {"runs": listed, "first": first, "blockRows": BLOCK_ROWS}


def _name(run: RunRecord) -> dict[str, Any]:
    return {"id": run.id, "scaffold": run.scaffold, "status": run.state, "started": run.started}


def summary(reader: JournalReader, run: RunRecord) -> dict[str, Any]:
    root = reader.root(run)
    texts = {"input": root.arguments if root else "", "result": run.error or (root and root.outcome) or ""}
    return {
        **_name(run),
        **{key: shorten(text, 200) for key, text in texts.items()},
        "cost": reader.spent(run)[1],
    }


def blocks(reader: JournalReader, run: RunRecord, redact: Redactor) -> Iterator[tuple[str, object]]:
    """Each block with its name; `assets/run.js` reads them."""
    tree = Tree(reader.frames(run))
    steps = Steps(tree, run, redact)
    count = 0
    for count, step in enumerate(reader.steps(run), 1):
        steps.add(step)
        if count % BLOCK_ROWS == 0:
            yield f"steps{count // BLOCK_ROWS - 1}", steps.take_texts()
    if count % BLOCK_ROWS:
        yield f"steps{count // BLOCK_ROWS}", steps.take_texts()

    if steps.may_have_failed_code:
        steps.mark_failed_code(reader)
    questions = [_question(record, tree, run, redact) for record in reader.questions(run)]

    for start in range(0, len(tree.frames), BLOCK_ROWS):
        texts = [(frame.arguments, frame.outcome) for frame in tree.frames[start : start + BLOCK_ROWS]]
        yield f"frames{start // BLOCK_ROWS}", texts

    names = {name: n for n, name in enumerate(dict.fromkeys(frame.name for frame in tree.frames))}
    marks = sorted([*steps.marks.values(), *_frame_marks(tree, steps, questions)])
    outline = {
        "error": run.error,
        "spent": reader.spent(run),
        "cancelled": [(tree.find(key), *spent) for key, *spent in reader.cancelled(run)],
        "names": list(names),
        "frames": _frame_columns(tree, names, run),
        "steps": steps.columns,
        "questions": questions,
        "forced": {place: frame.forced for place, frame in enumerate(tree.frames) if frame.forced},
        "marks": [(mark.frame, mark.step, mark.kind) for mark in marks],
        "focus": _focus(tree, marks),
        "keys": [frame.id for frame in tree.frames],
    }
    yield "outline", outline


def _frame_marks(tree: Tree, steps: Steps, questions: list[dict[str, Any]]) -> Iterator[Mark]:
    for place in tree.failures():
        if not tree.ended_with(place, steps.errors.get(place)):  # or one failure would count twice
            yield Mark(place, inf, -1, "failed")
    for place, frame in enumerate(tree.frames):
        if frame.forced:
            yield Mark(place, inf, -1, "forced")
    for place in {question["frame"] for question in questions if question["status"] == "open"}:
        yield Mark(place, inf, -1, "paused")


def _focus(tree: Tree, marks: list[Mark]) -> tuple[int, int]:
    """The frame and the step at which the page opens."""
    status = tree.frames[0].status if tree.frames else "done"
    if status not in ("done", "paused"):
        return tree.last_at_work(), -1
    wanted = "failed" if status == "done" else "paused"
    return next(((mark.frame, mark.step) for mark in marks if mark.kind == wanted), (0, -1))


def _question(record: QuestionRecord, tree: Tree, run: RunRecord, redact: Redactor) -> dict[str, Any]:
    def shown(value: object) -> str:
        match value:
            case {"id": _, "name": str(name), "arguments": str(arguments)}:  # a tool call, up for approval
                return redact(f"{name}({arguments})")
        return redact(value if isinstance(value, str) else json.dumps(value, ensure_ascii=False))

    return {
        "id": record.id,
        "frame": tree.place(record.frame, record.asked),
        "asked": microseconds(record.asked - run.started),
        "status": record.status,
        "schema": record.schema,
        "deadline": record.deadline,
        "value": shown(record.value),
        "answer": shown(record.answer) if record.status == "answered" else None,
    }


def _frame_columns(tree: Tree, names: dict[str, int], run: RunRecord) -> dict[str, list[Any]]:
    frames = tree.frames
    return {
        "parent": tree.parents,
        "name": [names[frame.name] for frame in frames],
        "status": [_STATUSES.index(frame.status) for frame in frames],
        "size": [frame.size for frame in frames],
        "bound": [frame.bound or 0 for frame in frames],
        "opened": [microseconds(frame.opened - run.started) for frame in frames],
        "lasted": [microseconds(frame.closed - frame.opened) if frame.closed else None for frame in frames],
    }
