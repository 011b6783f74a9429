"""What the code agent's frames cost, with a scripted model: `code_agent.py [WORK [SIZE]]`. Linux only.

Each work runs in a process of its own. CPU time and peak memory are the sums over it and its sandbox workers.
The work `rlm-deep` does the same with the package `rlms`, where that is installed.
"""

from __future__ import annotations

import importlib.util
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pydantic_monty as monty

from scaffold import Document, Runtime
from scaffold.bundled import code_agent

BLOCKS = {
    "deep": "done(1 if n == 1 else 1 + await delegate('deep', n=n - 1))",
    "wide": "done(sum(await asyncio.gather(*[delegate('leaf', n=i) for i in range(n)])))",
    "leaf": "done(len(await ask(str(n))))",
    "large": "size = len(data) // n\n"
    "done(sum(await asyncio.gather(*[delegate('part', data=data[i * size : (i + 1) * size]) for i in range(n)])))",
    "part": "done(len(await ask(data[:9])))",
}
RLM_BLOCK = """n = int(context)
answer["content"] = 1 if n == 1 else 1 + int(rlm_query(str(n - 1)))
answer["ready"] = True"""
MEGABYTES = 50


async def model(prompt: str) -> str:
    task = re.search(r"^user: (\w+)", prompt, re.MULTILINE)
    return f"```python\n{BLOCKS[task[1]]}\n```" if task else "x"


def bare(count: int) -> None:
    """The least that a waiting frame costs: start, stop at a call, snapshot, restore on a new session, finish."""
    for _ in range(count):
        with POOL.checkout() as session:
            step: Any = session.feed_start("1 + await child(n - 1)", inputs={"n": 1})
            snapshot = step.resume({"future": ...}).dump()
        with POOL.checkout() as session:
            step = session.load_snapshot(snapshot)
            assert step.resume({step.pending_call_ids[0]: {"return_value": 1}}).output == 2


def tree(task: str, count: int, journal: Path | None = None, **variables: Any) -> None:
    result = Runtime(model, journal=journal).run_sync(code_agent(output=int), task, n=count, **variables)
    assert result.value == count


def large(count: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.txt")
        with path.open("w") as file:
            file.write("id,customer,status,amount,note\n")
            rows = (
                f"{n:07},customer {n % 997:03},late,{n % 900 + 100}.50,by the gate\n" for n in range(10**9)
            )
            file.writelines(next(rows) for _ in range(MEGABYTES * 10**6 // 45))
        tree("large", count, Path(folder, "runs.db"), data=Document.open(path))
        print(
            f"journal {sum(file.stat().st_size for file in Path(folder).glob('runs.db*')) / 1e6:.1f} MB",
            end=", ",
        )


def with_rlm(count: int) -> None:
    core, types = (importlib.import_module(f"rlm.core.{name}") for name in ("rlm", "types"))

    class Client:
        model_name = "scripted"

        def completion(self, prompt: object) -> str:
            return f"```repl\n{RLM_BLOCK}\n```"

        def get_usage_summary(self) -> Any:
            return types.UsageSummary({})

        def get_last_usage(self) -> Any:
            return types.ModelUsageSummary(1, 0, 0)

    vars(core)["get_client"] = lambda *_: Client()
    peer = core.RLM(backend_kwargs={"model_name": "scripted"}, max_depth=count + 2, max_iterations=1)
    response = peer.completion(str(count)).response
    assert response == str(count), f"rlm answered {response!r:.200}"


WORKS: dict[str, tuple[Callable[[int], None], int]] = {
    "bare": (bare, 1000),
    "deep": (partial(tree, "deep"), 1000),
    "wide": (partial(tree, "wide"), 10_000),
    "text": (large, 1000),
    "rlm-deep": (with_rlm, 20),
}


def usage() -> tuple[float, float]:
    """CPU seconds and peak megabytes of this process, and of its workers that live or have been replaced."""
    ended = os.times()
    seconds, kilobytes = time.process_time() + ended.children_user + ended.children_system, 0
    for status in Path("/proc").glob("[0-9]*/status"):
        try:
            fields = dict(re.findall(r"^(PPid|Pid|VmHWM):\s*(\d+)", status.read_text(), re.MULTILINE))
            if fields["PPid"] == str(os.getpid()):
                ticks = status.with_name("stat").read_text().rpartition(")")[2].split()[11:13]
                seconds += sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK")
        except OSError:  # it has just ended
            continue
        if str(os.getpid()) in (fields["PPid"], fields["Pid"]):
            kilobytes += int(fields.get("VmHWM", 0))
    return seconds, kilobytes / 1000


def measure(name: str, count: int) -> None:
    work = WORKS[name][0]
    if name in ("bare", "deep", "wide") or name.startswith("rlm"):
        work(2)  # imports and workers
    before, start = usage()[0], time.perf_counter()
    print(f"{name} {count:,}: ", end="")
    work(count)
    wall, (seconds, megabytes) = time.perf_counter() - start, usage()
    each = (seconds - before) / count * 1000
    print(f"{each:.2f} ms of CPU and {wall / count * 1000:.2f} ms of wall time a frame, {megabytes:.0f} MB")


if __name__ == "__main__":
    if len(sys.argv) == 1:
        for each in WORKS:
            if not each.startswith("rlm") or importlib.util.find_spec("rlm"):
                subprocess.run([sys.executable, __file__, each], check=True)
    else:
        with monty.Monty(min_processes=0, max_processes=2) as POOL:
            measure(sys.argv[1], int(sys.argv[2]) if len(sys.argv) > 2 else WORKS[sys.argv[1]][1])
