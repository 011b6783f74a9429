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


def run(inputs: Path, *flags: str) -> tuple[float, float]:
    """One command's seconds from its launch to its last row, and its peak memory in MB."""
    command = [sys.executable, "-m", "scaffold", "map", f"{__file__}:tree", str(inputs), *flags]
    started = last = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        for _ in process.stdout or ():
            last = time.perf_counter()
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return last - started, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def write(folder: Path, height: int, rows: int) -> Path:
    path = folder / "inputs.jsonl"
    path.write_text(f"{height}\n" * rows)
    return path


def apart(folder: Path, height: int, rows: int) -> float:
    """Seconds for two independent commands, with `rows` roots each."""
    with ThreadPoolExecutor(2) as pool:
        return max(seconds for seconds, _ in pool.map(run, [write(folder, height, rows)] * 2))


def together(folder: Path, height: int, rows: int) -> float:
    """Seconds for two workers on the same work."""
    return run(write(folder, height, 2 * rows), "--workers", "2")[0]


def main() -> None:
    seconds = float(sys.argv[1]) if len(sys.argv) > 1 else 12
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        # The least of two, because too long a start-up would flatter the rest.
        alone_start, workers_start = (min(way(folder, 0, 1) for _ in range(2)) for way in (apart, together))
        print(f"Start-up: two processes {alone_start:.1f} s, two workers {workers_start:.1f} s")
        leaf = (apart(folder, 9, 32) - alone_start) / 2**14
        for height in (7, 9, 11):
            rows = max(1, round(seconds / (leaf * 2**height)))
            alone, workers = apart(folder, height, rows), together(folder, height, rows)
            alone_rate, workers_rate = 2 * rows / (alone - alone_start), 2 * rows / (workers - workers_start)
            print(
                f"{2 * rows:6,} roots of {2000 / alone_rate:.0f} ms: two processes {alone_rate:.1f}/s, two workers "
                f"{workers_rate:.1f}/s: {workers_rate / alone_rate:.0%}; with start-up {alone / workers:.0%}",
                flush=True,
            )
        for rows in (3000, 30_000):
            taken, memory = run(write(folder, 0, rows))
            print(f"{rows:6,} trivial roots in one process: {taken:.1f} s, peak memory {memory:.0f} MB")


if __name__ == "__main__":
    main()
