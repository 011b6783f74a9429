"""Answer a question that needs every line of a 50 MB file, in frames of 2,000 tokens.

    python examples/long_document.py [--megabytes 50] [--model SPEC]

Without --model the reader is simulated: a function that sees only its prompt and never errs. That shows what the
library does with a long input, and says nothing of a model's accuracy. A real model gets a request for every
1,500 tokens, so start with --megabytes 0.05.
"""

import argparse
import random
import re
import tempfile
from pathlib import Path

from scaffold import Document, Limits, Runtime, gather, gen, recursive, self_call

QUESTION = "How many dollars were refunded in all?"
BOUND = 2000
PAGE = 1500  # tokens of the ledger in one request; the rest is for the question and the reply
BATCH = 100_000  # characters whose pages are read concurrently, which is all that is in memory at once


@recursive
async def add_up(question: str, ledger: Document) -> int:
    """Each frame holds a handle and a few numbers, whatever the size of its part."""
    if len(ledger) > BATCH:
        return sum([await self_call(question, part) for part in ledger.split(8)])
    return sum(await gather(*(read(question, page) for page in ledger.chunks(PAGE))))


@recursive
async def read(question: str, page: Document) -> int:
    return await gen(f"{page.read()}\n{question} Count only the lines above.", output=int)


async def simulated_reader(prompt: str) -> str:
    return str(sum(map(int, re.findall(r"was refunded \$(\d+)\.", prompt))))


def write_ledger(path: Path, size: float) -> int:
    """Write about `size` bytes, and give the true answer."""
    rng = random.Random(0)
    refunded = written = 0
    with path.open("w", encoding="utf-8") as file:
        while written < size:
            verb, dollars = rng.choice(["paid", "was refunded", "was quoted"]), rng.randrange(1, 1000)
            written += file.write(
                f"Customer {rng.randrange(10**6)} of the northern branch {verb} ${dollars}.\n"
            )
            refunded += dollars if verb == "was refunded" else 0
    return refunded


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--megabytes", type=float, default=50)
    parser.add_argument("--model")
    options = parser.parse_args()

    runtime = Runtime(options.model or simulated_reader, limits=Limits(frame_tokens=BOUND))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "ledger.txt"
        truth = write_ledger(path, options.megabytes * 10**6)
        result = runtime.run_sync(add_up, QUESTION, Document.open(path))

    stats = result.stats
    print(f"Reader: {options.model or 'simulated'}. File: {options.megabytes:g} MB.")
    print(f"{QUESTION} {result.value:,} ({'right' if result.value == truth else f'wrong: it is {truth:,}'})")
    print(f"{stats.requests:,} requests in {stats.seconds:.1f} s, to depth {stats.depth}.")
    print(f"The largest frame held {stats.local_space:,} of {BOUND:,} tokens.")


if __name__ == "__main__":
    main()
