"""`Runtime`: the settings of runs. It puts the driver and the records together."""

from __future__ import annotations

import functools
import inspect
import os
import sys
from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from contextlib import AbstractAsyncContextManager, contextmanager
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ParamSpec, Self, TypedDict, TypeVar, Unpack

from .blocking import reading, wait_for
from .clients.unmetered import watching
from .files import InputError
from .record.stream import Stream, SyncStream, streaming
from .runtime.calls.opening import call
from .runtime.calls.root import execute
from .runtime.calls.run import Run, new_run_id
from .runtime.calls.scaffolds import Scaffold
from .runtime.events import Event
from .runtime.functions import is_async, without_partials
from .runtime.hooks import Hook, Listener
from .runtime.limits import Limits
from .runtime.models import Models, check_generator
from .runtime.protocol import Reasoning
from .runtime.routing import GeneratorLike, or_default
from .runtime.stats import Result

if TYPE_CHECKING:
    from opentelemetry.trace import TracerProvider

    from .batch import Inputs, Job

P = ParamSpec("P")
T = TypeVar("T")


class _Settings(TypedDict, total=False):
    model: GeneratorLike | None
    generators: Mapping[str, GeneratorLike] | None
    limits: Limits | None
    count_tokens: Callable[[str], int] | None
    journal: str | os.PathLike[str] | None
    tracer_provider: TracerProvider | None
    on_event: Callable[[Event], object] | None
    hooks: Sequence[Hook]
    run_id: str | None
    answers: Mapping[str, object] | None
    reasoning: Reasoning | None
    fork: str | None
    redo: Sequence[str]


