"""`scaffold resume`."""

from __future__ import annotations

import click

from .options import RunOptions, run_options
from .session import run_one


@click.command()
@click.argument("target", metavar="FILE.py:NAME")
@click.argument("run_id", metavar="ID")
@run_options
def resume(target: str, run_id: str, options: RunOptions) -> None:
    """Resume a run by its id, with its stored arguments.

    Give the model and the limits as for `scaffold run`. With --fork ID, a new run goes on in its place.
    """
    from ..targets import load_scaffold

    if options.journal is None or options.fresh:
        raise click.UsageError("resume needs --journal, and cannot be used with --fresh")
    function = load_scaffold(target)
    run_one(options, lambda session: session.resume(function, run_id))
