"""One measurement of one framework, in a process of its own: `measure.py FRAMEWORK WHAT FRAMES`."""

from __future__ import annotations

import asyncio
import importlib
import json
import re
import sys
import tempfile
from pathlib import Path
from time import perf_counter

from workload import SERVER


def peak_megabytes() -> float:
    """Linux only. `getrusage` would not do: its peak starts from that of the parent process."""
    (kilobytes,) = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return int(kilobytes) / 1024


async def measure(framework: str, what: str, frames: int) -> dict[str, float]:
    peer = importlib.import_module(f"with_{framework}")
    with tempfile.TemporaryDirectory() as folder:

        def storage(name: str) -> list[str]:
            return [f"{folder}/{name}.db"] if what == "stored" else []

        await peer.tree(20, 2, *storage("warm-up"))
        SERVER.requests = 0
        before, start = peak_megabytes(), perf_counter()
        if what == "limited":
            SERVER.delay = 0.2
            await peer.limited(frames, 5)
        else:
            await peer.tree(frames, 1 if what == "chain" else 2, *storage("runs"))
            assert SERVER.requests == frames
        seconds = perf_counter() - start
    grown = peak_megabytes() - before
    return {"microseconds": seconds / frames * 1e6, "megabytes": grown, "requests": SERVER.requests}


if __name__ == "__main__":
    print(json.dumps(asyncio.run(measure(sys.argv[1], sys.argv[2], int(sys.argv[3])))))
