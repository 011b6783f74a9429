"""LangGraph's functional API, which its docs recommend for ordinary control flow: a task for each call."""

from __future__ import annotations

from contextlib import AsyncExitStack

from langgraph.checkpoint.sqlite.aio import AsyncSqliteSaver
from langgraph.func import entrypoint, task
from workload import SERVER, children


@task
async def ask(prompt: str) -> str:
    """Its docs put each API call in a task of its own: otherwise a resumed run makes the call again."""
    return await SERVER.ask(prompt)


@task
async def node(frames: int, width: int) -> int:
    await ask("step")
    for size in children(frames, width):
        await node(size, width)
    return frames


async def tree(frames: int, width: int, storage: str | None = None) -> None:
    async with AsyncExitStack() as stack:
        saver = (
            await stack.enter_async_context(AsyncSqliteSaver.from_conn_string(storage)) if storage else None
        )

        @entrypoint(checkpointer=saver)
        async def root(frames: int) -> int:
            return await node(frames, width)

        await root.ainvoke(frames, {"configurable": {"thread_id": "1"}, "recursion_limit": 10**7})
