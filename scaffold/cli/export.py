"""`scaffold export`."""

from __future__ import annotations

import click

from .output import warn
from .view import journal_as_input, named_runs


@click.command()
@click.argument("journal")
@click.option(
    "-o", "--output", metavar="FILE.jsonl", required=True, help='The samples; "-" is standard output.'
)
@click.option("--run", "run_ids", multiple=True, metavar="ID", help="Take only this run. Repeatable.")
@click.option("--successful", is_flag=True, help="Take only the runs that ended with a value.")
def export(journal: str, output: str, run_ids: tuple[str, ...], successful: bool) -> None:
    """Write a journal's steps as training samples.

    Each line has `user`, `assistant_prefix` and `assistant_content`, as `scaffold train samples` reads them.
    """
    from ..record.samples import write_samples

    with journal_as_input():
        count = write_samples(journal, output, named_runs(journal, run_ids), successful=successful)
    warn(f"Wrote {count:,} sample{'' if count == 1 else 's'}")
