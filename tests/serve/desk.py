"""The scaffolds that the tests serve. Each request is a line of the file that `ASKED` names."""

import os
import signal
from dataclasses import dataclass
from pathlib import Path

import anyio

from scaffold import Reply, Usage, gather, gen, pause, recursive
from scaffold.record.journal.store import postgres

postgres.LEASE = float(os.environ.get("LEASE", postgres.LEASE))


class Model:
    name = "desk"

    async def generate(self, request):
        asked = Path(os.environ["ASKED"])
        with asked.open("a") as log:
            log.write(request.text.splitlines()[-1] + "\n")
        while "held" in request.text and not asked.with_name("open").exists():
            await anyio.sleep(0.02)
        return Reply(request.text.upper(), usage=Usage(input_tokens=3, output_tokens=2))


MODEL = Model()


@recursive(model=MODEL)
async def part(text):
    return await gen(text)


@recursive
async def shout(text: str, history=()) -> str:
    """Say it louder."""
    if text == "fail":
        raise ValueError("no")
    if text == "exit":
        raise SystemExit(1)
    if text == "kill":
        os.kill(os.getpid(), signal.SIGKILL)
    return " ".join([*(turn["content"] for turn in history), *[await part(word) for word in text.split()]])


@dataclass
class Order:
    item: str
    count: int


@recursive
async def refund(order: Order, wait: float | None = None, log: Path | None = None):
    name, _ = await gather(part(order.item), part("policy"))
    each = await pause(
        f"How much for {name}?", output=int, **({"timeout": wait, "default": 1} if wait else {})
    )
    return {"total": each * order.count}
