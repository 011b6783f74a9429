"""One measurement of one framework, in a process of its own: `measure.py FRAMEWORK WHAT FRAMES`."""

from __future__ import annotations

import asyncio
import importlib
import json
import resource
import sys
import tempfile
from time import perf_counter

from workload import SERVER


async def measure(framework: str, what: str, frames: int) -> dict[str, float]:
    peer = importlib.import_module(f"with_{framework}")
    await peer.tree(20, 2)  # warms up imports and caches
    SERVER.requests = 0
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    with tempfile.TemporaryDirectory() as folder:
        start = perf_counter()
        if what == "limited":
            SERVER.delay = 0.2
            await peer.limited(frames, 5)
        else:
            await peer.tree(
                frames, 1 if what == "chain" else 2, *([f"{folder}/runs.db"] if what == "stored" else [])
            )
            assert SERVER.requests == frames
        seconds = perf_counter() - start
    grown = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    return {"microseconds": seconds / frames * 1e6, "megabytes": grown / 1024, "requests": SERVER.requests}


if __name__ == "__main__":
    print(json.dumps(asyncio.run(measure(sys.argv[1], sys.argv[2], int(sys.argv[3])))))
