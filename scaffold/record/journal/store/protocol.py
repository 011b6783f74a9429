"""What a journal needs of a database. `docs/journal-format.md` describes the rows' fields."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from typing import NamedTuple, Protocol, TypeVar

from ....runtime.calls.journaling import PROMPT_VERSION
from ....runtime.errors import JournalError, ScaffoldError

Key = bytes | bytearray  # sqlite3 binds a bytearray several times as fast


class RunRow(NamedTuple):
    id: str
    call: str
    states: str
    scaffold: str
    limits: str
    started: float
    status: str = "running"
    error: str | None = None
    visit: int = 1
    settled: int = 0
    since: int = 1
    old_visits: int = 0
    files: str | None = None
    first_number: int | None = None
    parent: str | None = None
    client: str | None = None
    crashes: int = 0
    prompts: int = PROMPT_VERSION
    owner: str | None = None
    number: int = 0
    alive: bool = False  # whether its owner is; not stored


class FrameRow(NamedTuple):
    number: int  # frames and steps are counted together, from 1 in each run
    key: Key
    visit: int
    parent: Key | None
    name: str
    arguments: str
    bound: int | None
    opened: float
    size: int
    status: str
    outcome: str | None
    closed: float | None
    forced: str | None


class StepRow(NamedTuple):
    number: int
    key: Key
    visit: int
    frame: Key
    kind: str
    name: str
    started: float
    ended: float
    size: int
    base: int | None
    request: str
    failed: int
    outcome: str
    checksum: int
    rejected: int | None = 0


class NoteRow(NamedTuple):
    key: Key
    value: str
    frame: Key | None


class SpentRow(NamedTuple):
    budget: Key
    visit: int
    replayed: int
    requests: int
    hosted_requests: int
    output_tokens: int
    cost: float


class QuestionRow(NamedTuple):
    id: str
    frame: Key
    path: str
    value: str
    schema: str
    asked: float
    deadline: float | None = None
    status: str = "open"
    answer: str | None = None


class StateRow(NamedTuple):
    """One of an unfinished run's `states`, by which `resumable` finds it."""

    state: str


class StepChange(NamedTuple):
    """None leaves a field as it is."""

    number: int
    visit: int | None = None
    key: Key | None = None
    failed: int | None = None
    rejected: int | None = None


class Reuse(NamedTuple):
    """The frames and steps from `first` to `last` belong to this visit too."""

    first: int
    last: int
    visit: int


class Refund(NamedTuple):
    """What this visit spent does not count."""

    visit: int


Stored = FrameRow | StepRow | NoteRow | SpentRow | QuestionRow | StateRow
Change = Stored | RunRow | StepChange | Reuse | Refund
Batch = Mapping[type, Mapping[Hashable, Change]]
R = TypeVar("R", bound=Stored)


class Numbered(Protocol):
    @property
    def number(self) -> int: ...


class NoJournal(JournalError):
    """No run has made it yet."""


class RunInUse(JournalError):
    """A live process owns the run."""


class Store(Protocol):
    """A journal's database. Each operation is atomic, may come from any thread, and fails with `JournalError`.

    No transaction is open between operations, and a run reads its history once, when it starts. So a store may be
    across a network: only `append` is on a request's path, and that one does not block.

    Attributes:
        location: What opens it again.
        name: For messages. It holds no password.
        key_name: For messages: where the key is looked for.
        remote: Whether operations wait on the network, and so must not be called on an event loop.
        lease: The seconds after which a silent owner loses its run. After a write, two thirds of them are left.
    """

    location: str
    name: str
    key_name: str
    remote: bool
    lease: float

    def runs(self) -> list[RunRow]:
        """All the runs, oldest first."""

    def latest(self, client: str | None, limit: int, before: int | None = None) -> list[RunRow]:
        """A client's runs, or with None anyone's, newest first; with `before`, from below that number."""

    def due(self, scaffolds: Sequence[str], now: float, limit: int) -> list[RunRow]:
        """Served runs without an owner that are new, were broken off, or have passed a deadline. Oldest first."""

    def last_number(self, run: Numbered) -> int:
        """The highest of its frames and steps."""

    def run(self, run_id: str) -> RunRow | None: ...

    def resumable(self, call: str, state: str | None = None) -> RunRow | None:
        """The latest unfinished run of `call` that is not owned or cancelled; with `state`, of those in that state."""

    def asker(self, question_id: str) -> RunRow | None:
        """The run that asked a question."""

    def has_old_runs(self) -> bool:
        """Whether any was begun in format 1."""

    def last_place(self) -> int | None:
        """The highest N of the ids that end in `-N`, as those of a job's runs do."""

    def rows(self, kind: type[R], run: Numbered, after: int = 0) -> Iterator[R]:
        """A run's rows of one kind: frames and steps by number, above `after`, and questions as they were asked."""

    def note(self, run: Numbered, key: bytes) -> str | None: ...

    def create(self, run: RunRow, rows: Callable[[], Iterable[Stored]], *, own: bool = True) -> RunRow | None:
        """Add a run with its first rows, and own it. None if the id is taken. `rows` may be called again."""

    def claim(self, seen: RunRow, run: RunRow) -> RunRow | None:
        """Own a run, and change it from `seen` to `run`. None if it has an owner, or has changed since.

        If it had failed, its failed steps lose their keys, so that they are tried again: one may be why.
        """

    def append(self, run: RunRow, batch: Batch) -> Future[None] | None:
        """Write a batch whole, after all earlier ones. It is committed when the future is done, or at once for None.

        A `RunRow` without an owner gives the run up. Nothing is written for a run that another has taken over.
        """

    def watch(self, run: RunRow, stop: Callable[[ScaffoldError], None]) -> None:
        """Keep an owned run until `release`. If it is cancelled or taken over, a thread calls `stop`, maybe often."""

    def release(self, run: RunRow) -> None: ...

    def cancel(self, run: RunRow) -> bool:
        """Mark a run, and withdraw its questions. Only `claim` undoes that. False if it has finished."""

    def retire(self, run: RunRow) -> bool:
        """Rename a run to `ID~NUMBER`, which no call finds. False if it has an owner."""

    def delete(self, runs: Sequence[RunRow]) -> bool:
        """Remove runs: all, or none with `RunInUse`. False if their text stays on the disk for now."""

    def key(self, *, create: bool) -> bytes | None:
        """The key that encrypts secrets, if there is one."""

    def close(self) -> None: ...


def damaged(name: object, detail: str) -> JournalError:
    if "://" in str(name):
        return JournalError(f"The journal {name} is damaged ({detail})")
    return JournalError(
        f"The journal {name} is damaged ({detail}). Use another file, or rescue this one with `sqlite3 FILE .recover`"
    )


def in_use(store: Store, run_id: str) -> RunInUse:
    died = f", or its process died in the last {store.lease:g} seconds" if store.remote else ""
    return RunInUse(
        f"The run {run_id} in {store.name} is going on now{died}. Wait for it, or use another run id"
    )


def taken_over(store: Store, run_id: str) -> RunInUse:
    return RunInUse(f"Another process has taken over the run {run_id} in {store.name}")
