"""What `metered` adds to a request of the OpenAI SDK: `python benchmarks/metered.py [TURNS]`.

The server is another process on loopback that answers at once. Plain and metered requests take turns, so a change in
the machine's speed reaches both.
"""

from __future__ import annotations

import asyncio
import json
import logging
import multiprocessing
import random
import re
import socket
import sys
from collections.abc import Callable
from pathlib import Path
from statistics import median
from time import perf_counter, process_time
from typing import Any

from openai import AsyncOpenAI

from scaffold import Limits, Runtime, metered
from scaffold.providers.catalog import tokenizer

REQUESTS = 200
LIMITS = Limits(frame_tokens=8000, cost=100, hosted_requests=None)
WORDS = Path(__file__).parent.parent.joinpath("LICENSE").read_text(encoding="utf-8").split()

Messages = list[Any]


def reply(size: int) -> bytes:
    """Its count follows the request's size in bytes, or a long request would be taken for one that was cut."""
    choice = {"index": 0, "finish_reason": "stop", "message": {"role": "assistant", "content": "ok"}}
    usage = {"prompt_tokens": size // 5, "completion_tokens": 1}
    body = json.dumps({"id": "1", "object": "chat.completion", "choices": [choice], "usage": usage})
    head = f"HTTP/1.1 200 OK\r\ncontent-type: application/json\r\ncontent-length: {len(body)}"
    return f"{head}\r\n\r\n{body}".encode()


def serve(listener: socket.socket) -> None:
    while True:
        with listener.accept()[0] as connection, connection.makefile("rb") as reader:
            while head := b"".join(iter(lambda: reader.readline().strip(), b"")):
                length = re.search(rb"(?i)content-length: (\d+)", head)
                connection.sendall(reply(len(reader.read(int(length[1]) if length else 0))))


def message(tokens: int) -> dict[str, str]:
    """Words that have not come in this order before."""
    return {"role": "user", "content": " ".join(random.choices(WORDS, k=round(tokens / 1.28)))}


async def compare(name: str, plain: AsyncOpenAI, messages: Callable[[], Messages], limits: Limits) -> None:
    clients = plain, metered(plain)
    wall: tuple[list[float], ...] = [], []
    cpu: tuple[list[float], ...] = [], []

    async def main() -> None:
        for _ in range(REQUESTS):
            sent = messages()
            for which in random.sample(range(2), 2):
                started = perf_counter(), process_time()
                await clients[which].chat.completions.create(model="gpt-4o-mini", messages=sent)
                wall[which].append(perf_counter() - started[0])
                cpu[which].append(process_time() - started[1])

    stats = (await Runtime(limits=limits).run(main)).stats
    figures = [
        f"{kind} {1000 * median(before):.2f} -> {1000 * median(after):.2f} ms ({median(after) / median(before):.2f}x)"
        for kind, (before, after) in (("time", wall), ("CPU", cpu))
    ]
    print(f"{name}, {stats.local_space:,} tokens:", *figures)


async def long_loop(plain: AsyncOpenAI, turns: int) -> None:
    client, counted = metered(plain), []

    def count(text: str) -> int:
        counted.append(tokenizer()(text))
        return counted[-1]

    async def main() -> None:
        messages: Messages = []
        for _ in range(turns):
            messages.append(message(40))
            # As a body, or the SDK's own walk through the messages would take a minute.
            await client.post("/chat/completions", body={"model": "m", "messages": messages}, cast_to=object)

    stats = (await Runtime(limits=Limits(hosted_requests=None), count_tokens=count).run(main)).stats
    print(
        f"{turns:,} turns end with {stats.local_space:,} tokens of history; {sum(counted):,} were counted in all"
    )


async def measure(port: int, turns: int) -> None:
    logging.getLogger("scaffold").setLevel(logging.ERROR)  # the plain client is not metered, on purpose
    random.seed(0)
    history = [message(200) for _ in range(19)]
    async with AsyncOpenAI(base_url=f"http://127.0.0.1:{port}/v1", api_key="unused") as plain:
        for name, limits in (("no limits", Limits()), ("a bound and a cost limit", LIMITS)):
            await compare(f"A turn of a loop, {name}", plain, lambda: [*history, message(200)], limits)
            await compare(f"All new text, {name}", plain, lambda: [message(4000)], limits)
        await long_loop(plain, turns)


if __name__ == "__main__":
    with socket.create_server(("127.0.0.1", 0)) as listener:
        multiprocessing.Process(target=serve, args=(listener,), daemon=True).start()
        asyncio.run(measure(listener.getsockname()[1], int(sys.argv[1]) if sys.argv[1:] else 1000))
