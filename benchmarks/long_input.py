"""Questions about a text many times the bound: the text cut short, the best search hits, and recursion.

    python benchmarks/long_input.py [--model SPEC] [--each 10] [--seed 0] [--bound 512]

All three get the same model, bound, wording and grading. docs/scaffolds.md has the figures.
"""

from __future__ import annotations

import argparse
import time
from collections import Counter
from collections.abc import Awaitable, Callable

from harbour import KINDS, Question, make

from scaffold import Document, Limits, Runtime, ScaffoldError, current_frame, gen, recursive
from scaffold.bundled import document_qa
from scaffold.bundled.document_qa import reading
from scaffold.bundled.replies import size
from scaffold.bundled.sentences import search, terms_of

MODEL = "hf:HuggingFaceTB/SmolLM2-360M-Instruct,quantize=int8"
REPLY = 48  # tokens that the baselines keep for an answer; the rest of the bound is text

Method = Callable[[str, Document], Awaitable[str]]


async def from_the_start(question: str, text: Document) -> str:
    page = text.head((current_frame().bound or 0) - size(question) - REPLY)
    return await gen(reading([page.read()], question), max_tokens=REPLY)


def best_hits(most: int | None) -> Method:
    """The search is the scaffold's own. With None, as many hits as fit."""

    @recursive
    async def searched(question: str, text: Document) -> str:
        hits = (await search([text], terms_of(question)))[:most]
        return await from_the_start(question, Document("".join(f"{hit.sentence.read()}\n" for hit in hits)))

    return searched


METHODS: dict[str, Method] = {
    "cut": recursive(from_the_start),
    "search": best_hits(None),
    "search-4": best_hits(4),
    "recursion": document_qa(),
}


def measure(runtime: Runtime, name: str, text: Document, questions: list[Question], verbose: bool) -> str:
    """One row of the table. Each question is a run of its own, so none gains from the cache of another."""
    right: Counter[str] = Counter()
    requests = read = written = largest = 0
    started = time.process_time()
    for question in questions:
        try:
            result = runtime.run_sync(METHODS[name], question.text, text)
            reply, stats = result.value, result.stats
            right[question.kind] += question.is_right(reply)
        except ScaffoldError as error:
            if error.stats is None:
                raise
            reply, stats = repr(error), error.stats
        requests, largest = requests + stats.requests, max(largest, stats.local_space)
        read, written = read + stats.input_tokens, written + stats.output_tokens
        if verbose:
            print(f"  {question.text} [{question.answer}] {reply!r}, {stats.frames} frames", flush=True)
    cells = [right.total(), *(right[kind] for kind in KINDS), requests, read, written, largest]
    return f"| {name} | {' | '.join(f'{cell:,}' for cell in cells)} | {time.process_time() - started:.0f} s |"


@recursive
async def tokens_in(text: Document) -> int:
    await gen("Hello", max_tokens=1)  # loads the model, outside the timed part
    return current_frame().count(text.read())


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--model", default=MODEL)
    parser.add_argument("--each", type=int, default=10, choices=range(1, 11), help="questions of each kind")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--bound", type=int, default=512)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--verbose", action="store_true", help="print each answer")
    options = parser.parse_args()

    record, questions = make(options.seed)
    text, questions = Document(record), questions[: options.each * len(KINDS)]
    runtime = Runtime(options.model, limits=Limits(frame_tokens=options.bound))
    tokens = runtime.run_sync(tokens_in, text).value
    print(f"{len(questions)} questions on {tokens:,} tokens, {tokens / options.bound:.1f} times the bound")
    print(
        f"| Method | Right | {' | '.join(KINDS)} | Requests | Tokens in | Tokens out | Largest frame | CPU |"
    )
    for name in options.methods:
        print(measure(runtime, name, text, questions, options.verbose), flush=True)


if __name__ == "__main__":
    main()
