"""Rewards, as notes. A frame's own is given anew by each visit, and an evaluation's score comes after the run."""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping

from .keys import digest
from .store import Location, open_store
from .store.protocol import FrameRow, NoteRow, Numbered, RunRow, Store

_SCORE = b"score"


def reward_key(frame: bytes) -> bytes:
    return digest(frame, "\0reward")


def write_scores(journal: Location, scores: Mapping[str, float]) -> None:
    """Make each score the reward of the root of the run with that id, if it is there and has ended."""
    with open_store(journal) as store:
        for run_id, score in scores.items():
            if (seen := store.run(run_id)) is None or seen.status not in ("done", "failed"):
                continue
            note = json.dumps([score, _root(store, seen)[1]])
            if store.note(seen, _SCORE) != note and (
                run := store.claim(seen, seen._replace(visit=seen.visit + 1))
            ):
                batch = {
                    NoteRow: {None: NoteRow(_SCORE, note, None)},
                    RunRow: {None: run._replace(owner=None)},
                }
                try:
                    if written := store.append(run, batch):  # type: ignore[arg-type]
                        written.result()
                finally:
                    store.release(run)


def read_rewards(store: Store, run: Numbered) -> dict[bytes, float]:
    """By a frame's key."""
    notes: Iterable[NoteRow] = store.rows(NoteRow, run)
    own = {
        bytes(row.frame): row.value for row in notes if row.frame and row.key == reward_key(bytes(row.frame))
    }
    rewards = {frame: float(value) for frame, value in own.items() if value}
    if note := store.note(run, _SCORE):
        score, ending = json.loads(note)
        root, now = _root(store, run)
        if ending == now:  # else an edit has changed the value since it was scored
            rewards[root] = score
    return rewards


def _root(store: Store, run: Numbered) -> tuple[bytes, str]:
    """Its key, and a digest of how it ended."""
    root = next((row for row in store.rows(FrameRow, run) if row.key and not row.parent), None)
    return (bytes(root.key), digest(b"", f"{root.status} {root.outcome}").hex()) if root else (b"", "")
