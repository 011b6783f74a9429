"""Processor-bound roots on two Dask workers, against two independent processes; and memory against the file's size.

Run: python benchmarks/map_throughput.py [SECONDS]
"""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from scaffold import recursive, self_call


@recursive
async def tree(height: int) -> int:
    """2 ** (height + 1) - 1 frames that only compute."""
    if height == 0:
        return sum(n * n for n in range(1000))
    return int(await self_call(height - 1) + await self_call(height - 1))


def run(inputs: Path, *flags: str) -> tuple[float, float, float]:
    """One command's seconds to its first row and from there to its last, and its peak memory in MB."""
    command = [sys.executable, "-m", "scaffold", "map", f"{__file__}:tree", str(inputs), *flags]
    started = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        assert process.stdout is not None
        process.stdout.readline()
        first = last = time.perf_counter()
        for _ in process.stdout:
            last = time.perf_counter()
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return first - started, last - first, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def write(path: Path, height: int, rows: int) -> Path:
    # The first row is instant, so its arrival marks the end of start-up.
    path.write_text("0\n" + f"{height}\n" * rows)
    return path


def compare(folder: Path, height: int, seconds: float) -> None:
    trial = 2 ** (12 - height)
    each = run(write(folder / "trial.jsonl", height, trial), "--roots", "1")[1] / trial
    rows = max(1, round(seconds / each))
    half, whole = write(folder / "half.jsonl", height, rows), write(folder / "whole.jsonl", height, 2 * rows)
    with ThreadPoolExecutor(2) as pool:
        apart_start, apart, _ = max(pool.map(run, [half, half]), key=lambda times: times[0] + times[1])
    start, together, _ = run(whole, "--workers", "2")
    print(
        f"{each * 1000:6.1f} ms a root, {2 * rows:6,} roots: two processes {2 * rows / apart:7.1f}/s, "
        f"two workers {2 * rows / together:7.1f}/s: {apart / together:.0%}. "
        f"With start-up ({apart_start:.1f} s and {start:.1f} s): {(apart + apart_start) / (together + start):.0%}",
        flush=True,
    )


def main() -> None:
    seconds = float(sys.argv[1]) if len(sys.argv) > 1 else 10
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for height in (6, 9, 11):
            compare(folder, height, seconds)
        for rows in (round(500 * seconds), round(5000 * seconds)):
            _, taken, memory = run(write(folder / "many.jsonl", 0, rows))
            print(
                f"{rows:7,} trivial roots in one process: {rows / taken:,.0f}/s, peak memory {memory:.0f} MB"
            )


if __name__ == "__main__":
    main()
