"""Where a journal is kept: the `Store` protocol, and the databases behind it. All the SQL is in this folder."""

from __future__ import annotations

import os
import re
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

import anyio.to_thread
from anyio.lowlevel import RunVar

from ....runtime.errors import JournalError
from .protocol import Store
from .sqlite import SqliteStore

T = TypeVar("T")

Location = str | os.PathLike[str]

_open: dict[Location, Store] = {}
_users: Counter[Location] = Counter()
_opening = threading.Lock()
_THREADS = RunVar[anyio.CapacityLimiter](
    "scaffold.journal"
)  # our own, since tools may take up all of anyio's


def locate(journal: Location) -> str | Path:
    """A PostgreSQL URL as it is, and a file's path whatever the current folder is later.

    Raises:
        JournalError: It is a URL of another kind, which must not be taken for a file's name.
    """
    if url := re.match(r"(postgres(?:ql)?:)//?", text := os.fspath(journal)):  # a `Path` drops one slash
        return f"{url[1]}//{text[url.end() :]}"
    if scheme := re.match(r"[a-zA-Z][\w+.-]+://", text):
        raise JournalError(f"A journal is a file's path or a postgresql:// URL, not {scheme[0]}")
    return Path(journal).expanduser().resolve()


def connect(journal: Location, *, snapshot: bool = False, create: bool = True) -> Store:
    """A store of your own to close. A snapshot is one unchanging view, and cannot be written."""
    if isinstance(place := locate(journal), Path):
        return SqliteStore(place, snapshot=snapshot, create=create)
    from .postgres import PostgresStore

    return PostgresStore(place, snapshot=snapshot)


@contextmanager
def open_store(journal: Location, *, create: bool = True) -> Iterator[Store]:
    """The store that all the runs of this process share. Opening it waits for no network."""
    place = locate(journal)
    with _opening:
        store = _open[place] = _open.get(place) or connect(place, create=create)
        _users[place] += 1
    try:
        yield store
    finally:
        with _opening:
            _users[place] -= 1
            if not _users[place]:
                del _users[place]
                _open.pop(place).close()


async def off_loop(store: Store, work: Callable[..., T], *args: object) -> T:
    """Call what uses `store`, without making the event loop wait on the network."""
    if not store.remote:
        return work(*args)
    if (limiter := _THREADS.get(None)) is None:
        _THREADS.set(limiter := anyio.CapacityLimiter(8))
    return await anyio.to_thread.run_sync(work, *args, limiter=limiter)
