"""`scaffold copy`."""

from __future__ import annotations

import click

from ..record.journal.upkeep import copy_journal
from .output import warn
from .view import journal_as_input


@click.command()
@click.argument("source")
@click.argument("target")
def copy(source: str, target: str) -> None:
    """Copy a journal's runs into another journal.

    Each journal is a file or a postgresql:// URL.

    The source is left as it is. If the copy breaks off, the same command goes on with it.
    """
    with journal_as_input():
        copied, there = copy_journal(source, target)
    warn(
        f"Copied {copied:,} run{'s' * (copied != 1)}"
        + (f"; the target had {there:,} already" if there else "")
    )
