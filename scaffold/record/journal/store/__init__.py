"""Where a journal is kept: the `Store` protocol, and the databases behind it. All the SQL is in this folder."""

from __future__ import annotations

import os
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

import anyio.to_thread

from .protocol import Store
from .sqlite import SqliteStore

T = TypeVar("T")

Location = str | os.PathLike[str]

_open: dict[Location, Store] = {}
_users: Counter[Location] = Counter()
_opening = threading.Lock()


def locate(journal: Location) -> Path:
    """The journal's place, whatever the current folder is later."""
    return Path(journal).expanduser().resolve()


def connect(journal: Location, *, snapshot: bool = False, create: bool = True) -> Store:
    """A store of your own to close. A snapshot is one unchanging view, and cannot be written."""
    return SqliteStore(locate(journal), snapshot=snapshot, create=create)


@contextmanager
def open_store(journal: Location, *, create: bool = True) -> Iterator[Store]:
    """The store that all the runs of this process share."""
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
    return await anyio.to_thread.run_sync(work, *args) if store.remote else work(*args)
