"""What a job does with one input, wherever that happens."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, Protocol, Self, TypeVar

import anyio
import anyio.lowlevel

from ..extras import MissingExtra
from ..record.journal import call_id, retire
from ..record.journal.store import off_loop, open_store
from ..record.journal.store.protocol import RunInUse
from ..redaction import describe
from ..runtime.calls.root import FAILED
from ..runtime.calls.run import new_run_id
from ..runtime.errors import JournalError, ScaffoldError
from ..runtime.hooks import logger
from ..runtime.stats import Result, Stats
from .inputs import Binder, Item

T = TypeVar("T", covariant=True)

_POLL = 0.25  # seconds between looks at a run that another process owns


class Runner(Protocol):
    """What a job needs of a `Runtime`. `Runtime.map` imports this package, so this package cannot import it."""

    @property
    def settings(self) -> Mapping[str, Any]: ...
    def options(
        self,
        *,
        model: Any = ...,
        hooks: Any = ...,
        journal: Any = ...,
        tracer_provider: Any = ...,
        run_id: Any = ...,
    ) -> Self: ...
    async def run(self, fn: Callable[[], Awaitable[T]], /) -> Result[T]: ...


@dataclass(frozen=True)
class Row(Generic[T]):
    """What came of one input.

    Attributes:
        index: The input's place, from 0.
        line: Its line, or None if it did not come from a file.
        value: The root's value; None if it failed.
        error: Why it failed; None if it did not.
        stats: The run's totals; None if it never began.
        run_id: None if it never began.
    """

    index: int
    line: int | None
    value: T | None = None
    error: Exception | None = None
    stats: Stats | None = None
    run_id: str | None = None


@dataclass(frozen=True)
class Plan(Generic[T]):
    """All that a process needs to run a job's roots.

    Attributes:
        fresh: Start each anew, whatever the journal holds.
        present: Changes each row where it was made, before it has to be pickled.
        otlp: A receiver to which each process sends its own spans.
    """

    runtime: Runner
    fn: Callable[..., Awaitable[T]]
    fresh: bool = False
    present: Callable[[Row[Any]], Row[Any]] | None = None
    otlp: str | None = None

    def run_id(self, call: partial[Any], number: int, sample: int = 0) -> str:
        settings = self.runtime.settings
        place = f"s{sample}-{number}" if sample else number
        own = new_run_id() if settings["journal"] is None else f"{call_id(call)}-{place}"
        return f"{settings['run_id']}-{own}" if settings["run_id"] else own

    def presented(self, row: Row[Any]) -> Row[Any]:
        return self.present(row) if self.present else row

    def failed(self, item: Item, reason: str) -> Row[Any]:
        """The row of an input that a cluster could not run."""
        return self.presented(Row(item.number, item.line, error=ScaffoldError(reason)))


class Roots:
    """A plan at work in this process."""

    def __init__(self, plan: Plan[Any], runtime: Runner) -> None:
        self._plan, self._runtime = plan, runtime
        self._journal = runtime.settings["journal"]
        self._binder = Binder(plan.fn)
        self._warned = False

    async def run(self, item: Item) -> Row[Any]:
        """The row for `item`. Only what would fail every input is raised: `JournalError` and `MissingExtra`."""
        run_id = None
        failed: dict[str, Stats] = {}
        token = FAILED.set(failed)
        try:
            args, kwargs = self._binder.call(item)
            call = partial(self._plan.fn, *args, **kwargs)
            run_id = self._plan.run_id(call, item.number, item.sample)
            result = await self._when_free(call, run_id)
            row = Row(item.number, item.line, result.value, None, result.stats, run_id)
        except (JournalError, MissingExtra):
            raise
        except Exception as error:
            stats = error.stats if isinstance(error, ScaffoldError) else failed.get(run_id or "")
            row = Row(item.number, item.line, None, error, stats, run_id)
        except (SystemExit, anyio.get_cancelled_exc_class()) as error:
            await anyio.lowlevel.checkpoint_if_cancelled()  # past this, it was the scaffold's own doing
            failure = ScaffoldError(f"The scaffold raised {describe(error)}")
            row = Row(item.number, item.line, None, failure, failed.get(run_id or ""), run_id)
        finally:
            FAILED.reset(token)
        return self._plan.presented(row)

    async def _when_free(self, call: partial[Any], run_id: str) -> Result[Any]:
        """A worker that the cluster has given up may live a little longer, and its runs are its own till then."""
        while True:
            try:
                if self._plan.fresh and self._journal is not None:
                    with open_store(self._journal) as store:
                        await off_loop(store, retire, self._journal, run_id)
                return await self._runtime.options(run_id=run_id).run(call)
            except RunInUse:
                if not self._warned:
                    self._warned = True
                    logger.warning("Waiting for the run %s, which another job or worker has in hand", run_id)
                await anyio.sleep(_POLL)


@contextmanager
def open_roots(plan: Plan[Any]) -> Iterator[Roots]:
    runtime = plan.runtime
    with ExitStack() as stack:
        if (journal := runtime.settings["journal"]) is not None:
            stack.enter_context(open_store(journal))  # or it would be closed whenever no run is going on
        if plan.otlp is not None:
            from ..record.otlp import otlp_provider

            runtime = runtime.options(tracer_provider=stack.enter_context(otlp_provider(plan.otlp)))
        yield Roots(plan, runtime)
