"""The flags that every command that runs a scaffold shares."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import click

from ..extras import MissingExtra
from ..record.journal.store import locate
from ..record.telemetry.environment import is_http, receiver
from ..runtime.limits import Limits, check_limit
from ..runtime.protocol import REASONING_LEVELS, Reasoning
from .output import warn

_LIMITS = {
    "frame_tokens": "Limit the tokens in one frame's context. The default is the model's window.",
    "depth": "Limit how deep calls may nest.",
    "frames": "Limit the calls of scaffolds in a run.",
    "requests": "Limit the requests in a run, retries included.",
    "hosted_requests": "Limit the requests to hosted models. The default is 500.",
    "output_tokens": "Limit the tokens that a run generates.",
    "cost": "Limit what a run spends, in US dollars.",
    "seconds": "Limit a run's wall-clock time.",
    "concurrency": "Limit the requests that are sent at once.",
}


@dataclass(frozen=True)
class RunOptions:
    """The shared flags. `overrides` holds only the limits that were given."""

    model: str | None
    overrides: dict[str, Any]
    journal: Path | str | None  # a str is a URL, and may hold a password
    fresh: bool
    otlp: str | None
    html: Path | None
    json: bool
    answers: dict[str, str] = field(default_factory=dict)
    reasoning: Reasoning | None = None
    fork: str | None = None
    redo: tuple[str, ...] = ()

    def limits(self, defaults: Limits | None = None) -> Limits:
        return replace(defaults or Limits(), **self.overrides)


def run_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the shared flags to a command, which gets them as its argument `options`."""

    @functools.wraps(command)
    def with_options(**given: Any) -> None:
        texts = {name: given.pop(name) for name in _LIMITS}
        overrides = {name: _limit(name, text) for name, text in texts.items() if text is not None}
        if given.pop("strict"):
            overrides["strict"] = True
        shared = {each.name: given.pop(each.name) for each in fields(RunOptions) if each.name != "overrides"}
        command(options=RunOptions(overrides=overrides, **shared), **given)

    file = click.Path(dir_okay=False, writable=True, path_type=Path)
    flags = [
        click.option(
            "--model",
            metavar="SPEC",
            help="The model: a hosted one such as openai/gpt-4o-mini, a local one as hf:NAME_OR_FOLDER, "
            "or one of ours such as bundled:qa. The default is $SCAFFOLD_MODEL.",
        ),
        click.option(
            "--reasoning",
            type=click.Choice(REASONING_LEVELS),
            help="How much models think before they answer.",
        ),
        *(click.option(_flag(name), metavar="N|none", help=text) for name, text in _LIMITS.items()),
        click.option("--strict", is_flag=True, help="Count local variables against --frame-tokens too."),
        click.option(
            "--journal",
            metavar="FILE|URL",
            callback=_journal,
            help="Checkpoint to this SQLite file or postgresql:// URL. Repeat the command to resume.",
        ),
        click.option(
            "--answer",
            "answers",
            multiple=True,
            metavar="ID=VALUE",
            callback=_answers,
            help="Answer a paused run's question, in JSON or plain text. Repeatable.",
        ),
        click.option("--fork", metavar="ID", help="Start a new run that reuses this run's replies."),
        click.option(
            "--redo",
            multiple=True,
            metavar="FRAME",
            help="With --fork: ask again in this frame and those below it. Repeatable.",
        ),
        click.option("--fresh", is_flag=True, help="Start a new run instead of resuming."),
        click.option(
            "--otlp",
            metavar="URL",
            callback=_url,
            help="Send OpenTelemetry traces to this URL. The default is $OTEL_EXPORTER_OTLP_ENDPOINT.",
        ),
        click.option(
            "--html",
            type=file,
            callback=in_a_folder,
            help="Write an HTML page with every call, prompt and reply.",
        ),
        click.option("--json", is_flag=True, help="Print each result as a JSON object, with its stats."),
    ]
    return functools.reduce(lambda function, flag: flag(function), reversed(flags), with_options)


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _limit(name: str, text: str) -> float | None:
    if text.lower() == "none":
        return None
    value: Any
    try:
        value = float(text) if name in ("cost", "seconds") else int(text)
    except ValueError:
        value = text
    try:
        check_limit(name, value)
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint=_flag(name)) from None
    return value  # type: ignore[no-any-return]


def _answers(_context: click.Context, _parameter: click.Parameter, given: tuple[str, ...]) -> dict[str, str]:
    answers: dict[str, str] = {}
    for id, equals, value in (each.partition("=") for each in given):
        if not (id and equals):
            raise click.BadParameter(f"expected ID=VALUE; got {id + equals + value!r}")
        if answers.setdefault(id, value) != value:
            raise click.BadParameter(f"{id} has two different answers")
    return answers


def in_a_folder(_context: click.Context, _parameter: click.Parameter, path: Path | None) -> Path | None:
    # Found now, and not when the run has been paid for.
    if path is not None and not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
        raise click.BadParameter(f"{path.parent} is not a folder that can be written to")
    return path


def _journal(context: click.Context, parameter: click.Parameter, text: str | None) -> Path | str | None:
    if text is None or isinstance(locate(text), str):
        return text
    click.Path(dir_okay=False, writable=True).convert(text, parameter, context)
    return in_a_folder(context, parameter, Path(text))


def journal_name(journal: Path | str | None) -> str:
    """For a message: a URL may hold a password."""
    return str(journal) if isinstance(journal, Path) else "the database"


def _url(_context: click.Context, _parameter: click.Parameter, url: str | None) -> str | None:
    if url is None:
        try:
            if url := receiver(lambda text: warn(f"warning: {text}")):
                from ..record import otlp  # noqa: F401
            return url
        except MissingExtra as error:  # the variables may be meant for other programs
            warn(f"warning: No spans are sent: {error}")
            return None
    if is_http(url):
        return url
    raise click.BadParameter("expected a URL such as http://localhost:4318")
