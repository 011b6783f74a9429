"""From the shared flags to a runtime, with the live tree, the exporter and the page around it."""

from __future__ import annotations

import sys
import tempfile
from collections.abc import Awaitable, Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import anyio
import click

from ..record.display import error_line, question_fields
from ..record.journal import call_id, retire
from ..record.journal.answers import Typed
from ..record.journal.identity import Call
from ..record.journal.keys import digest
from ..record.journal.lookup import by_id
from ..record.journal.runs import stored_call
from ..record.journal.store import locate, off_loop, open_store
from ..runner import Runtime
from ..runtime.errors import Paused, ScaffoldError
from ..runtime.limits import Limits
from ..runtime.routing import GeneratorLike
from ..runtime.stats import Result
from .options import RunOptions
from .output import question_line, say, say_json, say_result, warn

if TYPE_CHECKING:
    from ..record.progress import Progress

T = TypeVar("T")


class Session:
    """Runs the problems of one command."""

    def __init__(self, runtime: Runtime, options: RunOptions, progress: Progress | None) -> None:
        self.runtime = runtime
        self.options = options
        self.progress = progress
        self.run_ids: list[str] = []
        self.scores: list[dict[str, Any]] = []  # for the page
        self._told = False

    async def run(self, fn: Callable[..., Awaitable[T]], /, *args: Any, row: object = None) -> Result[T]:
        """Run one problem. Its id comes from the call, and from `row` where a command has several problems."""
        if self.runtime.settings["journal"] is None:
            return await self._run(self.runtime, fn, *args)
        return await self._run_as(call_id(fn, *args) + ("" if row is None else f"-{row}"), fn, *args)

    async def resume(self, fn: Callable[..., Awaitable[T]], run_id: str) -> Result[T]:
        """Go on with a run of the journal, or with a fork of it."""
        call = await stored_call(self.runtime.settings["journal"], fn, run_id)
        return await self._run_as(
            run_id, partial(call.function, **call.kwargs), *call.args, forks=self.options.fork == run_id
        )

    async def _run_as(
        self, run_id: str, fn: Callable[..., Awaitable[T]], *args: Any, forks: bool = True
    ) -> Result[T]:
        options, journal = self.options, self.runtime.settings["journal"]
        if forks and options.fork is not None:  # the same command goes on with the same fork
            run_id = digest(b"", repr((run_id, options.fork, sorted(options.redo)))).hex()[:16]
        with open_store(journal) as store:
            if options.fresh:
                await off_loop(store, retire, journal, run_id)
            elif earlier := await off_loop(store, by_id, store, run_id, Call.of(fn, args, {})):
                run_id, verb = earlier.id, "Replaying" if earlier.status == "done" else "Resuming"
                self._tell(
                    f"{verb} the run {run_id} from {store.name}" + (". --fresh starts anew" if forks else "")
                )
            elif options.fork is not None:
                self._tell(f"Forking {options.fork} as {run_id}")
            self.run_ids.append(run_id)
            return await self._run(self.runtime.options(run_id=run_id), fn, *args)

    async def _run(self, runtime: Runtime, fn: Callable[..., Awaitable[T]], *args: Any) -> Result[T]:
        if self.progress is None:
            return await runtime.run(fn, *args)
        async with runtime.stream(fn, *args) as events:
            async for event in events:
                self.progress.read(event)
        return events.result

    def has_run(self, fn: Callable[..., object], /, *args: Any) -> bool:
        """Whether `run` would go on with a run that the journal holds."""
        journal = self.options.journal
        if journal is None or self.options.fresh:
            return False
        with open_store(journal) as store:
            return by_id(store, call_id(fn, *args), Call.of(fn, args, {})) is not None

    def _tell(self, what: str) -> None:
        if not self._told:  # once, since a command may have thousands of problems
            self._told = True
            warn(what)


@contextmanager
def open_session(
    options: RunOptions,
    *,
    model: GeneratorLike | None = None,
    limits: Limits | None = None,
    live: bool = True,
) -> Iterator[Session]:
    """A session for the flags. `model` and `limits` are the command's defaults, which the flags override.

    With `live`, a terminal shows the open frames.
    """
    journal = options.journal
    if journal and options.html and locate(journal) == options.html.resolve():
        raise click.UsageError("--html would overwrite the journal. Choose another file")
    if options.answers and (options.fresh or journal is None):
        raise click.UsageError(
            "--answer resumes a paused run, so it needs --journal and cannot be used with --fresh"
        )
    if (options.fork is not None and journal is None) or (options.redo and options.fork is None):
        raise click.UsageError("--fork needs --journal, and --redo needs --fork")
    with _reporting_a_pause(options), ExitStack() as stack:
        provider = None
        if options.otlp:
            from ..record.otlp import otlp_provider

            provider = stack.enter_context(otlp_provider(options.otlp, lambda text: warn(f"warning: {text}")))
        if options.html and journal is None:
            journal = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "journal.db"
        runtime = Runtime(
            options.model or model,
            limits=options.limits(limits),
            journal=journal,
            tracer_provider=provider,
            fork=options.fork,
            redo=options.redo,
            reasoning=options.reasoning,
            answers={id: Typed(text) for id, text in options.answers.items()},
        )
        session = Session(runtime, options, None)
        if options.html and journal:
            stack.callback(_write_page, session, journal, options.html)
        if live and sys.stderr.isatty():
            session.progress = stack.enter_context(_live_tree())
        yield session


def run_one(options: RunOptions, start: Callable[[Session], Awaitable[Result[Any]]]) -> None:
    """The whole of a command that has one problem: run it, and print its value."""
    say_result(run_session(options, start), options.json)


def run_session(options: RunOptions, start: Callable[[Session], Awaitable[T]]) -> T:
    """Call `start` with a session for the flags. With --json, an error is printed as JSON too."""
    try:
        with open_session(options) as session:
            return anyio.run(start, session)
    except click.exceptions.Exit:
        raise
    except Exception as error:
        if options.json:
            say_json(error=error_line(error), stats=error.stats if isinstance(error, ScaffoldError) else None)
        raise


@contextmanager
def _reporting_a_pause(options: RunOptions) -> Iterator[None]:
    try:
        yield
    except Paused as paused:
        if options.journal is None:  # it had only the page's, which is gone
            raise click.UsageError(
                "The run paused, but nothing was saved. Run it again with --journal FILE"
            ) from None
        if options.json:
            questions = [question_fields(question) for question in paused.questions]
            say_json(questions=questions, stats=paused.stats, run_id=paused.run_id)
        else:
            for question in paused.questions:
                say(question_line(question))
        warn("Paused. To go on, give the same command with --answer ID=VALUE")
        raise click.exceptions.Exit(3) from None


@contextmanager
def _live_tree() -> Iterator[Progress]:
    from rich.console import Console
    from rich.live import Live

    from ..record.progress import Progress

    progress = Progress()
    # Results printed meanwhile go above the tree, unless standard output is a pipe: there they must stay.
    with Live(
        progress,
        console=Console(stderr=True, soft_wrap=False),
        transient=True,
        refresh_per_second=8,
        redirect_stdout=sys.stdout.isatty(),
    ):
        yield progress


def _write_page(session: Session, journal: Path | str, page: Path) -> None:
    from ..record.page import write_page

    if session.run_ids and (isinstance(journal, str) or journal.exists()):
        write_page(journal, page, session.run_ids, scores=session.scores)
