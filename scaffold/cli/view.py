"""`scaffold view`."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import click

from ..files import InputError
from ..runtime.errors import JournalError


@click.command()
@click.argument("journal")
@click.option("-o", "--output", metavar="FILE.html", required=True, help='The page; "-" is standard output.')
@click.option("--run", "run_id", metavar="ID", help="Show this run alone.")
def view(journal: str, output: str, run_id: str | None) -> None:
    """Write a journal's call trees as one page.

    The page loads nothing from the network. A run that is still going on is shown as far as it has come.
    """
    from ..record.page import write_page

    with journal_as_input():
        write_page(journal, output, None if run_id is None else [run_id])


@contextmanager
def journal_as_input() -> Iterator[None]:
    """For a command that only reads it, an unusable journal is bad input and not a failed run."""
    try:
        yield
    except JournalError as error:
        raise InputError(error.message) from error
