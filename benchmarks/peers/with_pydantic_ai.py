"""pydantic-ai's "programmatic hand-off": an agent run for each call, with the usage passed along."""

from __future__ import annotations

import asyncio

from pydantic_ai import Agent, ModelMessage, ModelResponse, RunUsage, TextPart, UsageLimits
from pydantic_ai.models.function import AgentInfo, FunctionModel
from workload import SERVER, children


async def model(messages: list[ModelMessage], info: AgentInfo) -> ModelResponse:
    return ModelResponse(parts=[TextPart(await SERVER.ask("step"))])


agent = Agent(FunctionModel(model))


async def tree(frames: int, width: int, usage: RunUsage | None = None) -> None:
    usage = usage or RunUsage()
    await agent.run("step", usage=usage, usage_limits=UsageLimits(request_limit=None))
    for size in children(frames, width):
        await tree(size, width, usage)


async def limited(width: int, requests: int) -> None:
    usage, limits = RunUsage(), UsageLimits(request_limit=requests)
    await agent.run("step", usage=usage, usage_limits=limits)
    calls = (agent.run("step", usage=usage, usage_limits=limits) for _ in range(width))
    await asyncio.gather(*calls, return_exceptions=True)
