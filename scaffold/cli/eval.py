"""`scaffold eval`."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Callable, Iterator
from importlib.metadata import entry_points
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING, Any

import click

from ..record.display import json_text, shorten
from ..redaction import Redactor, redact
from ..runtime.errors import ScaffoldError
from ..runtime.escapes import escaped
from .map import job_options, noted, plan_for
from .options import RunOptions, in_a_folder, run_options
from .output import say
from .session import open_session

if TYPE_CHECKING:
    from ..batch import Placement
    from ..evaluation import Report, ScoredRun

_WORST = 5


class _Command(click.Command):
    """With one argument, it hands over to the training package's command for recipes."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._recipes: click.Command = entry_points(group="scaffold.commands")["eval"].load()
        own = {flag for each in self.params for flag in each.opts}
        self.params += [  # so that their values are not taken for a second argument
            click.Option(each.opts, hidden=True, multiple=True, expose_value=False, callback=_for_recipes)
            for each in self._recipes.params
            if isinstance(each, click.Option) and own.isdisjoint(each.opts)
        ]

    def make_context(
        self, info_name: str | None, args: list[str], parent: click.Context | None = None, **extra: Any
    ) -> click.Context:
        given = self.make_parser(click.Context(self, resilient_parsing=True)).parse_args(list(args))[0]
        target, data, key = (isinstance(given.get(name), str) for name in ("target", "data", "expected"))
        if target and not (data or key or ".py:" in given["target"]):
            return self._recipes.make_context(info_name, args, parent, **extra)
        return super().make_context(info_name, args, parent, **extra)


def _for_recipes(context: click.Context, flag: click.Parameter, given: tuple[str, ...]) -> None:
    if given:
        raise click.UsageError(f"{flag.opts[0]} is for `scaffold eval RECIPE`", context)


@click.command(cls=_Command, short_help="Score a scaffold on data, or a model on a recipe's problems.")
@click.argument("target", metavar="FILE.py:NAME")
@click.argument("data")
@click.option(
    "--expected", metavar="KEY", required=True, help="The key with the right answer, or a list of them."
)
@click.option(
    "--score",
    default="exact",
    metavar="NAME",
    show_default=True,
    help="exact, f1, number, pattern, or FILE.py:NAME: a function or a scaffold of (value, expected).",
)
@click.option("--samples", type=click.IntRange(1), default=1, metavar="N", help="Runs of each record.")
@click.option("--limit", type=click.IntRange(1), metavar="N", help="Only the first records.")
@click.option(
    "-o",
    "--output",
    type=click.Path(dir_okay=False, writable=True, path_type=Path),
    callback=in_a_folder,
    help="Write the result, with a row for each run, as JSON.",
)
@click.option("--against", metavar="FILE", help="Compare, record by record, with a result that -o wrote.")
@job_options
@run_options
def eval(
    target: str,
    data: str,
    expected: str,
    score: str,
    samples: int,
    limit: int | None,
    output: Path | None,
    against: str | None,
    placement: Placement,
    budget: dict[str, float],
    options: RunOptions,
) -> None:
    """Run a scaffold on each record of a JSON or CSV file, and score its values.

    Records are read and run as by `scaffold map`. One that fails scores 0. With --journal, the same command resumes.

    `scaffold eval RECIPE` measures a trained model, and has its own --help.
    """
    from ..evaluation.runs import Evaluation
    from ..record.saving import saving
    from ..targets import load_scaffold

    inputs = [data, options.journal, *(name.rpartition(":")[0] for name in (target, score))]
    _check_output(output, [*inputs, options.html])
    _check_output(options.html, [*inputs, against])
    function = load_scaffold(target)
    evaluation = Evaluation(function, data, expected, score, samples, against, limit)
    with open_session(options) as session:
        rows, here = [], placement.is_here
        for row in noted(evaluation.run(plan_for(session, function, here), placement, budget), session, here):
            rows.append(row)
            if session.progress:
                session.progress.note = f"{len(rows):,} of {len(evaluation.runs):,} runs · "
        report = evaluation.report(rows, plan_for(session, function, True), placement.roots, budget)
        session.scores = list(_for_the_page(report)) if options.html else []
    result = escaped(json_text(report.as_dict()))
    if output:
        with saving(str(output), Path(options.journal or os.devnull)) as file:
            file.write(result + "\n")
    if str(output) != "-":
        say(result if options.json else "\n".join([*_summary(report, against), *_worst(report)]))
    if report.errors == len(report.rows):
        raise ScaffoldError(f"Every run failed. The first: {report.rows[0].error}")


def _check_output(path: Path | None, in_use: list[Any]) -> None:
    """Found now, and not when the runs have been paid for."""
    if path and str(path) != "-" and os.path.realpath(path) in map(os.path.realpath, filter(None, in_use)):
        raise click.UsageError(f"{path} is in use by this command; choose another file for the output")


def _summary(report: Report, against: str | None) -> Iterator[str]:
    runs = len(report.rows)
    lines = {
        "Score": f"{report.score:.3f} ({report.scorer})",
        "95% interval": "{:.3f} to {:.3f}".format(*report.interval) if report.interval else "unknown",
        "Records": f"{report.count:,}" + (f", in {runs:,} runs" if runs > report.count else ""),
        "Errors": f"{report.errors:,}",
        "Cost": f"${report.cost:.4f}",
        "Requests": f"{report.requests:,}",
        "Depth": f"{report.depth:,}",
    }
    if report.scorer_requests:
        lines["The scorer"] = f"${report.scorer_cost:.4f} and {report.scorer_requests:,} requests more"
    if report.difference_interval:
        low, high = report.difference_interval
        verdict = "Better" if low > 0 else "Worse" if high < 0 else None
        lines["Difference"] = f"{report.difference:+.3f} ({low:+.3f} to {high:+.3f}) from {against}"
        lines[""] = f"{verdict}, by more than chance would explain." if verdict else "This could be chance."
    return (f"{name:<14}{text}" for name, text in lines.items())


def _worst(report: Report) -> Iterator[str]:
    """The worst run of each of the worst records."""
    worst: dict[str, ScoredRun] = {}
    best = max(1, *(row.score for row in report.rows))
    for row in sorted(report.rows, key=lambda row: (row.score, row.error is None)):
        if row.score < best:
            worst.setdefault(row.record, row)
    table = [("Line", "Score", "Run", "Expected", "Value")]
    for row in list(worst.values())[:_WORST]:
        texts = _short(row.expected, 24), _short(row.error or row.value, 80 if row.error else 48)
        table.append((str(row.line), f"{row.score:.3f}", row.run_id or "", *texts))
    if worst:
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        yield "\nThe worst records:"
        yield from ("  ".join(map(str.ljust, cells, widths)).rstrip() for cells in table)


def _for_the_page(report: Report) -> Iterator[dict[str, Any]]:
    hide, groups = Redactor(), defaultdict(list)
    for row in report.rows:
        groups[row.record].append(row.score)
    for row in report.rows:
        yield {
            "run": row.run_id,
            "record": row.line,
            "score": row.score,
            "before": row.before,
            "changed": row.before is not None and fmean(groups[row.record]) != row.before,
            "failed": row.error is not None,
            "value": _short(row.error or row.value, 300, hide),
            "expected": _short(row.expected, 300, hide),
        }


def _short(value: object, length: int, hide: Callable[[str], str] = redact) -> str:
    return shorten(" ".join(hide(value if isinstance(value, str) else json_text(value)).split()), length)
