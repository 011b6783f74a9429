"""A task for each call, with no bound, limits or records: the least that a task-based design pays."""

from __future__ import annotations

import anyio
from workload import SERVER, children


async def tree(frames: int, width: int) -> None:
    await SERVER.ask("step")
    for size in children(frames, width):
        async with anyio.create_task_group() as group:
            group.start_soon(tree, size, width)
