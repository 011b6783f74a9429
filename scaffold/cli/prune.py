"""`scaffold prune`."""

from __future__ import annotations

import re
from time import time

import click

from ..record.journal import upkeep
from .output import warn
from .view import journal_as_input

_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86_400, "w": 604_800}


@click.command()
@click.argument("journal")
@click.option(
    "--older-than", "age", metavar="AGE", required=True, help="Such as 30d. The units are s, m, h, d and w."
)
@click.option("--paused", is_flag=True, help="Delete also the runs that wait for an answer.")
def prune(journal: str, age: str, paused: bool) -> None:
    """Delete the runs that started long ago.

    Runs that are going on are kept.
    """
    if not (found := re.fullmatch(r"(\d+(?:\.\d+)?)([smhdw])", age)):
        raise click.BadParameter(
            f"expected a number and a unit, such as 30d; got {age!r}", param_hint="--older-than"
        )
    with journal_as_input():
        deleted, kept = upkeep.prune(journal, time() - float(found[1]) * _SECONDS[found[2]], paused=paused)
    warn(
        f"Deleted {deleted:,} run{'s' * (deleted != 1)}"
        + (f"; kept {kept:,} going on or paused" if kept else "")
    )