class Runtime:
    """Settings for runs, fixed once made. Runs may overlap; each has its own budgets and memo.

    Args:
        model: The default generator. With None, the variable `SCAFFOLD_MODEL` names it; having none is an
            error only when `gen` needs it.
        generators: Generators by name, for `using=` and `model=`.
        limits: None is `Limits()`.
        count_tokens: Measures all text. With None, each generator's tokenizer does, or else `len`.
        journal: An SQLite file or a `postgresql://` URL, in which runs are recorded, and from which they resume.
        tracer_provider: Gets the OpenTelemetry spans. None is the global provider, if one is set.
        on_event: Called with each event, on the event loop.
        hooks: Your own records; see `Hook`.
        run_id: The id of the next run. With a journal, that run is resumed or replayed.
        answers: For a paused run: answers by the ids of their questions. See `pause`.
        reasoning: How much models think where neither `gen` nor their spec says. None is each one's default.
        fork: The id of a run whose answers the next run reuses, wherever it asks the same.
        redo: The ids of that run's frames in and below which nothing is reused.
    """

    def __init__(
        self,
        model: GeneratorLike | None = None,
        *,
        generators: Mapping[str, GeneratorLike] | None = None,
        limits: Limits | None = None,
        count_tokens: Callable[[str], int] | None = None,
        journal: str | os.PathLike[str] | None = None,
        tracer_provider: TracerProvider | None = None,
        on_event: Callable[[Event], object] | None = None,
        hooks: Sequence[Hook] = (),
        run_id: str | None = None,
        answers: Mapping[str, object] | None = None,
        reasoning: Reasoning | None = None,
        fork: str | None = None,
        redo: Sequence[str] = (),
    ) -> None:
        table = dict(generators or {})
        for generator in (*table.values(), *([] if model is None else [model])):
            check_generator(generator)
        if not isinstance(limits, Limits | None):
            raise TypeError(f"limits must be a Limits, such as Limits(depth=100); got {limits!r}")
        if is_async(on_event):
            raise TypeError("on_event must be a plain function. To await between events, use Runtime.stream")
        if not isinstance(answers, Mapping | None):
            raise TypeError(f"answers must map the ids of questions to their answers; got {answers!r:.80}")
        if isinstance(redo, str) or not all(isinstance(id, str) for id in redo):
            raise TypeError(f"redo must be a list of frames' ids; got {redo!r:.80}")
        self._settings = _Settings(
            model=model,
            generators=table,
            limits=limits or Limits(),
            count_tokens=count_tokens,
            journal=journal,
            tracer_provider=tracer_provider,
            on_event=on_event,
            hooks=tuple(hooks),
            run_id=run_id,
            answers=dict(answers or {}),
            reasoning=reasoning,
            fork=fork,
            redo=tuple(redo),
        )
        self._models = Models(table, count_tokens, reasoning)

    @property
    def settings(self) -> Mapping[str, Any]:
        """The arguments that it was made with."""
        return MappingProxyType(self._settings)

    @property
    def limits(self) -> Limits:
        return self._settings["limits"] or Limits()

    def options(self, **changes: Unpack[_Settings]) -> Self:
        """A copy with some settings changed. It shares the models that are already loaded."""
        settings: _Settings = {**self._settings, **changes}
        copy = type(self)(**settings)
        if not changes.keys() & {"generators", "count_tokens", "reasoning"}:
            copy._models = self._models
        return copy

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial(type(self), **self._settings), ()

    async def run(self, fn: Callable[P, Awaitable[T]], /, *args: P.args, **kwargs: P.kwargs) -> Result[T]:
        """Run `fn(*args, **kwargs)` as the root of a new run.

        Raises:
            ScaffoldError: With the run's `stats`. Users' own exceptions pass through unchanged.
            Paused: The run waits for answers.
            InputError: An answer was refused, and the run is as it was.
        """
        settings = self._settings
        main = _root(fn, args, kwargs)
        model = or_default(settings["model"])
        tracing = _tracing(settings["tracer_provider"])
        own = [*settings["hooks"], *([Listener(settings["on_event"])] if settings["on_event"] else [])]
        if settings["redo"] and settings["fork"] is None:
            raise InputError("redo names frames of the run that is forked, so it needs fork")
        if settings["journal"] is None:
            if settings["fork"] is not None:
                raise InputError("A fork needs the journal of the run that it reuses")
            if settings["answers"]:
                raise InputError("Answers are for a paused run, so they need its journal")
            run = Run(settings["run_id"] or new_run_id(), self.limits, self._models, [*tracing, *own])
            with watching(run):
                return await execute(run, main, model)

        from .record.journal.identity import Call, generators_text
        from .record.journal.lookup import Wanted
        from .record.journal.runs import visiting

        generators = generators_text(model, self._models.table)
        wanted = Wanted(
            Call.of(fn, args, kwargs),
            generators,
            settings["run_id"],
            self.limits,
            settings["answers"],
            settings["fork"],
            settings["redo"],
        )
        # Outside the user's hooks, so that a replayed tool call is not put up for approval again.
        async with visiting(settings["journal"], wanted) as journal:
            run = Run(journal.run_id, self.limits, self._models, [*tracing, journal, *own])
            journal.attach(run)
            with watching(run):
                return await execute(run, main, model)

    async def resume(
        self,
        scaffold: Callable[..., Awaitable[T]],
        run_id: str,
        *,
        answers: Mapping[str, object] | None = None,
    ) -> Result[T]:
        """Go on with a run, with the arguments that the journal holds. The model and the limits are this runtime's.

        Args:
            scaffold: The run's own. A `partial` or a bound method gives the arguments that are not data.
            answers: To its open questions.

        Raises:
            InputError: There is no such run of this scaffold, or it lacks an argument. Otherwise as `run`.
        """
        from .record.journal.runs import stored_call

        stored = await stored_call(self._journal("resume"), scaffold, run_id)
        answers = self._settings["answers"] if answers is None else answers
        # A fork of the run is a new one, which may have been given an id of its own.
        own_id = self._settings["run_id"] if self._settings["fork"] == run_id else run_id
        return await self.options(run_id=own_id, answers=answers).run(
            stored.function, *stored.args, **stored.kwargs
        )

    async def cancel(self, run_id: str) -> bool:
        """Stop a run in any process, where it raises `RunCancelled`. From then on it resumes only by its id.

        This waits until the run has stopped, for five seconds at most.

        Returns:
            False if it had finished already.

        Raises:
            InputError: There is no such run.
        """
        from .record.journal.runs import cancel_run

        return await cancel_run(self._journal("cancel"), run_id)

    def _journal(self, verb: str) -> str | os.PathLike[str]:
        if (journal := self._settings["journal"]) is None:
            raise InputError(f"To {verb} a run, give its journal with Runtime(journal=...)")
        return journal

    def stream(
        self, fn: Callable[P, Awaitable[T]], /, *args: P.args, **kwargs: P.kwargs
    ) -> AbstractAsyncContextManager[Stream[T]]:
        """Run `fn` and read its events as they happen, with text as it is generated.

            async with runtime.stream(fn, x) as events:
                async for event in events:
                    ...
            events.result

        The run's error is raised by the loop. Leaving the block early cancels the run.
        """
        return streaming(
            lambda hook: self.options(hooks=[*self._settings["hooks"], hook]).run(fn, *args, **kwargs)
        )

    def map(
        self,
        fn: Callable[..., Awaitable[T]],
        inputs: Inputs,
        /,
        *,
        roots: int | None = None,
        workers: int | None = None,
        cluster: str | None = None,
        fresh: bool = False,
        budget: Mapping[str, float] | None = None,
    ) -> Job[T]:
        """Run `fn` on each input as a run of its own, with its own limits. With a journal, the job resumes.

            for row in runtime.map(fn, inputs):  # or: async with runtime.map(...) as rows
                row.value, row.error

        Args:
            inputs: Values, or the path of a JSON or CSV file. A dict whose keys are all parameters gives keyword
                arguments. Inputs are read as they are needed.
            roots: How many run at once in each process. None is 16, or on a cluster each worker's threads.
            workers: Start this many processes. None runs in this one.
            cluster: The address of a Dask scheduler, whose workers do the work.
            fresh: Start anew, whatever the journal holds.
            budget: The most `cost`, `requests` or `output_tokens` of all the roots together, as in `{"cost": 5}`.

        Raises:
            InputError: The options are out of range, or exclude each other.
        """
        from .batch import Job, Placement, Plan

        return Job(Plan(self, fn, fresh), inputs, Placement(roots, workers, cluster), budget)

    def run_sync(self, fn: Callable[P, Awaitable[T]], /, *args: P.args, **kwargs: P.kwargs) -> Result[T]:
        """`run`, from sync code. Where an event loop is running, as in a notebook, that loop waits meanwhile."""
        return wait_for(functools.partial(self.run, fn, *args, **kwargs))

    def resume_sync(
        self,
        scaffold: Callable[..., Awaitable[T]],
        run_id: str,
        *,
        answers: Mapping[str, object] | None = None,
    ) -> Result[T]:
        """`resume`, from sync code."""
        return wait_for(functools.partial(self.resume, scaffold, run_id, answers=answers))

    def cancel_sync(self, run_id: str) -> bool:
        """`cancel`, from sync code."""
        return wait_for(functools.partial(self.cancel, run_id))

    @contextmanager
    def stream_sync(
        self, fn: Callable[P, Awaitable[T]], /, *args: P.args, **kwargs: P.kwargs
    ) -> Iterator[SyncStream[T]]:
        """`stream`, for a plain `with` and `for`. The run has a thread of its own."""
        with reading(self.stream(fn, *args, **kwargs)) as (stream, events):
            yield SyncStream(stream, events)


def _root(
    fn: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
) -> Callable[[], Awaitable[Any]]:
    """The first call of a run. A plain async function gets a frame too."""
    if inspect.iscoroutine(fn):
        fn.close()
        raise TypeError("Pass the scaffold and its arguments apart: run(fn, x), not run(fn(x))")
    inner = without_partials(fn)
    if hasattr(inner, "__scaffold__"):
        return lambda: fn(*args, **kwargs)
    if not is_async(fn):
        raise TypeError(f"A run needs an async function marked @recursive; got {fn!r}")
    scaffold = Scaffold(fn, getattr(inner, "__name__", type(inner).__name__))
    return lambda: call(scaffold, args, kwargs)


def _tracing(provider: TracerProvider | None) -> list[Hook]:
    # Nobody can have set a global provider without importing the API.
    if provider is None and "opentelemetry.trace" not in sys.modules:
        return []
    from .record.tracing import tracing_hooks

    return tracing_hooks(provider)
