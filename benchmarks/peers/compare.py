"""The same trees on scaffold, LangGraph, pydantic-ai and bare anyio tasks. Prints a table and draws the plot."""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import matplotlib.pyplot as plt

HERE = Path(__file__).parent
NAMES = {
    "scaffold": "scaffold",
    "anyio": "anyio tasks",
    "pydantic_ai": "pydantic-ai",
    "langgraph": "LangGraph",
}
PACKAGES = ("recursive-scaffold", "anyio", "pydantic-ai-slim", "langgraph")
FRAMES = 2000
QUIET = {"LANGSMITH_TRACING": "false", "PYDANTIC_AI_NO_BANNER": "1"}


def measure(framework: str, what: str, frames: int, seconds: float | None = None) -> dict[str, float]:
    """Raises RuntimeError, with the reason, if the framework fails or takes longer than `seconds`."""
    command = [sys.executable, str(HERE / "measure.py"), framework, what, str(frames)]
    try:
        done = subprocess.run(
            command, capture_output=True, text=True, timeout=seconds, env=os.environ | QUIET
        )
    except subprocess.TimeoutExpired:
        raise RuntimeError(f"over {seconds:g} s") from None
    if done.returncode:
        raise RuntimeError("RecursionError" if "RecursionError" in done.stderr else done.stderr.strip()[-80:])
    figures: dict[str, float] = json.loads(done.stdout)
    return figures


def cost(framework: str, what: str) -> float:
    return sorted(measure(framework, what, FRAMES)["microseconds"] for _ in range(3))[1]


def memory(framework: str, patience: float) -> str:
    try:
        return f"{measure(framework, 'tree', 100_000, patience)['megabytes']:,.1f} MB"
    except RuntimeError as error:
        return f"{error}; {measure(framework, 'tree', 5000)['megabytes']:,.1f} MB at 5,000"


def greatest_depth(framework: str) -> tuple[int, str]:
    reached = 0
    for depth in (100, 300, 1000, 3000, 10_000, 100_000, 1_000_000):
        try:
            measure(framework, "chain", depth, seconds=30)
        except RuntimeError as error:
            return reached, f"{reached:,} ({error} at {depth:,})"
        reached = depth
    return reached, f"{reached:,} (the most tried)"


def draw(costs: dict[str, float], depths: dict[str, float], path: Path) -> None:
    figure, axes = plt.subplots(1, 2, figsize=(9, 2.6), sharey=True, layout="constrained")
    colours = ["#2563eb", *["#94a3b8"] * 3]
    titles = ("Microseconds a frame (less is better)", "Greatest depth reached")
    for axis, values, title in zip(axes, (costs, depths), titles, strict=True):
        bars = axis.barh(list(NAMES.values()), list(values.values()), color=colours, log=True)
        axis.bar_label(bars, fmt="{:,.0f}", padding=3)
        axis.set(title=title, xlim=(1, max(values.values()) * 12))
        axis.spines[["top", "right"]].set_visible(False)
    axes[0].invert_yaxis()
    figure.savefig(path, dpi=130)


def row(label: str, cells: dict[str, str]) -> None:
    print(f"| {label} | {' | '.join(cells.get(framework, 'none') for framework in NAMES)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, default=HERE.parent.parent / "docs" / "images" / "peers.png")
    parser.add_argument("--patience", type=float, default=30, help="seconds for each 100,000-frame tree")
    options = parser.parse_args()

    for what in ("tree", "stored", "chain"):
        for frames in (100_000, 1_000_000):
            figures = measure("scaffold", what, frames)
            print(f"{what:>7} {frames:>9,}: {figures['microseconds']:.1f} µs, {figures['megabytes']:.1f} MB")
    print()
    row("", {key: f"{NAMES[key]} {version(package)}" for key, package in zip(NAMES, PACKAGES, strict=True)})
    row("---", dict.fromkeys(NAMES, "---"))
    costs = {key: cost(key, "tree") for key in NAMES}
    row("A frame", {key: f"{value:,.1f} µs" for key, value in costs.items()})
    row(
        "A frame, stored in SQLite",
        {key: f"{cost(key, 'stored'):,.0f} µs" for key in ("scaffold", "langgraph")},
    )
    sent = {key: measure(key, "limited", 8)["requests"] for key in ("scaffold", "pydantic_ai")}
    row("Requests past a limit of 5", {key: f"{count - 5}" for key, count in sent.items()})
    depths = {key: greatest_depth(key) for key in NAMES}
    row("Greatest depth", {key: text for key, (_, text) in depths.items()})
    draw(costs, {key: depth for key, (depth, _) in depths.items()}, options.plot)
    row("Memory at 100,000 frames", {key: memory(key, options.patience) for key in NAMES})
    print(f"\nA frame costs 1/{costs['langgraph'] / costs['scaffold']:.0f} of LangGraph's.")


if __name__ == "__main__":
    main()
