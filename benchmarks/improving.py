"""`scaffold improve` on HotpotQA, with a planner that has seen none of its questions.

    python benchmarks/improving.py prepare FOLDER runs/improving
    python benchmarks/improving.py score FOLDER runs/improving MODEL...

docs/improving.md has the commands between those two, and the figures. FOLDER is as for benchmarks/questions.py.
"""

from __future__ import annotations

import argparse
import json
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import anyio

from scaffold import Document, Runtime, gen, recursive
from scaffold.bundled.questions.excerpts import Excerpt
from scaffold.bundled.questions.lookup import look_up
from scaffold.bundled.questions.reading import Reading
from scaffold.evaluation import evaluate
from scaffold.extend import from_spec, read_records

MOST_STEPS, CANDIDATES, PASSAGES = 4, 6, 3
TESTS = {"hotpotqa": None, "2wiki": 100, "musique": 100}  # how many questions of each; None is all
RECIPE = """
output = "planner"
task = { name = "scaffold_training.tasks.sample_file:SampleFile", options = { path = "steps.jsonl", stops = ["\\n"] } }
batch = { row_tokens = 192, rows = 4, worth_sharing = 8 }
train = { epochs = 1.5, optimizer = "adamw", learning_rate = 1e-3, warmup_steps = 10, decay = 0.5 }

[model]
init = "HuggingFaceTB/SmolLM2-135M-Instruct"
chat_template = "<|im_start|> {{ messages[-1].content }}\\nSteps:\\n"
lora = { rank = 12, alpha = 24 }
"""

opened = cache(Document.open)
found: dict[tuple[str, str], str] = {}  # runs of one record often ask the same
asking: dict[tuple[str, str], anyio.Lock] = defaultdict(anyio.Lock)


@cache
def reader() -> Any:
    team: Any = from_spec("bundled:qa")
    team.candidates = CANDIDATES
    return team


@recursive(model=reader())
async def search(question: str, text: str) -> str:
    """One look-up in the file `text`, by the reranker and the reader of `bundled:qa`."""
    async with asking[question, text]:
        if (question, text) not in found:
            whole = opened(text)
            with Reading(question, [Excerpt(whole, 0, len(whole))]) as reading:
                answer = (await look_up(reading, PASSAGES)).as_answer([whole])
            found[question, text] = str(answer) if answer.found else "not found"
    return found[question, text]


@recursive
async def solve(question: str, text: str) -> str:
    """The planner sees only its sub-questions' answers, and writes the final one itself."""
    steps = ""
    for _ in range(MOST_STEPS + 1):
        line = await gen(question, prefill=steps, stop="\n", max_tokens=80)
        if not line.startswith("ask "):
            return line.removeprefix("answer ")
        steps += f"{line}\n= {await search(line.removeprefix('ask '), text)}\n"
    return ""


def lessons(folder: Path) -> Iterator[tuple[str, list[tuple[str, str]], str]]:
    """Questions, their sub-questions with answers, and their answers. A tenth are SQuAD's, which take one step."""
    for _, row in read_records(folder / "2wiki_train.jsonl.gz"):
        steps = [(f"What is the {relation} of {name}?", value) for name, relation, value in row["evidences"]]
        yield row["question"], steps, row["answer"]
    for _, row in read_records(folder / "musique_train.jsonl.gz"):
        steps = []
        for step in row["decomposition"]:
            asked = re.sub(r"(.+) >> (.+)", r"What is the \2 of \1?", step["question"])
            for number, (_, answer) in enumerate(steps, 1):
                asked = asked.replace(f"#{number}", answer)
            steps.append((asked, step["answer"]))
        yield row["question"], steps, row["answer"]
    for _, row in list(read_records(folder / "squad_train.jsonl.gz"))[::160]:
        yield row["question"].strip(), [(row["question"].strip(), row["answers"][0])], row["answers"][0]


def samples(folder: Path) -> Iterator[dict[str, str]]:
    for question, steps, final in lessons(folder):
        before = ""
        for line, answer in [
            *((f"ask {asked}\n", answer) for asked, answer in steps),
            (f"answer {final}\n", ""),
        ]:
            yield {"user": question, "assistant_prefix": before, "assistant_content": line}
            before += f"{line}= {answer}\n"


def write_lines(path: Path, rows: Iterable[object]) -> None:
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))


def prepare(folder: Path, output: Path) -> None:
    rows = [row for _, row in read_records(folder / "hotpotqa_train.jsonl.gz")]
    paragraphs = sorted({f"{each['title']}\n{each['text']}" for row in rows for each in row["paragraphs"]})
    (text := output / "paragraphs.txt").write_text("\n\n".join(paragraphs))
    records = ({"question": row["question"], "text": str(text), "answer": row["answer"]} for row in rows)
    write_lines(output / "train.jsonl", records)
    write_lines(output / "steps.jsonl", samples(folder))
    (output / "planner.toml").write_text(RECIPE)


def score(folder: Path, output: Path, models: list[str]) -> None:
    """Each model is compared with the first. The model "none" is one look-up of the whole question."""
    text = str(folder / "wikipedia.txt.gz")
    for name, limit in TESTS.items():
        rows = [row for _, row in read_records(folder / f"{name}_test.jsonl")][:limit]
        rows = [{"question": row["question"], "text": text, "answers": row["answers"]} for row in rows]
        first = None
        for model in models:
            path = output / f"{name}-{Path(model).name}.json"
            if not path.exists():
                runtime, fn = (Runtime(), search) if model == "none" else (Runtime(model), solve)
                report = evaluate(runtime, fn, rows, expected="answers", score="f1", against=first)
                path.write_text(json.dumps(report.as_dict(), default=vars))
            result, first = json.loads(path.read_text()), first or path
            keys = "score", "interval", "difference", "difference_interval", "errors"
            print(name, model, {key: result.get(key) for key in keys}, flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("command", choices=["prepare", "score"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("models", nargs="*")
    given = parser.parse_args()
    given.output.mkdir(parents=True, exist_ok=True)
    if given.command == "prepare":
        prepare(given.folder, given.output)
    else:
        score(given.folder, given.output, given.models)
