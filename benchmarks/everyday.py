"""Everyday questions to the recursive model of `scaffold ask`, beside the same model asked directly.

    python benchmarks/everyday.py [--model SPEC] [--verbose]

docs/scaffolds.md has the figures.
"""

from __future__ import annotations

import argparse
from collections.abc import Awaitable, Callable
from typing import Any

from everyday_questions import PLAIN

from scaffold import Limits, Runtime, events, gen, recursive
from scaffold.bundled import recursive_model
from scaffold.cli.ask import RECURSION
from scaffold.evaluation import evaluate
from scaffold.extend import from_spec

MODEL = "hf:HuggingFaceTB/SmolLM2-360M-Instruct,quantize=int8"


@recursive
async def directly(task: str) -> str:
    return await gen(task, max_tokens=512)


def measure(
    name: str, model: Any, limits: Limits, ask: Callable[[str], Awaitable[str]], verbose: bool
) -> None:
    """Print one row of the table. The questions run at once, so that a local model takes them in a batch."""
    forced = set()

    def note(event: events.Event) -> None:
        if isinstance(event, events.Forced):
            forced.add(event.frame.run_id)

    records = [{"task": question, "answer": f"(?is){pattern}"} for question, pattern in PLAIN.items()]
    runtime = Runtime(model, limits=limits, on_event=note)
    rows = evaluate(runtime, ask, records, expected="answer", score="pattern", roots=len(records)).rows
    for question, row in zip(PLAIN, rows, strict=True):
        if verbose or row.error:
            print(f"  {'right' if row.score else 'WRONG'} {question} {row.error or row.value!r}")
    cells = [
        sum(bool(row.value and row.value.strip()) for row in rows),
        sum(row.score == 1 for row in rows),
        sum(row.depth > 1 for row in rows),
        len(forced),
        sum(row.requests for row in rows),
    ]
    print(f"| {name} | {' | '.join(map(str, cells))} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--model", default=MODEL)
    parser.add_argument("--verbose", action="store_true", help="print each answer")
    options = parser.parse_args()

    model: Any = from_spec(options.model)
    print("| Of 30 questions | Answered | Right | Recursed | Forced | Requests |")
    measure("ask", model, Limits(**RECURSION), recursive_model(instructions=True), options.verbose)
    measure("directly", model, Limits(), directly, options.verbose)


if __name__ == "__main__":
    main()
