"""A fork is a new run that starts with a copy of another's rows. So it needs nothing of that run later."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import closing

from ...files import InputError
from .keys import CANCELLED
from .lookup import ARGUMENTS, existing
from .store import connect
from .store.protocol import FrameRow, NoteRow, RunRow, StepRow, Store, Stored

_SHORTEST_ID = 8


def create_fork(
    store: Store,
    new: RunRow,
    parent_id: str,
    redo: Sequence[str],
    own_rows: Sequence[Stored],
    *,
    own: bool = True,
) -> RunRow | None:
    """As `Store.create`. The fork has spent nothing, and holds no answer in or below the frames `redo`.

    Raises:
        InputError: There is no such run, or it has no such frame.
    """
    with closing(connect(store.location, snapshot=True)) as source:
        parent = existing(source, parent_id)
        frames = {bytes(row.key): row for row in source.rows(FrameRow, parent)}
        tops = [_frame(frames, id, parent_id) for id in redo]
        dropped = _with_descendants(frames, tops)
        around = _steps_around(source, parent, frames, tops)
        notes = {
            bytes(row.key): row
            for row in source.rows(NoteRow, parent)
            if row.frame not in dropped and CANCELLED not in row.key
        }
        for key in [key for key in notes if key.endswith(b"rows") and len(key) == 20]:
            first, last = json.loads(notes[key].value)
            if any(first <= top.number <= last for top in tops):  # a `recorded` value that was made from one
                notes.pop(key[:16], None)

        def rows() -> Iterator[Stored]:
            # What is dropped stays, as if an edit had left it behind: later requests are stored as changes of it.
            for frame in source.rows(FrameRow, parent):
                yield frame._replace(visit=0, key=b"") if frame.key in dropped else frame
            for step in source.rows(StepRow, parent):
                if step.frame in dropped or step.number in around:
                    yield step._replace(visit=0, key=b"")
                else:  # a failure that may have ended the run is tried again, as on a resume
                    yield step._replace(key=b"") if (step.failed, parent.status) == (1, "failed") else step
            yield from (note for key, note in notes.items() if len(key) >= 16 or key == ARGUMENTS)
            yield from own_rows

        new = new._replace(
            parent=parent.id,
            visit=parent.visit + 1,
            settled=max(parent.settled, 1),
            files=parent.files,
            prompts=parent.prompts,
        )
        if parent.old_visits:
            new = new._replace(old_visits=parent.old_visits, call=parent.call)
        return store.create(new, rows, own=own)


def _frame(frames: dict[bytes, FrameRow], id: str, run_id: str) -> FrameRow:
    found = [row for key, row in frames.items() if len(id) >= _SHORTEST_ID and key.hex().startswith(id)]
    if len(found) != 1:
        raise InputError(f"The run {run_id} has no frame {id!r:.80}. Its page shows each frame's id")
    return found[0]


def _with_descendants(frames: dict[bytes, FrameRow], tops: list[FrameRow]) -> set[bytes]:
    children = defaultdict(list)
    for key, row in frames.items():
        children[row.parent].append(key)
    found, pending = set(), [bytes(top.key) for top in tops]
    while pending:
        found.add(key := pending.pop())
        pending += children.pop(key, ())
    return found


def _steps_around(
    source: Store, run: RunRow, frames: dict[bytes, FrameRow], tops: list[FrameRow]
) -> set[int]:
    """The tool calls inside which those frames ran. A replay of such a call would skip them."""
    on_the_way: dict[object, set[int]] = defaultdict(set)  # for a frame, its children that lead to one
    for frame in tops:
        while frame.parent in frames and frame.number not in on_the_way[frame.parent]:
            on_the_way[frame.parent].add(frame.number)
            frame = frames[bytes(frame.parent)]
    spans: dict[object, list[tuple[int, int]]] = defaultdict(list)
    for step in source.rows(StepRow, run) if on_the_way else ():
        if step.frame in on_the_way and (inner := json.loads(step.outcome).get("inner")):
            spans[step.frame].append((step.number - inner, step.number))
    found: set[int] = set()
    for key, children in on_the_way.items():
        for child in children:
            # The numbers of concurrent calls interleave, so a call that begins with the child is the surest.
            begun = [last for first, last in spans[key] if first == child]
            found.update(begun or (last for first, last in spans[key] if first < child < last))
    return found
