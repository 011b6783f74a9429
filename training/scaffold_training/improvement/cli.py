"""`scaffold improve`. Torch is imported only when it runs."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from scaffold.extend import RunOptions, load_scaffold, needs, open_session, run_options, say, warn
from scaffold_training.cli import plain_errors
from scaffold_training.improvement.settings import Settings

_COUNT, _POSITIVE = click.IntRange(1), click.FloatRange(0, math.inf, min_open=True, max_open=True)
_SETTINGS: dict[str, tuple[click.ParamType[Any], str]] = {
    "method": (click.Choice(["policy-gradient", "imitation"]), "Learn from all runs, or copy the best."),
    "rounds": (_COUNT, "Rounds of sampling and training."),
    "batch": (_COUNT, "Records to sample in a round."),
    "samples": (click.IntRange(2), "Runs of each record."),
    "held_out": (
        click.FloatRange(0, 1, True, True),
        "The share of the records kept for choosing the best round.",
    ),
    "temperature": (_POSITIVE, "For sampling."),
    "learning_rate": (_POSITIVE, "AdamW's."),
    "steps": (_COUNT, "Steps of the optimizer in a round."),
    "rank": (_COUNT, "The rank of a new LoRA adapter."),
    "seed": (click.INT, "For the split, the sampling and the training."),
}


def _settings(command: Callable[..., None]) -> Callable[..., None]:
    for name, (kind, text) in reversed(_SETTINGS.items()):
        flag, default = "--" + name.replace("_", "-"), getattr(Settings, name)
        command = click.option(flag, type=kind, default=default, show_default=True, help=text)(command)
    return command


@click.command(short_help="Train a scaffold's model on the scores of its own runs.")
@click.argument("target", metavar="FILE.py:NAME")
@click.argument("data")
@click.option(
    "--expected", metavar="KEY", required=True, help="The key with the right answer, or a list of them."
)
@click.option("--score", default="exact", metavar="NAME", show_default=True, help="As for `scaffold eval`.")
@click.option(
    "-o",
    "--output",
    type=click.Path(file_okay=False, path_type=Path),
    required=True,
    help="The folder for the adapter, the scores and the journal.",
)
@_settings
@click.option("--limit", type=_COUNT, metavar="N", help="Only the first records.")
@click.option("--roots", type=_COUNT, metavar="N", help="Runs at once in each process.  [default: 16]")
@click.option("--workers", type=_COUNT, metavar="N", help="Start this many processes for the runs.")
@click.option("--job-cost", type=_POSITIVE, metavar="N", help="The most US dollars for all rounds.")
@run_options
def improve(
    target: str,
    data: str,
    expected: str,
    score: str,
    output: Path,
    limit: int | None,
    roots: int | None,
    workers: int | None,
    job_cost: float | None,
    options: RunOptions,
    **settings: Any,
) -> None:
    """Run a scaffold several times on each record, train the model in --model on the scores, and repeat.

    It prints the spec of the round that did best on records that were held out. The same command resumes.
    """
    if not (spec := options.model or os.environ.get("SCAFFOLD_MODEL")):
        raise click.UsageError("Name the model to improve, with --model hf:NAME_OR_FOLDER")
    if options.fork or options.answers:
        raise click.UsageError("--fork and --answer are for a single run")
    if unfit := [name for name, value in settings.items() if value != value]:
        raise click.UsageError(f"--{unfit[0].replace('_', '-')} must be a number")
    scaffold = load_scaffold(target)
    with needs("train", "scaffold improve"):
        from scaffold_training.improvement.rounds import Improvement, Problem
    with plain_errors():
        work = Improvement(
            Problem(scaffold, data, expected, score, limit), spec, Settings(**settings), output
        )
        folder, options = work.folder, replace(options, journal=options.journal or output / "runs.db")
        with folder.held(fresh=options.fresh), open_session(options, live=False) as session:
            warn(f"Training on {len(work.training):,} records, with {len(work.held_out):,} held out")
            if folder.rounds:
                warn(f"Resuming after round {len(folder.rounds) - 1}. --fresh starts anew")
            runtime = session.runtime.options(tracer_provider=None) if workers else session.runtime
            for figures in work.run(runtime, job_cost, roots=roots, workers=workers, fresh=options.fresh):
                warn(_line(figures))
            session.run_ids += [row.run_id for row in work.latest.rows if row.run_id] if work.latest else []
    first, best = folder.rounds[0], folder.best
    if best is first:
        warn(f"Nothing improved: no round scored above {first['score']:.3f}. Keep the model that you have")
    else:
        warn(f"Round {best['round']} is the best: {best['score']:.3f}, from {first['score']:.3f}")
    result = {
        "model": work.result,
        "improved": best is not first,
        "best": best["round"],
        "rounds": folder.rounds,
    }
    say(json.dumps(result) if options.json else work.result)


def _line(figures: dict[str, Any]) -> str:
    """The shape of the runs is there to show a root that learns to hand its whole task down."""
    line = "Round {round}: held out {score:.3f}".format_map(figures)
    if figures["interval"]:
        line += " ({:.3f} to {:.3f})".format(*figures["interval"])
    if "sampled_score" in figures:
        line += ", sampled {sampled_score:.3f}".format_map(figures)
    return line + "; {requests:.1f} requests and depth {depth:.1f} a run, {errors} failed".format_map(figures)
