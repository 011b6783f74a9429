"""Everyday questions to the scaffolds of `scaffold ask`, beside the same model asked directly.

    python benchmarks/everyday.py [--model SPEC] [--verbose]

docs/scaffolds.md has the figures.
"""

from __future__ import annotations

import argparse
import re
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any

import anyio
from everyday_questions import DOCUMENTS, PLAIN
from long_input import MODEL

from scaffold import Document, Limits, Result, Runtime, ScaffoldError, gen, recursive
from scaffold.bundled import document_qa, recursive_model
from scaffold.cli.ask import RECURSION
from scaffold.extend import from_spec

Case = tuple[str, str, list[Document]]  # the question, the pattern of a right answer, and what to read


@recursive
async def directly(question: str, *documents: Document) -> str:
    return await gen("\n\n".join([*map(Document.read, documents), question]), max_tokens=512)


async def measure(
    name: str, runtime: Runtime, scaffold: Callable[..., Awaitable[str]], cases: list[Case], verbose: bool
) -> None:
    """Print one row of the table. The questions run at once, so that a local model takes them in a batch."""
    answers: list[tuple[Result[str], bool]] = []

    async def one(question: str, pattern: str, documents: list[Document]) -> None:
        try:
            result = await runtime.run(scaffold, question, *documents)
        except ScaffoldError as error:
            print(f"  {question} {error!r}")
            return
        right = bool(re.search(pattern, result.value, re.IGNORECASE | re.DOTALL))
        answers.append((result, right))
        if verbose:
            print(f"  {'right' if right else 'WRONG'} {question} {result.value!r}", flush=True)

    async with anyio.create_task_group() as group:
        for case in cases:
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
    parser.add_argument("--only", default="", help="run the rows whose name has this text")
    parser.add_argument("--verbose", action="store_true", help="print each answer")
    options = parser.parse_args()

    licence = (Path(__file__).parent.parent / "LICENSE").read_text()
    pile = [Document("\n\n".join([licence, *DOCUMENTS]))]
    plain: list[Case] = [(question, pattern, []) for question, pattern in PLAIN.items()]
    short: list[Case] = [(*pair, [Document(text)]) for text in DOCUMENTS for pair in DOCUMENTS[text].items()]
    long: list[Case] = [(question, pattern, pile) for question, pattern, _ in short]
    rows: list[tuple[str, Callable[..., Awaitable[str]], list[Case], Limits]] = [
        ("no document, ask", recursive_model(instructions=True), plain, Limits(**RECURSION)),
        ("no document, directly", directly, plain, Limits()),
        ("short document, ask", document_qa(), short, Limits()),
        ("short document, directly", directly, short, Limits()),
        ("long document, ask", document_qa(), long, Limits(frame_tokens=512)),
    ]
    model: Any = from_spec(options.model)
    print("| Of 30 questions | Answered | Right | Recursed | Forced | Requests |")
    for name, scaffold, cases, limits in rows:
        if options.only in name:
            await measure(name, Runtime(model, limits=limits), scaffold, cases, options.verbose)


if __name__ == "__main__":
    anyio.run(main)
