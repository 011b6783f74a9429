"""The trees that each framework runs. A node makes one instant request, and then calls its children."""

from __future__ import annotations

import asyncio


class Server:
    """Stands for a model. It counts requests, and answers at once unless told to take time."""

    def __init__(self) -> None:
        self.requests = 0
        self.delay = 0.0

    async def ask(self, prompt: str) -> str:
        self.requests += 1
        if self.delay:
            await asyncio.sleep(self.delay)
        return "ok"


SERVER = Server()


def children(frames: int, width: int) -> list[int]:
    """The sizes of the subtrees under the root of a tree of `frames` nodes. A width of 1 makes a chain."""
    if frames == 1:
        return []
    each, extra = divmod(frames - 1, width)
    return [size for index in range(width) if (size := each + (index < extra))]
