"""The runs of one server.

The journal is the only queue. A run is written there before its client hears of it, and then any server that offers
its scaffold may claim it. So a new run, a dead server's run and a run whose deadline has passed all start in one way.
A broker beside the journal would be a second truth to keep in step.
"""

from __future__ import annotations

import asyncio
import re
import tempfile
from collections.abc import Callable, Coroutine, Mapping, Sequence
from contextlib import ExitStack, suppress
from contextvars import Context
from pathlib import Path
from time import monotonic, time
from typing import Any, TypeVar

from ..record.journal.encryption import Secrets
from ..record.journal.forks import create_fork
from ..record.journal.identity import Call
from ..record.journal.keys import digest
from ..record.journal.lookup import ARGUMENTS
from ..record.journal.runs import EXPECTED, arguments_note, fail_run
from ..record.journal.store import off_loop, open_store
from ..record.journal.store.protocol import NoteRow, RunInUse, RunRow, Store, Stored
from ..redaction import Redactor, describe
from ..runner import Runtime
from ..runtime.calls.run import new_run_id
from ..runtime.errors import JournalError, Paused, RunCancelled
from ..runtime.hooks import logger
from ..runtime.identity import Settled
from .drain import Drain
from .offers import Offer
from .responses import Refusal

T = TypeVar("T")

ID = re.compile(r"[A-Za-z0-9][\w.:@-]{0,199}", re.ASCII)
TRIES = 4  # servers that may die with a run before it is given up
_POLL = 1.0  # seconds between looks for runs that are due
_GRACE = 10  # seconds for the requests and tools in flight at a shutdown
_REQUEST = b"request"  # the key of a note: a digest of what the client asked for


def public_id(run: RunRow) -> str:
    """A run whose id another client had taken is kept as `NAME/ID`, so that no client learns of another's ids."""
    return run.id.removeprefix(f"{run.client}/")


