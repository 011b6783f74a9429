"""Tools whose threads outlive their calls. Their results are written when they come, so a resume does not act twice."""

from __future__ import annotations

import math
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from time import monotonic

import anyio

from ...runtime.errors import JournalError
from ...runtime.protocol import ToolResult
from .store import Row, open_store

_POLL = 0.01


@dataclass(eq=False)
class _Thread:
    journal: Path
    run: int
    deadline: float


_awaited: set[_Thread] = set()  # of all the runs of this process, since a visit may end before its threads


def write_late(
    journal: Path,
    run: int,
    result: Future[ToolResult | None],
    seconds: float | None,
    row: Callable[[ToolResult], tuple[str, Row]],
) -> None:
    thread = _Thread(journal, run, monotonic() + (math.inf if seconds is None else seconds))
    _awaited.add(thread)

    def write(done: Future[ToolResult | None]) -> None:
        try:
            if thread in _awaited and (outcome := done.result()) is not None and journal.exists():
                with suppress(JournalError), open_store(journal) as store:
                    statement, values = row(outcome)
                    store.write({statement: {None: values}})
        finally:
            _awaited.discard(thread)

    result.add_done_callback(write)


async def wait_for_threads(journal: Path, run: int) -> None:
    """Wait until each has written its result, or has passed its tool's time-out."""
    while any(thread.deadline > monotonic() for thread in _of(journal, run)):
        await anyio.sleep(_POLL)
    forget_threads(journal, run)


def forget_threads(journal: Path, run: int) -> None:
    _awaited.difference_update(_of(journal, run))


def _of(journal: Path, run: int) -> list[_Thread]:
    return [thread for thread in _awaited.copy() if (thread.journal, thread.run) == (journal, run)]
