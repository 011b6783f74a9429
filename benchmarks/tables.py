"""The code agent on questions about tables, beside the same model reading each table itself.

    python benchmarks/tables.py DATA MODEL [--methods code direct] [--output FOLDER]

A record of DATA has `question`, `answers`, `header` and `rows`. docs/code-agent.md has the figures. The same
command resumes.
"""

from __future__ import annotations

import argparse
import csv
import io
import json
import re
from pathlib import Path
from typing import Any

from scaffold import Document, Limits, Runtime, gen, recursive
from scaffold.bundled import code_agent
from scaffold.evaluation import evaluate
from scaffold.evaluation.scorers import f1, number
from scaffold.extend import from_spec, read_records

analyst = code_agent()


async def code(question: str, path: str) -> str:
    return await analyst(question, table=Document.open(path))


@recursive
async def direct(question: str, path: str) -> str:
    prompt = f"{Path(path).read_text()}\n{question}\nReply with the answer alone."
    return (await gen(prompt, max_tokens=64)).answer


METHODS = {
    "direct": (direct, Limits(frame_tokens=None), 4),
    "code": (code, Limits(frame_tokens=4096, requests=5, output_tokens=1500), 12),
}


def right(value: object, answers: list[str]) -> bool:
    """The right words and no others, or the right number."""
    is_number = len(answers) == 1 and re.fullmatch(r"-?[\d,]*\.?\d+", answers[0])
    return bool(number(value, answers)) if is_number else f1(value, " ".join(answers)) == 1


def records(data: Path, output: Path) -> list[dict[str, Any]]:
    """Those of one table are neighbours, so that they share its tokens in a cache."""
    paths, found = dict[str, Path](), []
    for _, row in read_records(data):
        csv.writer(text := io.StringIO(), lineterminator="\n").writerows([row["header"], *row["rows"]])
        path = paths.setdefault(text.getvalue(), output / f"{len(paths)}.csv")
        path.write_text(text.getvalue())
        found.append({"question": row["question"], "path": str(path), "answers": row["answers"]})
    return sorted(found, key=lambda record: record["path"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("model")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=[*METHODS])
    parser.add_argument("--output", type=Path, default=Path("runs/tables"))
    given = parser.parse_args()
    given.output.mkdir(parents=True, exist_ok=True)
    model: Any = from_spec(given.model)
    rows, base = records(given.data, given.output), given.output / "direct.json"
    for name in given.methods:
        fn, limits, roots = METHODS[name]
        runtime = Runtime(model, limits=limits, journal=given.output / f"{name}.db", run_id=name)
        against = base if name != "direct" and base.exists() else None
        report = evaluate(runtime, fn, rows, expected="answers", score=right, against=against, roots=roots)
        (given.output / f"{name}.json").write_text(json.dumps(result := report.as_dict(), default=vars))
        keys = "score", "interval", "difference", "difference_interval", "errors", "requests"
        print(name, {key: result.get(key) for key in keys}, flush=True)


if __name__ == "__main__":
    main()
