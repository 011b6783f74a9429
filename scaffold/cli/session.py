"""From the shared flags to a runtime, with the live tree, the exporter and the page around it."""

from __future__ import annotations

import sys
import tempfile
from collections.abc import Awaitable, Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import anyio
import click

from ..record.journal import call_id, retire
from ..record.journal.answers import Typed
from ..record.journal.identity import Call
from ..record.journal.runs import earlier_run
from ..runner import Runtime
from ..runtime.errors import Paused, ScaffoldError
from ..runtime.limits import Limits
from ..runtime.routing import GeneratorLike
from ..runtime.stats import Result
from .options import RunOptions
from .output import error_line, question_fields, question_line, say, say_json, say_result, warn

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
        runtime = self.runtime
        if (journal := runtime.settings["journal"]) is not None:
            run_id = call_id(fn, *args) + ("" if row is None else f"-{row}")
            if self.options.fresh:
                retire(journal, run_id)
            elif earlier := earlier_run(journal, run_id, Call.of(fn, args, {})):
                run_id, status = earlier.id, earlier.status
                self._tell(
                    f"{'Replaying' if status == 'done' else 'Resuming'} the run {run_id} from {journal}"
                )
            self.run_ids.append(run_id)
            runtime = runtime.options(run_id=run_id)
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
        return earlier_run(journal, call_id(fn, *args), Call.of(fn, args, {})) is not None

    def _tell(self, what: str) -> None:
        if not self._told:  # once, since a command may have thousands of problems
            self._told = True
            warn(f"{what}. --fresh starts anew")


@contextmanager
def open_session(
    options: RunOptions, *, model: GeneratorLike | None = None, limits: Limits | None = None
) -> Iterator[Session]:
    """A session for the flags. `model` and `limits` are the command's defaults, which the flags override."""
    journal = options.journal
    if journal and options.html and journal.resolve() == options.html.resolve():
        raise click.UsageError("--html would overwrite the journal")
    if options.answers and (options.fresh or journal is None):
        raise click.UsageError("--answer goes on with a paused run: it needs --journal, and excludes --fresh")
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
            reasoning=options.reasoning,
            answers={id: Typed(text) for id, text in options.answers.items()},
        )
        session = Session(runtime, options, None)
        if options.html and journal:
            stack.callback(_write_page, session, journal, options.html)
        if sys.stderr.isatty():
            session.progress = stack.enter_context(_live_tree())
        yield session


def run_one(options: RunOptions, start: Callable[[Session], Awaitable[Result[Any]]]) -> None:
    """The whole of a command that has one problem: run it, and print its value."""
    try:
        with open_session(options) as session:
            result = anyio.run(start, session)
    except click.exceptions.Exit:
        raise
    except Exception as error:
        if options.json:
            say_json(error=error_line(error), stats=error.stats if isinstance(error, ScaffoldError) else None)
        raise
    say_result(result, options.json)


@contextmanager
def _reporting_a_pause(options: RunOptions) -> Iterator[None]:
    try:
        yield
    except Paused as paused:
        if options.journal is None:  # it had only the page's, which is gone
            raise click.UsageError("The run paused, which needs --journal") from None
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


def _write_page(session: Session, journal: Path, page: Path) -> None:
    from ..record.page import write_page

    if session.run_ids and journal.exists():
        write_page(journal, page, session.run_ids, scores=session.scores)
