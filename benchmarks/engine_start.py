"""Seconds to start a model at 8 bits, with an empty cache of weights and then with a full one.

python benchmarks/engine_start.py HuggingFaceTB/SmolLM3-3B
"""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile

START = """
import sys, time
started = time.perf_counter()
import anyio
from scaffold import Request
from scaffold_generators import Local
imported = time.perf_counter()
anyio.run(Local(sys.argv[1], quantize="int8").generate, Request("Hello", max_tokens=1))
print(f"imports {imported - started:.1f}, then {time.perf_counter() - imported:.1f} to the first token")
"""

if __name__ == "__main__":
    for _ in range(3):
        with tempfile.TemporaryDirectory() as cache:
            for start in ("First", "Second"):
                print(f"{start} start: ", end="", flush=True)
                variables = os.environ | {"SCAFFOLD_CACHE": cache}
                subprocess.run([sys.executable, "-c", START, sys.argv[1]], env=variables, check=True)
