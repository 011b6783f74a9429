"""What the journal adds to a request, in CPU time, memory and disk: `python benchmarks/journal.py [REQUESTS]`."""

from __future__ import annotations

import resource
import sys
import tempfile
from pathlib import Path
from time import process_time

from scaffold import Limits, Runtime, gen, recursive

CASES = {  # whether each request has a frame of its own, and the limit on requests
    "All requests in one frame": (False, None),
    "Each request in a frame of its own": (True, None),
    "All in one frame, under a budget": (False, 10**9),
}


async def instant(prompt: str) -> str:
    return "ok"


@recursive
async def step(n: int) -> str:
    return await gen(f"This is step {n} of a long run")


@recursive
async def steps(count: int, framed: bool) -> list[int]:
    """A request for each step, in a frame of its own if `framed`. Gives the peak memory in MB after each tenth."""
    peaks = []
    for n in range(1, count + 1):
        await (step(n) if framed else gen(f"This is step {n} of a long run"))
        if n % (count // 10) == 0:
            peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024)
    return peaks


def main(count: int, framed: bool, requests: int | None) -> None:
    def timed(runtime: Runtime) -> tuple[float, list[int]]:
        start = process_time()
        peaks = runtime.run_sync(steps, count, framed).value
        return (process_time() - start) / count * 1e6, peaks

    runtime = Runtime(instant, limits=Limits(frame_tokens=2048, requests=requests), run_id="benchmark")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "runs.db"
        bare, _ = timed(runtime)
        for label in ("recording", "replaying"):
            cost, peaks = timed(runtime.options(journal=path))
            print(f"{label} {count:,} requests adds {cost - bare:.0f} µs to each; peak MB by tenths: {peaks}")
        print(f"{path.stat().st_size / count:.0f} bytes a request")


if __name__ == "__main__":
    for title, case in CASES.items():
        print(f"{title}:")
        main(int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000, *case)
