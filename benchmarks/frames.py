"""What a frame costs: against a bare anyio task, at depth, in a chain of gathers, and to import."""

from __future__ import annotations

import resource
import subprocess
import sys
import traceback
from collections.abc import Awaitable, Callable
from time import perf_counter

import anyio

from scaffold import Limits, Runtime, gather, gen, recursive, self_call


async def instant(prompt: str) -> str:
    return "ok"


RUNTIME = Runtime(instant, limits=Limits(frame_tokens=2048, depth=None))


@recursive
async def chain(n: int, fail: bool = False) -> int:
    await gen("step")
    if n > 1:
        await (self_call(n - 1, True) if fail else self_call(n - 1))
    elif fail:
        raise KeyError("bottom")
    return n


@recursive
async def tree(height: int) -> int:
    await gen("step")
    return 1 if height == 1 else 1 + await self_call(height - 1) + await self_call(height - 1)


async def bare_tree(height: int) -> None:
    await instant("step")
    for _ in range(2 if height > 1 else 0):
        async with anyio.create_task_group() as group:
            group.start_soon(bare_tree, height - 1)


@recursive
async def gathers(n: int, bottom: Callable[[], Awaitable[None]]) -> None:
    await (gather(self_call(n - 1, bottom)) if n > 1 else bottom())


async def seconds(work: Callable[[], Awaitable[object]], repeats: int = 1) -> float:
    times = []
    for _ in range(repeats):
        start = perf_counter()
        await work()
        times.append(perf_counter() - start)
    return sorted(times)[repeats // 2]


async def per_frame() -> None:
    frames = 2**12 - 1
    ours = await seconds(lambda: RUNTIME.run(tree, 12), 9) / frames
    bare = await seconds(lambda: bare_tree(12), 9) / frames
    print(f"a frame: {ours * 1e6:.1f} µs; a bare anyio task: {bare * 1e6:.1f} µs; ratio {ours / bare:.2f}")


async def depth() -> None:
    shallow = await seconds(lambda: RUNTIME.run(chain, 1000), 9) / 1000
    deep = await seconds(lambda: RUNTIME.run(chain, 10**6)) / 10**6
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"1,000 deep: {shallow * 1e6:.1f} µs a frame; 1,000,000 deep: {deep * 1e6:.1f} µs, {peak:.2f} GB")
    try:
        await RUNTIME.run(chain, 10**6, True)
    except KeyError as error:
        print(
            f"an error from the bottom has {len(traceback.extract_tb(error.__traceback__))} traceback entries"
        )


async def nested_gathers() -> None:
    async def fail() -> None:
        raise KeyError("bottom")

    async def cancel() -> None:
        scope.cancel()
        await anyio.sleep_forever()

    for bottom in (fail, cancel):
        start, before = perf_counter(), len(anyio.get_running_tasks())
        try:
            with anyio.CancelScope() as scope:
                await RUNTIME.run(gathers, 10_000, bottom)
        except KeyError:
            pass
        left = len(anyio.get_running_tasks()) - before
        print(f"10,000 nested gathers, {bottom.__name__}: {perf_counter() - start:.1f} s, {left} tasks left")


def import_time() -> None:
    code = "from time import perf_counter as now; start = now(); import scaffold; print(now() - start)"
    times = sorted(float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(5))
    print(f"import scaffold: {times[2]:.3f} s")


if __name__ == "__main__":
    for measure in (per_frame, nested_gathers, depth):
        anyio.run(measure)
    import_time()
