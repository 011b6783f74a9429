from __future__ import annotations

from contextlib import suppress

from workload import SERVER, children

from scaffold import BudgetExceeded, Limits, Runtime, gather, gen, recursive, self_call


@recursive
async def node(frames: int, width: int, parallel: bool) -> int:
    await gen("step")
    if parallel:
        await gather(*(self_call(size, width, parallel) for size in children(frames, width)))
    else:
        for size in children(frames, width):
            await self_call(size, width, parallel)
    return frames


async def tree(frames: int, width: int, storage: str | None = None) -> None:
    limits = Limits(frame_tokens=2048, depth=None)
    await Runtime(SERVER.ask, limits=limits, journal=storage).run(node, frames, width, False)


async def limited(width: int, requests: int) -> None:
    with suppress(BudgetExceeded):
        await Runtime(SERVER.ask, limits=Limits(requests=requests)).run(node, width + 1, width, True)
