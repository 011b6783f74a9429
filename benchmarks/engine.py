"""The local engine against transformers, what each of its features adds, and time per token as a proof grows.

python benchmarks/engine.py [ratios] [features] [plot]      all three take about ten minutes
"""

from __future__ import annotations

import argparse
from functools import partial
from pathlib import Path
from typing import Any

import anyio
import engine_work as work
import torch
from engine_baselines import continuous, each_request
from engine_plot import plot

import scaffold_generators
from scaffold_generators import Local

PACKAGE = Path(scaffold_generators.__file__).parent
GPT2 = "distilbert/distilgpt2"
FEATURES: dict[str, dict[str, Any]] = {  # how to turn each off
    "reuse": {"reuse": False},
    "speculation": {"speculate": False},
    "batching": {"batch": 1},
    "kernel": {"kernel": False},
}


async def ratios(sat: str, go: str, count: int) -> None:
    """Each work is (name, model, problems, how many requests `generate` is timed on)."""
    works = [
        ("A parent with 12 calls", GPT2, work.long_parent(), 25),
        ("One hard formula", sat, work.formulas(1, (50, 50)), 100),
        (f"{count} formulas", sat, work.formulas(count), count),
        (f"{count} Go roots", go, work.go_roots(count), 4 * count),
    ]
    for name, model, problems, sample in works:
        ours = await work.run(Local(model), problems)
        report(f"{name}: {len(ours.exchanges):,} requests, {ours.tokens:,} new tokens, {ours.seconds:.3f} s")
        seconds, timed, same = each_request(model, ours, sample)
        report(
            f"  generate: {seconds:.2f} s, ratio {seconds / ours.seconds:.1f}; {same} of {timed} texts equal"
        )
        if len(problems) > 1:
            theirs, settings = await continuous(model, problems)
            ratio = theirs.seconds / ours.seconds
            report(
                f"  continuous: {theirs.seconds:.2f} s, ratio {ratio:.1f}; {theirs.tokens:,} tokens; {settings}"
            )


async def features(sat: str, go: str, count: int) -> None:
    """New tokens a second with every feature, and with each alone turned off."""
    works = [
        (GPT2, work.long_parent(), 25),
        (sat, work.formulas(1, (50, 50)), 12),
        (sat, work.formulas(max(count // 6, 1)), 6),
        (go, work.go_roots(max(count // 2, 1)), 6),
    ]
    rows: dict[str, dict[str, Any]] = {"all": {}}
    rows |= {f"without {name}": options for name, options in FEATURES.items()}
    report("New tokens a second: the parent, one formula, many formulas, many Go roots")
    for row, options in rows.items():
        line = f"{row:20}"
        for model, problems, requests in works:
            if model == GPT2 and "batching" in row:  # it makes one request at a time
                line += " " * 10
                continue
            timing = await work.run(Local(model, **options), problems, requests)
            line += f"{timing.tokens / timing.seconds:10,.1f}"
        report(line)
    budgets: dict[str, dict[str, Any]] = {
        "in memory": {},
        "to disk": {"memory": 16 << 20},
        "computed again": {"memory": 16 << 20, "disk": 0},
    }
    for name, options in budgets.items():
        timing = await work.run(Local(GPT2, **options), work.deep_stack())
        report(f"A stack of 12 frames, {name}: {timing.seconds:.2f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["ratios", "features", "plot"])
    parser.add_argument("--sat", default=str(PACKAGE / "tasks" / "sat" / "weights"), metavar="FOLDER")
    parser.add_argument("--go", default=str(PACKAGE / "tasks" / "go" / "weights"), metavar="FOLDER")
    parser.add_argument("--problems", type=int, default=100)
    parser.add_argument(
        "--image", type=Path, default=Path(__file__).parents[1] / "docs/images/time-per-token.png"
    )
    given = parser.parse_args()
    parts = {
        "ratios": partial(ratios, given.sat, given.go, given.problems),
        "features": partial(features, given.sat, given.go, given.problems),
        "plot": partial(plot, given.go, given.image),
    }
    if not set(given.parts) <= set(parts):
        parser.error(f"the parts are {', '.join(parts)}")
    report(f"torch {torch.__version__}, {torch.get_num_threads()} threads")
    for name in given.parts:
        anyio.run(parts[name])


report = partial(print, flush=True)

if __name__ == "__main__":
    main()
