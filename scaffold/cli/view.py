"""`scaffold view`."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import click

from ..files import InputError
from ..record.journal import JournalReader
from ..runtime.errors import JournalError
from .output import say, warn


@click.command()
@click.argument("journal")
@click.option("-o", "--output", metavar="FILE.html", help='Write the page here; "-" is standard output.')
@click.option(
    "--follow", is_flag=True, help="Serve the page on loopback, and keep it up to date until Ctrl-C."
)
@click.option(
    "--port", type=click.IntRange(0, 65535), metavar="N", help="For --follow; the default is a free one."
)
@click.option("--run", "ids", multiple=True, metavar="ID", help="Show only this run. Repeatable.")
def view(journal: str, output: str | None, follow: bool, port: int | None, ids: tuple[str, ...]) -> None:
    """Show a journal's runs as an HTML page.

    The page loads nothing from the network. A run that is still going on is shown as far as it has come.
    """
    from ..record.page import write_page

    if follow == (output is not None):
        raise click.UsageError("Give either -o FILE.html or --follow")
    if port is not None and not follow:
        raise click.UsageError("--port needs --follow")
    with journal_as_input():
        if output is not None:
            write_page(journal, output, named_runs(journal, ids))
        else:
            _follow(journal, list(ids) or None, port or 0)


def _follow(journal: str, run_ids: list[str] | None, port: int) -> None:
    from ..record.page.server import PageServer

    with PageServer(journal, run_ids, port) as server, suppress(KeyboardInterrupt):
        say(server.url)
        warn("Open that address. Ctrl-C stops the page, and not the run.")
        server.serve_forever()


def named_runs(journal: str, ids: tuple[str, ...]) -> list[str] | None:
    """The ids, once each is known to be a run's; None for none."""
    with JournalReader(journal) as reader:
        for run_id in ids:
            if not reader.runs([run_id]):
                latest = ", ".join(run.id for run in reader.select(None)[-5:])
                raise InputError(f"has no such run: {run_id}. Its latest are: {latest}", path=reader.path)
    return list(dict.fromkeys(ids)) or None


@contextmanager
def journal_as_input() -> Iterator[None]:
    """For a command that only reads it, an unusable journal is bad input and not a failed run."""
    try:
        yield
    except JournalError as error:
        raise InputError(error.message) from error
