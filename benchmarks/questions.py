"""`document_qa` on public questions, beside simpler ways to use the same reader.

    python benchmarks/questions.py FOLDER [--model SPEC] [--sets ...] [--methods ...] [--limit N] [--output FOLDER]

docs/document-qa.md has the figures, and says what FOLDER must hold. The same command resumes.
"""

from __future__ import annotations

import argparse
import ast
import json
import re
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any

from scaffold import Document, Limits, Runtime, gen, recursive
from scaffold.bundled import Answer, document_qa
from scaffold.bundled.questions.excerpts import Excerpt
from scaffold.bundled.questions.lookup import look_up
from scaffold.bundled.questions.reading import Reading
from scaffold.evaluation import evaluate
from scaffold.extend import from_spec, read_records

BOUND = 1024
PASSAGES = 4
SETS = ("hotpotqa", "2wiki", "musique", "squad", "unanswerable", "oolong")


@recursive
async def searching(question: str, text: Document, twice: bool = False) -> Answer:
    """`document_qa` without a plan. Its second search is for what the best passage mentions."""
    with Reading(question, [Excerpt(text, 0, len(text))]) as reading:
        return (await look_up(reading, PASSAGES, follow=twice)).as_answer([text])


@recursive
async def directly(question: str, text: Document) -> str:
    return (
        await gen(f"{text.read()}\n\n{question}\nReply with the answer alone.".lstrip(), max_tokens=32)
    ).answer


METHODS: dict[str, Callable[[str, Document], Awaitable[str]]] = {
    "recursion": document_qa(passages=PASSAGES),
    "one-search": searching,
    "two-searches": lambda question, text: searching(question, text, twice=True),
    "no-text": lambda question, _: directly(question, Document("")),
    "whole-text": directly,
}


def oolong(value: str, expected: str) -> float:
    """0.75 to the power of a number's error. Anything else must match: a comparison, or what follows the colon."""
    right, line = ast.literal_eval(expected), value.strip().partition("\n")[0].lower()
    compared = re.search("(?:more|less) common than|same frequency as", line)
    given = compared[0] if compared else line.rpartition(":")[2].strip(" .*'\"[]")
    if isinstance(right[0], int):
        return 0.75 ** abs(int(number[0]) - right[0]) if (number := re.match(r"\d+", given)) else 0.0
    return float(given in [str(each).lower() for each in right])


def records(folder: Path, name: str) -> list[dict[str, Any]]:
    if name == "oolong":
        rows = [row for _, row in read_records(folder / "oolong_test.jsonl.gz")]
        return [{"question": row["question"], "text": row["text"], "answers": row["answer"]} for row in rows]
    rows = [
        row for _, row in read_records(folder / f"{'squad' if name == 'unanswerable' else name}_test.jsonl")
    ]
    kept = (row for row in rows if bool(row["answers"]) != (name == "unanswerable"))
    return [{"question": row["question"], "answers": row["answers"]} for row in kept]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--model", default="bundled:qa")
    parser.add_argument("--sets", nargs="+", choices=SETS, default=SETS[:5])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=[*METHODS][:4])
    parser.add_argument("--limit", type=int, help="how many questions of each set")
    parser.add_argument("--output", type=Path, default=Path("runs/questions"))
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    model: Any = from_spec(options.model)

    for name in options.sets:
        rows = records(options.folder, name)
        # Oolong's questions are in order of their texts' sizes.
        rows = rows[:: len(rows) // (options.limit or len(rows)) if name == "oolong" else 1][: options.limit]
        text = Document.open(options.folder / ("wikipedia.txt.gz" if name in SETS[:3] else "articles.md"))
        for method in options.methods:
            score(model, name, method, rows, text, options.output)


def score(
    model: Any, name: str, method: str, rows: list[dict[str, Any]], shared: Document, output: Path
) -> None:
    @recursive(handles=["text"])
    async def solve(question: str, text: str = "") -> str:
        return await METHODS[method](question, Document(text) if text else shared)

    limits = Limits(frame_tokens=None if method == "whole-text" else BOUND, requests=200)
    runtime = Runtime(model, limits=limits, journal=output / f"{method}.db", run_id=name)
    first = output / f"{name}-recursion.json"
    against = first if method != "recursion" and first.exists() else None
    scorer: Any = oolong if name == "oolong" else "f1"
    report = evaluate(runtime, solve, rows, expected="answers", score=scorer, against=against, roots=8)
    (output / f"{name}-{method}.json").write_text(json.dumps(report.as_dict(), default=vars))
    line = f"{name}, {method}: {100 * report.score:.1f} {_percent(report.interval)}"
    if report.difference is not None:
        line += f", {100 * report.difference:+.1f} {_percent(report.difference_interval)} from recursion"
    split = sum(row.depth > 2 for row in report.rows)
    print(f"{line}; {report.count} questions, {split} split, {report.errors} errors", flush=True)


def _percent(interval: tuple[float, float] | None) -> str:
    return f"({100 * interval[0]:.1f} to {100 * interval[1]:.1f})" if interval else ""


if __name__ == "__main__":
    main()
