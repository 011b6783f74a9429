"""Progress on standard error (a bar on a terminal, a line now and then in a log), and results as text."""

from __future__ import annotations

import json
import re
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from rich import progress as bars
from rich.console import Console

from scaffold_training.recipe import Recipe
from scaffold_training.schedule import Progress, Scores

LOG_SECONDS = 15


class _Meter:
    def __init__(self, shown: bool) -> None:
        self.console = Console(stderr=True, quiet=not shown, markup=False, highlight=False, soft_wrap=True)
        columns = (
            bars.BarColumn(),
            bars.TaskProgressColumn(),
            bars.TimeRemainingColumn(),
            "{task.description}",
        )
        self.bar = bars.Progress(
            *columns, console=self.console, refresh_per_second=2, disable=not self.console.is_terminal
        )
        self.task = self.bar.add_task("starting", total=1)
        self.logged = -float(LOG_SECONDS)

    def show(self, share: float, text: str) -> None:
        self.bar.update(self.task, completed=share, description=text)
        if self.bar.disable and time.monotonic() - self.logged >= LOG_SECONDS:
            self.logged = time.monotonic()
            self.console.print(f"{share:4.0%} {text}")


@contextmanager
def training(recipe: Recipe, shown: bool) -> Iterator[Callable[[Progress, Scores], None]]:
    """Gives the `report` function of a training run."""
    meter = _Meter(shown)

    def report(progress: Progress, scores: Scores) -> None:
        text = f"step {progress.step}, {progress.seconds:.0f} s, level {progress.level}"
        text += f", loss {progress.loss:.4f}"
        if progress.too_long:
            text += f", {progress.too_long} samples too long for a row"
        meter.show(progress.share(recipe.train), text)
        for split, figures in scores.items():
            meter.console.print(f"step {progress.step}, {split}: {_figures(figures)}")

    with meter.bar:
        yield report


@contextmanager
def evaluation(shown: bool) -> Iterator[Callable[[int, int], None]]:
    """Gives the `report` function of an evaluation."""
    meter = _Meter(shown)
    with meter.bar:
        yield lambda done, total: meter.show(done / max(total, 1), f"{done} of {total} problems")


def summary(result: Mapping[str, Any]) -> str:
    """A line for each split of an evaluation's result."""
    solved = [
        f"{name} ({s['count']} problems): {_figures(s['means'])}" for name, s in result["splits"].items()
    ]
    forced = [f"{name} (teacher-forced): {_figures(s)}" for name, s in result["teacher_forced"].items()]
    overlap = [f"{name} (overlap): {_figures(s)}" for name, s in result["overlap"].items()]
    return "\n".join(solved + forced + overlap)


def as_json(result: Mapping[str, Any]) -> str:
    """Indented JSON, with each innermost object, such as a problem's figures, on one line."""
    text = json.dumps(result, indent=1)
    return re.sub(r"\{\n[^{}]*\n *\}", lambda match: re.sub(r"\n *", " ", match[0]), text) + "\n"


def _figures(figures: Mapping[str, float]) -> str:
    return ", ".join(f"{name} {round(value, 4):g}" for name, value in figures.items())
