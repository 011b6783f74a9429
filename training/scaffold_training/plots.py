"""Plots: accuracy by split, trajectory length against active context, and the score of each round."""

from __future__ import annotations

import json
from collections import defaultdict
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, PercentFormatter

ACCURACIES = {"trace": "Exact trace", "answer": "Final answer", "strict": "Answer with a valid proof"}
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00")  # Okabe and Ito's

Series = dict[str, dict[str, Any]]  # label -> split -> that split's part of a result


def plot(folder: Path, figure: str) -> list[Path]:
    """Draw together the results in `folder` that name `figure`, and give the files written."""
    series: Series = defaultdict(dict)
    for path in sorted(folder.glob("*.json")):
        try:
            result = json.loads(path.read_bytes())
        except ValueError:
            continue  # not one of ours
        if isinstance(result, dict) and result.get("figure") == figure:
            series[result["label"]].update(result["splits"])
    written = []
    for name, drawing in (("accuracy", _accuracy(series)), ("context", _context(series))):
        if drawing:
            written.append(folder / f"{figure}-{name}.png")
            drawing.savefig(written[-1], dpi=130, metadata={"Software": None})
    return written


def plot_rounds(rounds: list[dict[str, Any]], path: Path) -> None:
    """Draw the scores of an improvement."""
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes, numbers = figure.subplots(), range(len(rounds))
    axes.plot(
        numbers, [each["score"] for each in rounds], "o-", color=COLOURS[0], label="Held out (95% interval)"
    )
    low, high = zip(*(each["interval"] or [each["score"]] * 2 for each in rounds), strict=True)
    axes.fill_between(numbers, low, high, color=COLOURS[0], alpha=0.15, linewidth=0)
    # A round samples from the model that the round before it made.
    sampled = [each["sampled_score"] for each in rounds[1:]]
    axes.plot(numbers[:-1], sampled, "s--", color=COLOURS[1], label="Sampled for training")
    axes.set(xlabel="Rounds of training", ylabel="Score")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    _finish(figure, axes).savefig(path, dpi=130, metadata={"Software": None})


def _accuracy(series: Series) -> Figure | None:
    """A panel for each measure, a group of bars for each split, and a bar for each model."""
    measured = {key for splits in series.values() for split in splits.values() for key in split["means"]}
    measures = [key for key in ACCURACIES if key in measured]
    if not measures:
        return None
    names = list(dict.fromkeys(name for splits in series.values() for name in splits))
    width = max(3.4, len(names) * max(0.85, 0.42 * len(series) + 0.2))
    margin = 1 if len(names) * len(series) == 1 else 0  # so that a lone bar does not fill its panel
    stacked = width * len(measures) > 12
    size = (width + 0.6, 2.6 * len(measures) + 0.6) if stacked else (width * len(measures) + 0.6, 3.6)
    figure = Figure(figsize=size, layout="constrained")
    grid = (len(measures), 1) if stacked else (1, len(measures))
    for axes, measure in zip(figure.subplots(*grid, sharey=True, squeeze=False).flat, measures, strict=True):
        step = 0.8 / len(series)
        for number, (label, splits) in enumerate(series.items()):
            shown = [name for name in splits if measure in splits[name]["means"]]
            places = [names.index(name) + (number + 0.5) * step - 0.4 for name in shown]
            heights = [100 * splits[name]["means"][measure] for name in shown]
            bars = axes.bar(places, heights, step * 0.92, label=label, color=COLOURS[number % len(COLOURS)])
            axes.bar_label(bars, fmt="%.1f", fontsize=8, padding=1)
        axes.set_xticks(range(len(names)), names)
        axes.set(title=ACCURACIES[measure], xlim=(-0.5 - margin, len(names) - 0.5 + margin), ylim=(0, 108))
        axes.yaxis.set_major_formatter(PercentFormatter())
    return _finish(figure, axes)


def _context(series: Series) -> Figure | None:
    """A point for each problem."""
    figure = Figure(figsize=(6.4, 4.4), layout="constrained")
    axes = figure.subplots()
    for number, (label, splits) in enumerate(series.items()):
        rows = [row for split in splits.values() for row in split["problems"]]
        if points := [(r["trajectory"], r["active_context"]) for r in rows if _has_lengths(r)]:
            x, y = zip(*points, strict=True)
            axes.scatter(
                x, y, s=12, alpha=0.6, linewidths=0, label=label, color=COLOURS[number % len(COLOURS)]
            )
    if not axes.collections:
        return None
    axes.set(
        xscale="log",
        yscale="log",
        xlabel="Trajectory (tokens written)",
        ylabel="Largest active context (tokens)",
    )
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(LogLocator(subs=(1, 3)))
        axis.set_major_formatter("{x:,.0f}")
        axis.set_minor_formatter(NullFormatter())
    low, high = axes.get_ylim()
    axes.set(xlim=axes.get_xlim(), ylim=(min(low, high / 10), 1.5 * high))  # fixed, before the line below
    axes.axline((1, 1), (10, 10), color="grey", linewidth=0.8, linestyle="--", label="context = trajectory")
    return _finish(figure, axes)


def _has_lengths(row: dict[str, float]) -> bool:
    return row.get("trajectory", 0) > 0 and row.get("active_context", 0) > 0


def _finish(figure: Figure, legend_from: Axes) -> Figure:
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    handles, labels = legend_from.get_legend_handles_labels()
    columns = len(labels) if sum(map(len, labels)) < 9 * figure.get_figwidth() else 2
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False, fontsize=9)
    return figure
