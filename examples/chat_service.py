"""A shop's chat service: several users talk to one agent at once, and one journal records every turn.

Each user's tools are bound to that user. Each turn is a run whose id is the user and the turn's number, so a turn
that is sent again, after a crash or a lost reply, is answered from the journal and runs no tool twice.

Without --model the model is simulated: it follows rules, and says nothing of a real model's accuracy.
"""

from __future__ import annotations

from collections import defaultdict
from functools import partial

import anyio
import click

from scaffold import Limits, Message, Reply, Request, Runtime, ToolCall
from scaffold.bundled import agent
from scaffold.extend import Script, say

ORDERS = {"ada": {"A17": "a kettle"}, "bo": {"B4": "two mugs", "B9": "a teapot"}}


def list_orders(user: str) -> dict[str, str]:
    """The customer's orders."""
    return ORDERS[user]


class ChatService:
    def __init__(self, runtime: Runtime) -> None:
        self.runtime = runtime
        self.histories: dict[str, list[Message]] = defaultdict(
            list
        )  # a real service keeps these in its database
        self.turns: dict[str, anyio.Lock] = defaultdict(anyio.Lock)
        self.requests = 0

    async def reply(self, user: str, text: str) -> str:
        # The model cannot see or change what a partial binds, so it cannot ask for another user's orders.
        clerk = agent(
            name="clerk", tools=[partial(list_orders, user)], instructions="You help a shop's customer."
        )
        async with self.turns[user]:  # one user's turns go in order; different users' overlap
            history = self.histories[user]
            runtime = self.runtime.options(run_id=f"{user}-{len(history) // 2}")
            result = await runtime.run(clerk, text, history=history)
            history += [{"role": "user", "content": text}, {"role": "assistant", "content": result.value}]
        self.requests += result.stats.requests
        return result.value


class Simulated:
    name = "simulated"

    async def generate(self, request: Request) -> Reply:
        role, _, last = request.text.splitlines()[-1].partition(": ")
        if not request.tools:
            return Reply("The customer made small talk.")
        if role == "tool":
            return Reply(f"I found: {last}")
        if "my orders" in last:
            return Reply("", tool_calls=(ToolCall("1", "list_orders", "{}"),))
        if "Where do I live" in last and "document history" in request.text:
            search = '{"name": "history", "terms": ["I live in"]}'
            return Reply("", tool_calls=(ToolCall("1", "search_document", search),))
        return Reply("Noted.")


@click.command(cls=Script, help=__doc__)
@click.option("--model", metavar="SPEC")
@click.option("--journal", default="chats.db", show_default=True)
@click.option("--turns", default=100, show_default=True, help="Turns of small talk for each user.")
@click.option("--frame-tokens", default=3000, show_default=True)
def main(model: str | None, journal: str, turns: int, frame_tokens: int) -> None:
    service = ChatService(
        Runtime(model or Simulated(), limits=Limits(frame_tokens=frame_tokens), journal=journal)
    )

    async def visit(user: str, city: str) -> None:
        await service.reply(user, f"Hello, I live in {city}.")
        for number in range(turns):
            await service.reply(user, f"Remark {number}: what fine weather for tea.")
        for question in "What are my orders?", "Where do I live?":
            say(f"{user}: {question} {await service.reply(user, question)}")

    async def serve() -> None:
        async with anyio.create_task_group() as users:
            users.start_soon(visit, "ada", "Lyon")
            users.start_soon(visit, "bo", "Oslo")

    anyio.run(serve)
    say(f"{2 * (turns + 3)} turns took {service.requests} new requests.")


if __name__ == "__main__":
    main()
