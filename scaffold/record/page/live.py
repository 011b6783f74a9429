"""What a page that follows a journal asks its server for."""

from __future__ import annotations

import json
from collections.abc import Iterator
from hashlib import sha256
from time import time
from typing import Any

from ...redaction import Redactor
from ..journal import JournalReader, RunRecord
from .blocks import blocks, index, summary
from .document import element, shell

_REFRESH = 5  # seconds: a frame that closes adds no row, and so is not noticed otherwise


def live_page(*, serves: bool = False) -> str:
    """It holds no run. With `serves`, it can also answer, cancel and fork."""
    head, tail = shell(follows=True)
    return head + element("index", {**index([], 0), "follows": True, "serves": serves}) + tail


def news(
    reader: JournalReader, runs: list[RunRecord], run_id: str | None, since: str
) -> dict[str, Any] | None:
    """A run's blocks, or None if they are still at the version `since`. The default is the latest run."""
    asked = [n for n, run in enumerate(runs) if run_id in (None, run.id)]
    if not asked:
        problem = "There are no runs yet." if run_id is None else f"There is no run {run_id}."
        return {"problem": problem, "index": index(runs, 0)}
    run = runs[chosen := ([n for n in asked if runs[n].alive] or asked)[-1]]
    state = (
        runs,
        chosen,
        reader.extent(run),
        reader.spent(run),
        reader.questions(run),
        run.alive and time() // _REFRESH,
    )
    if (version := sha256(repr(state).encode()).hexdigest()[:16]) == since:
        return None
    return {"version": version, "index": index(runs, chosen), "blocks": dict(blocks(reader, run, Redactor()))}


def listing(reader: JournalReader, runs: list[RunRecord], query: str) -> list[dict[str, Any]]:
    """The summaries of the runs that hold a text."""
    query, redact = query.lower(), Redactor()
    return [
        summary(reader, run)
        for run in runs
        if not query
        or any(query in text.lower() and query in redact(text).lower() for text in _texts(reader, run))
    ]


def _texts(reader: JournalReader, run: RunRecord) -> Iterator[str]:
    yield from (run.id, run.scaffold)
    for frame in reader.frames(run):
        yield from (frame.name, frame.arguments, frame.outcome or "")
    for question in reader.questions(run):
        yield json.dumps([question.value, question.answer], ensure_ascii=False)
    for step, request in reader.requests(run):
        pending: list[Any] = [request, *map(step.outcome.get, ("text", "content", "error", "tool_calls"))]
        while pending:
            if isinstance(value := pending.pop(), str):
                yield value
            elif isinstance(value, dict | list):
                pending += value.values() if isinstance(value, dict) else value
