"""Everyday questions to the recursive model of `scaffold ask`, beside the same model asked directly.

    python benchmarks/everyday.py [--model SPEC] [--verbose]

docs/scaffolds.md has the figures.
"""

from __future__ import annotations

import argparse
import re
from collections.abc import Awaitable, Callable
from typing import Any

import anyio
from everyday_questions import PLAIN

from scaffold import Limits, Result, Runtime, ScaffoldError, gen, recursive
from scaffold.bundled import recursive_model
from scaffold.cli.ask import RECURSION
from scaffold.extend import from_spec

MODEL = "hf:HuggingFaceTB/SmolLM2-360M-Instruct,quantize=int8"


@recursive
async def directly(question: str) -> str:
    return await gen(question, max_tokens=512)


async def measure(
    name: str, runtime: Runtime, scaffold: Callable[..., Awaitable[str]], verbose: bool
) -> None:
    """Print one row of the table. The questions run at once, so that a local model takes them in a batch."""
    answers: list[tuple[Result[str], bool]] = []

    async def one(question: str, pattern: str) -> None:
        try:
            result = await runtime.run(scaffold, question)
        except ScaffoldError as error:
            print(f"  {question} {error!r}")
            return
        right = bool(re.search(pattern, result.value, re.IGNORECASE | re.DOTALL))
        answers.append((result, right))
        if verbose:
            print(f"  {'right' if right else 'WRONG'} {question} {result.value!r}", flush=True)

    async with anyio.create_task_group() as group:
        for case in PLAIN.items():
            group.start_soon(one, *case)
    cells = [
        sum(bool(result.value.strip()) for result, _ in answers),
        sum(right for _, right in answers),
        sum(result.stats.frames > 1 for result, _ in answers),
        sum(result.stats.forced > 0 for result, _ in answers),
        sum(result.stats.requests for result, _ in answers),
    ]
    print(f"| {name} | {' | '.join(map(str, cells))} |", flush=True)


async def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--model", default=MODEL)
    parser.add_argument("--verbose", action="store_true", help="print each answer")
    options = parser.parse_args()

    model: Any = from_spec(options.model)
    print("| Of 30 questions | Answered | Right | Recursed | Forced | Requests |")
    recursing = Runtime(model, limits=Limits(**RECURSION))
    await measure("ask", recursing, recursive_model(instructions=True), options.verbose)
    await measure("directly", Runtime(model), directly, options.verbose)


if __name__ == "__main__":
    anyio.run(main)
