"""Time per token against the length of a trajectory, for the recursive model and for chain of thought."""

from __future__ import annotations

import json
import shutil
import tempfile
import time
from pathlib import Path

import engine_work as work
from matplotlib.figure import Figure

from scaffold import Request
from scaffold_generators import Local

FRAMES = (12, 25, 50, 100, 200, 400, 600, 800)

Points = list[tuple[int, float]]  # tokens in a trajectory, and milliseconds for each


async def plot(model: str, image: Path) -> None:
    """Prove Go roots of growing size, one at a time; then write as many tokens in a single context.

    Nothing is drafted, so a token's cost does not depend on what it says, and the same weights can stand for a
    chain-of-thought model once their window is widened.
    """
    recursive: Points = []
    single: Points = []
    with tempfile.TemporaryDirectory() as folder:
        local = Local(_widened(model, Path(folder)), speculate=False)
        for problem in work.go_roots_of(FRAMES):
            timing = await work.run(local, [problem])
            recursive.append((timing.tokens, 1000 * timing.seconds / timing.tokens))
            started = time.perf_counter()
            usage = (await local.generate(Request(problem.task, max_tokens=timing.tokens))).usage
            assert usage
            single.append((usage.output_tokens, 1000 * (time.perf_counter() - started) / usage.output_tokens))
            print(
                "Tokens and ms for each: recursive {} {:.2f}, one context {} {:.2f}".format(
                    *recursive[-1], *single[-1]
                )
            )
    _draw(sorted(recursive), sorted(single)).savefig(image, dpi=130, metadata={"Software": None})


def _widened(model: str, folder: Path) -> Path:
    shutil.copytree(model, folder, dirs_exist_ok=True)
    config = folder / "config.json"
    config.write_text(json.dumps(json.loads(config.read_bytes()) | {"max_position_embeddings": 1 << 16}))
    return folder


def _draw(recursive: Points, single: Points) -> Figure:
    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.plot(
        *zip(*single, strict=True), "s-", color="#E69F00", label="Chain of thought: one growing context"
    )
    axes.plot(*zip(*recursive, strict=True), "o-", color="#0072B2", label="Recursive model")
    axes.set(xlabel="Tokens in the trajectory", ylabel="Milliseconds a token", xlim=(0, None), ylim=(0, None))
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    axes.legend(frameon=False, loc="upper left")
    return figure