class Service:
    store: Store

    def __init__(
        self, runtime: Runtime, offers: dict[str, Offer], max_running: int, max_waiting: int
    ) -> None:
        self.offers, self.aliases = offers, dict[str, Offer]()
        self._runtime, self._max_running, self._max_waiting = runtime, max_running, max_waiting
        self._running: dict[int, tuple[RunRow, asyncio.Task[Exception | None]]] = {}  # by the run's number
        self._waiting: dict[int, RunRow] = {}
        self._admitting = 0
        self._tasks: set[asyncio.Task[Any]] = set()
        self._opened: ExitStack | None = None
        self._drain = Drain()
        self._looked = 0.0

    @property
    def closing(self) -> bool:
        return self._drain.closing

    @property
    def ready(self) -> bool:
        return not self.closing and monotonic() - self._looked < 5 * _POLL

    async def open(self) -> None:
        if self._opened is None:
            self._opened, settings = ExitStack(), self._runtime.settings
            self._drain = Drain()
            journal = settings["journal"] or Path(
                self._opened.enter_context(tempfile.TemporaryDirectory()), "runs.db"
            )
            self.store = self._opened.enter_context(open_store(journal))
            self._serving = self._runtime.options(
                journal=journal, hooks=[*settings["hooks"], self._drain], fork=None, redo=()
            )
            await self._look()
            self.spawn(self._keep_looking())

    async def hand_over(self) -> None:
        """Let what is in flight end, and give the runs up, so that another server goes on with them at once."""
        await self._drain.close(_GRACE)
        tasks = [task for _, task in self._running.values()]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    async def close(self) -> None:
        await self.hand_over()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        if self._opened is not None:
            self._opened.close()
            self._opened = None

    def spawn(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        """A task that outlives the request that starts it."""
        task = asyncio.create_task(work, context=Context())
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    async def ask(self, question: Callable[..., T], *args: object) -> T:
        return await off_loop(self.store, question, *args)

    def offer(self, name: object) -> Offer:
        if not isinstance(name, str) or (found := self.offers.get(name) or self.aliases.get(name)) is None:
            raise Refusal(
                404,
                f"There is no scaffold {name!r:.80}. There are: {', '.join(self.offers)}",
                "model_not_found",
            )
        return found

    def find(self, client: str, id: str) -> RunRow | None:
        """One of a client's runs. This reads the store. Without tokens, the one client sees all."""
        runs = map(self.store.run, [f"{client}/{id}", id] if client else [id])
        return next((run for run in runs if run and (not client or run.client == client)), None)

    async def start(
        self,
        client: str,
        id: object,
        offer: Offer,
        call: Call | None,
        parent: RunRow | None = None,
        redo: Sequence[str] = (),
    ) -> RunRow:
        """Add a run, or a fork of `parent`. With the id of one that was asked for in the same words, give that."""
        id = new_run_id() if id is None else id
        if not isinstance(id, str) or not ID.fullmatch(id):
            raise Refusal(400, "An id has up to 200 letters, digits and . _ - : @")
        what = offer.name, call and offer.from_client(call), parent and parent.id, sorted(redo)
        asked = digest(b"", Settled()(what)).hex()
        is_full = (
            len(self._running) + len(self._waiting) + self._admitting >= self._max_running + self._max_waiting
        )

        def add() -> tuple[RunRow, bool]:
            store = self.store
            for own_id in [id, f"{client}/{id}", None]:
                if run := self.find(client, id):
                    if store.note(run, _REQUEST) != asked:
                        raise Refusal(409, f"The id {id} stands for another call")
                    return run, False
                if is_full or self.closing or own_id is None:
                    break
                new = RunRow(own_id, "", "", offer.name, "{}", time(), visit=0, client=client)
                rows: list[Stored] = [
                    NoteRow(_REQUEST, asked, None),
                    *([arguments_note(store, call)] if call else []),
                ]
                if (
                    run := create_fork(store, new, parent.id, redo, rows, own=False)
                    if parent
                    else store.create(new, rows.copy, own=False)
                ):
                    return run, True
            raise self.busy()

        self._admitting += not is_full
        try:
            run, is_new = await self.ask(add)
        finally:
            self._admitting -= not is_full
        if is_new:
            self._waiting[run.number] = run
            self._fill()
        return run

    def busy(self) -> Refusal:
        if self.closing:
            return Refusal(503, "The server is shutting down. Another will go on with its runs")
        return Refusal(429, "The server has as many runs as it takes. Try again soon", "rate_limit_exceeded")

    def resume(self, run: RunRow, answers: Mapping[str, object]) -> asyncio.Task[Exception | None]:
        """Go on with a run at once. The task gives the error that kept the answers from being taken, if any."""
        if self.closing or len(self._running) >= self._max_running or run.number in self._running:
            raise self.busy()
        self._waiting.pop(run.number, None)
        task = self.spawn(self._execute(run, answers))
        self._running[run.number] = run, task
        return task

    def forget(self, run: RunRow) -> None:
        self._waiting.pop(run.number, None)

    async def wait_for(self, run: RunRow, seconds: float) -> bool:
        """Wait until the run ends here, for that long at most. False at once if it is not here."""
        if here := self._running.get(run.number):
            await asyncio.wait([here[1]], timeout=seconds)
        return here is not None

    async def _keep_looking(self) -> None:
        while True:
            await asyncio.sleep(_POLL)
            try:
                await self._look()
            except JournalError as error:
                logger.warning("%s", error)

    async def _look(self) -> None:
        known = set(self._waiting)
        due = await self.ask(self.store.due, list(self.offers), time(), self._max_running + self._max_waiting)
        since = {number: run for number, run in self._waiting.items() if number not in known}
        self._waiting = {run.number: run for run in due if run.number not in self._running} | since
        self._looked = monotonic()
        self._fill()

    def _fill(self) -> None:
        for run in list(self._waiting.values()):
            if self.closing or len(self._running) >= self._max_running:
                break
            # Runs that have outlived two servers go one at a time, so that one that kills takes no other with it.
            if run.number not in self._running and not (
                _deaths(run) > 1 and any(_deaths(each) > 1 for each, _ in self._running.values())
            ):
                self.resume(run, {})

    async def _execute(self, run: RunRow, answers: Mapping[str, object]) -> Exception | None:
        EXPECTED.set(run)
        try:
            if _deaths(run) >= TRIES:
                raise RuntimeError(f"{TRIES} servers in a row died while they had this run")
            note = await self.ask(self.store.note, run, ARGUMENTS)
            if note is None:
                raise Refusal(409, "The journal does not hold this run's arguments")
            call = self.offers[run.scaffold].stored(Secrets(self.store, Redactor()).decrypt_all(note))
            await self._serving.options(run_id=run.id, answers=answers).run(
                call.function, *call.args, **call.kwargs
            )
        except (Paused, RunCancelled):
            pass
        except RunInUse as error:
            return error
        except BaseException as error:
            if self.closing:
                raise
            if not answers or not isinstance(error, Exception):
                # The journal has most failures already. Any other would be taken up again and again.
                with suppress(JournalError):
                    await self.ask(fail_run, self.store, run, describe(error))
            return error if isinstance(error, Exception) else None
        finally:
            del self._running[run.number]
            self._fill()
        return None


def _deaths(run: RunRow) -> int:
    return run.crashes + (run.owner is not None)
