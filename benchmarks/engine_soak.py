"""One `Local` under 64 concurrent runs that are cancelled at random: is its memory flat, and each text as alone?

python benchmarks/engine_soak.py [--minutes 10] [--model NAME]      exits with 1 if either is not so
"""

from __future__ import annotations

import argparse
import sys
import time
from collections import Counter
from random import Random

import anyio
import psutil

from scaffold import Runtime, gather, gen, recursive
from scaffold_generators import Local
from scaffold_generators.local import CacheSize

TOPICS = ("rivers", "bread", "chess", "the moon", "old maps", "bees", "glass", "trains")
GROWTH = 1.05  # from the second quarter of the time to the last


@recursive
async def child(topic: str, number: int) -> str:
    schema = {"type": "array", "items": {"type": "string", "maxLength": 8}, "maxItems": 2} if number else None
    return await gen(f"Name some words about {topic}.", max_tokens=16 if number else 5, schema=schema)


@recursive
async def parent(topic: str) -> str:
    task = f"Write about {topic}."
    notes = str(await gen(task, max_tokens=4))
    notes += " ".join(await gather(child(topic, 0), child(topic, 1)))
    return notes + await gen(task, prefill=notes, max_tokens=6)


async def soak(model: Local, minutes: float, runs: int) -> bool:
    runtime, rng = Runtime(model), Random(0)
    alone = {topic: (await runtime.run(parent, topic)).value for topic in TOPICS}
    counts: Counter[str] = Counter()
    sizes: list[int] = []
    usual = 5.0  # seconds that the latest whole run took, so that cancellations fall anywhere in one

    async def keep_running() -> None:
        nonlocal usual
        while True:
            topic, started = rng.choice(TOPICS), time.monotonic()
            with anyio.move_on_after(rng.uniform(0, usual) if rng.random() < 0.3 else None) as scope:
                text = (await runtime.run(parent, topic)).value
                counts["as alone" if text == alone[topic] else "different"] += 1
                usual = time.monotonic() - started
            counts["cancelled"] += scope.cancelled_caught

    async with anyio.create_task_group() as group:
        for _ in range(runs):
            group.start_soon(keep_running)
        for _ in range(120):
            await anyio.sleep(minutes / 2)
            sizes.append(psutil.Process().memory_info().rss >> 20)
        group.cancel_scope.cancel()
    await runtime.run(parent, TOPICS[0])  # the cancelled requests have left by its end
    quarters, left = [max(sizes[start : start + 30]) for start in range(0, 120, 30)], model.cache_size()
    print(f"Runs: {dict(counts)}. The most MiB in each quarter: {quarters}. Afterwards: {left}")
    return (
        counts["as alone"] > 0 == counts["different"]
        and quarters[3] <= GROWTH * quarters[1]
        and left == CacheSize()
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M-Instruct")
    parser.add_argument("--quantize", choices=["int8", "float16", "none"], default="int8")
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--runs", type=int, default=64)
    given = parser.parse_args()
    model = Local(given.model, quantize=None if given.quantize == "none" else given.quantize)
    sys.exit(not anyio.run(soak, model, given.minutes, given.runs))


if __name__ == "__main__":
    main()
