"""`scaffold export`."""

from __future__ import annotations

from typing import Any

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
@click.option(
    "--min-reward", type=float, metavar="N", help="Take only the replies with at least this reward."
)
@click.option(
    "--format",
    type=click.Choice(["steps", "chat", "preference"]),
    default="steps",
    show_default=True,
    help="For `scaffold train samples`; TRL's conversational form; or chosen and rejected replies.",
)
def export(journal: str, output: str, run_ids: tuple[str, ...], **choices: Any) -> None:
    """Write a journal's steps as training samples.

    Rewards come from `scaffold eval --journal`, or from the scaffold's own calls of reward().
    """
    from ..record.samples import write_samples

    with journal_as_input():
        count = write_samples(journal, output, named_runs(journal, run_ids), **choices)
    warn(f"Wrote {count:,} sample{'' if count == 1 else 's'}")
    if not count and (choices["min_reward"] is not None or choices["format"] == "preference"):
        warn(
            "Runs get rewards from `scaffold eval --journal`. For pairs, add --samples, and sample with a temperature"
        )
