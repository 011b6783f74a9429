"""The share of decoding time that goes into holding replies to a schema.

python benchmarks/engine_mask.py [MODEL]
"""

from __future__ import annotations

import sys
import time
from collections import defaultdict
from typing import Any

import anyio
import torch
from pydantic import BaseModel

from scaffold import Request, gather
from scaffold_generators import Local
from scaffold_generators.local.engine import Engine
from scaffold_generators.local.guide import Guide
from scaffold_generators.local.job import Job

seconds: dict[str, float] = defaultdict(float)


class Trip(BaseModel):
    city: str
    days: int
    by_train: bool
    sights: list[str]
    summary: str


def count(owner: Any, method: str, account: str) -> None:
    """Add a method's CPU time to an account."""
    plain = getattr(owner, method)

    def timed(*arguments: Any) -> Any:
        started = time.thread_time()
        result = plain(*arguments)
        seconds[account] += time.thread_time() - started
        return result

    setattr(owner, method, timed)


async def main(name: str) -> None:
    model, schema = Local(name, quantize="int8"), Trip.model_json_schema()
    await model.generate(Request("Hello", max_tokens=2, schema={"type": "string"}))
    print(f"The first schema, with the tokenizer's tables: {seconds['compiling']:.2f} s")
    for size in (1, 16):
        seconds.clear()
        asked = [
            Request(f"Plan a trip of {n + 2} days, as JSON.", max_tokens=48, schema=schema)
            for n in range(size)
        ]
        tokens = sum(
            reply.usage.output_tokens for reply in await gather(*map(model.generate, asked)) if reply.usage
        )
        mask = seconds["mask"] + seconds["compiling"]
        share = mask / seconds["decoding"]
        print(
            f"{size:2} at once: {tokens} tokens, {mask / tokens * 1e3:.2f} ms each, {share:.1%} of decoding"
        )


def step(engine: Engine, plain: Any = Engine.step) -> Any:
    """A step counts as decoding once no request has a prompt left to read."""
    decoding = not engine._waiting and all(sequence.job.new for sequence in engine._running)
    started, ended = time.thread_time(), plain(engine)
    seconds["decoding"] += (time.thread_time() - started) * decoding
    return ended


if __name__ == "__main__":
    torch.set_num_threads(1)
    for owner, method in ((Job, "choose"), (Guide, "take"), (Guide, "forced")):
        count(owner, method, "mask")
    count(Job, "constrain", "compiling")
    Engine.step = step  # type: ignore[method-assign,assignment]
    anyio.run(main, sys.argv[1] if len(sys.argv) > 1 else "HuggingFaceTB/SmolLM2-360M-Instruct")
