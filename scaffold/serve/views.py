"""A run as clients see it: its fields, and its events. Both come from the journal, so any server can give them."""

from __future__ import annotations

import asyncio
import json
from collections.abc import AsyncIterator, Iterator
from itertools import islice, takewhile
from typing import Any, TypeVar

from ..record.display import question_fields
from ..record.journal.encryption import Secrets
from ..record.journal.lookup import VALUE
from ..record.journal.reader import read_cancelled, read_questions, read_spent
from ..record.journal.store.protocol import FrameRow, RunRow, StepRow, Store
from ..redaction import Redactor
from .responses import Refusal
from .service import Service, public_id

R = TypeVar("R", FrameRow, StepRow)

_POLL = 0.2
_PAGE = 1000
_PLACES = 1000  # an event's id is its row's number times this. The ids between are for changes of status


def status_of(run: RunRow) -> str:
    """A served run that nobody has at the moment is about to be taken up."""
    if run.status not in ("running", "interrupted"):
        return run.status
    return "running" if run.alive or run.client is not None else "interrupted"


def fields(store: Store, run: RunRow, client: str) -> dict[str, Any]:
    requests, cost = read_spent(store, run)
    return {
        "id": public_id(run) if client else run.id,
        "scaffold": run.scaffold,
        "status": status_of(run),
        "started": run.started,
        "requests": requests,
        "cost": round(cost, 10),
        "questions": [question_fields(each) for each in read_questions(store, run) if each.status == "open"],
    }


def outcome(store: Store, run: RunRow, client: str) -> dict[str, Any]:
    """Its fields, with its `value` or its `error`."""
    found = fields(store, run, client)
    if run.status == "done":
        note = store.note(run, VALUE)  # of a run that was not served, there is only the root's preview
        found["value"] = (
            json.loads(note)
            if note
            else next((row.outcome for row in store.rows(FrameRow, run) if row.visit), None)
        )
    elif run.status == "failed":
        found["error"] = run.error
    return found


def usage(store: Store, run: RunRow) -> dict[str, int]:
    """Of the whole tree, in OpenAI's words."""
    cancelled = read_cancelled(store, run)
    read, written = sum(each[2] for each in cancelled), sum(each[3] for each in cancelled)
    for step in store.rows(StepRow, run):
        used = json.loads(step.outcome).get("usage", {})
        read, written = read + used.get("input_tokens", 0), written + used.get("output_tokens", 0)
    return {"prompt_tokens": read, "completion_tokens": written, "total_tokens": read + written}


async def events(
    service: Service, run: RunRow, client: str, after: int | None = 0
) -> AsyncIterator[tuple[int, dict[str, Any]] | None]:
    """The events after that id, each with its own, until the run ends or pauses. With None, only that last one.

    A None comes whenever there is nothing new.
    """

    def news(after: int | None) -> tuple[list[tuple[int, dict[str, Any]]], bool]:
        store = service.store
        if (now := store.run(run.id)) is None or now.client != run.client:
            raise Refusal(404, "The run has been deleted")
        last = store.last_number(now)  # rows are committed in order, so none up to here can come later
        found = [] if after is None else _rows(store, now, after // _PLACES, last)
        if len(found) == _PAGE or (status := status_of(now)) == "running" or now.alive:
            return found, False
        id = last * _PLACES + min(2 * now.visit + 1 + (status == "cancelled"), _PLACES - 1)
        return found + [(id, {"type": status, **outcome(store, now, client)})] * (id > (after or 0)), True

    while True:
        found, is_over = await service.ask(news, after)
        for event in found:
            after = event[0]
            yield event
        if is_over:
            return
        if service.closing:
            raise service.busy()
        if len(found) < _PAGE:
            yield None
            if not await service.wait_for(run, _POLL):
                await asyncio.sleep(_POLL)


def _rows(store: Store, run: RunRow, after: int, last: int) -> list[tuple[int, dict[str, Any]]]:
    if last <= after:
        return []
    redact, found = Redactor(content=True), list[tuple[int, dict[str, Any]]]()

    def page(kind: type[R]) -> Iterator[R]:
        rows = takewhile(lambda row: row.number <= last, store.rows(kind, run, after))
        return islice((row for row in rows if row.visit), _PAGE)  # a fork has dropped those of visit 0

    for frame in page(FrameRow):
        ids = {"frame": frame.key[:6].hex(), "parent": frame.parent and frame.parent[:6].hex()}
        found.append(
            (frame.number, {"type": "frame", **ids, "name": frame.name, "arguments": frame.arguments})
        )
    secrets = Secrets(store, redact)
    for step in page(StepRow):
        said = json.loads(secrets.blank(step.outcome))
        texts = {"text": said.get("text", said.get("content")), "error": said.get("error")}
        shown = {name: redact(text) for name, text in texts.items() if text is not None}
        found.append(
            (step.number, {"type": step.kind, "frame": step.frame[:6].hex(), "name": step.name, **shown})
        )
    return [(number * _PLACES, event) for number, event in sorted(found, key=lambda each: each[0])[:_PAGE]]
