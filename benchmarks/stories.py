"""Puzzles in words: the bundled reader, and two baselines.

    python benchmarks/stories.py reader [FILE]         through `scaffold sat`, with each miss
    python benchmarks/stories.py patterns [FILE]       regular expressions and a solver
    python benchmarks/stories.py one-context [FILE]    the reader's base model, asked for the answer

FILE holds SATBench records whose `clauses` are in the order of their `conditions`. Without it, the puzzles are
those of typed_puzzles.toml.
"""

from __future__ import annotations

import argparse
import json
import re
import subprocess
import sys
import tempfile
import tomllib
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

from pysat.solvers import Minisat22

from scaffold import Runtime, gen, recursive
from scaffold_generators.tasks.sat.random_formulas import BANDS
from scaffold_generators.tasks.sat.stories import files, notation

BASE = "hf:HuggingFaceTB/SmolLM2-135M-Instruct,quantize=int8"
NEGATION = re.compile(r"\bnot\b|n't\b|\bcannot\b")
FILLERS = set(
    re.split(" ", "either the a an is are was were do does did has have can in on at for of to with during")
)

Clauses = Sequence[Sequence[tuple[bool, Hashable]]]
"""One condition's clauses, of signs and names."""


class Puzzle(NamedTuple):
    band: str
    text: str  # the file that `scaffold sat` gets
    prompt: str  # the whole story
    conditions: list[str]
    meaning: list[Clauses]


class Attempt(NamedTuple):
    satisfiable: bool | None
    reading: list[Clauses] | None = None


def load(path: Path | None) -> list[Puzzle]:
    puzzles = []
    if path is None:
        for entry in tomllib.loads(Path(__file__).with_name("typed_puzzles.toml").read_text("utf-8"))[
            "puzzles"
        ]:
            conditions = [condition.text for condition in files.from_text(entry["text"]).conditions]
            meaning: list[Clauses] = [notation.parse(line) for line in entry["meaning"]]
            puzzles.append(Puzzle("typed", entry["text"], entry["text"], conditions, meaning))
        return puzzles
    for record in map(json.loads, path.read_text("utf-8").splitlines()):
        conditions = record["conditions"]
        band = next(name for name, (_, most) in BANDS.items() if len(record["clauses"]) <= most)
        meaning = [[[(literal > 0, abs(literal)) for literal in clause]] for clause in record["clauses"]]
        prompt = "\n".join([record["scenario"], record["variable_mapping"], *conditions])
        puzzles.append(Puzzle(band, json.dumps({"conditions": conditions}), prompt, conditions, meaning))
    return puzzles


def satisfiable(conditions: Iterable[Clauses]) -> bool:
    numbers: dict[Hashable, int] = {}
    with Minisat22() as solver:
        for clause in (clause for condition in conditions for clause in condition):
            solver.add_clause(
                [numbers.setdefault(name, len(numbers) + 1) * (2 * sign - 1) for sign, name in clause]
            )
        return bool(solver.solve())


def shape(conditions: Iterable[Clauses]) -> list[set[frozenset[int]]]:
    """The clauses without their names: each variable is numbered, and made positive, where it first occurs."""
    numbers: dict[Hashable, int] = {}

    def number(sign: bool, name: Hashable) -> int:
        return numbers.setdefault(name, (len(numbers) + 1) * (2 * sign - 1)) * (2 * sign - 1)

    return [{frozenset([number(*literal) for literal in clause]) for clause in each} for each in conditions]


def by_reader(puzzles: list[Puzzle], flags: list[str], kept: Path | None) -> list[Attempt]:
    if kept and kept.exists():
        output = kept.read_text("utf-8")
    else:
        with tempfile.TemporaryDirectory() as folder:
            paths = [Path(folder, str(number)) for number in range(len(puzzles))]
            for path, puzzle in zip(paths, puzzles, strict=True):
                path.write_text(puzzle.text, "utf-8")
            command: list[Any] = [sys.executable, "-m", "scaffold", "sat", *paths, "--json", *flags]
            output = subprocess.run(command, stdout=subprocess.PIPE, encoding="utf-8").stdout
        if kept:
            kept.write_text(output, "utf-8")
    rows = map(json.loads, output.splitlines())
    verdicts = {"sat": True, "unsat": False}
    return [
        Attempt(verdicts.get(row["answer"]), [each or [] for each in row.get("clauses", [])]) for row in rows
    ]


def by_patterns(puzzle: Puzzle) -> Attempt:
    """Split at "or", take "not" as the sign, and name a variable by the stems of the other words."""

    def literal(phrase: str) -> tuple[bool, Hashable]:
        words = re.findall(r"\w+", NEGATION.sub("", phrase))
        stems = [
            re.sub(r"(?:ing|ed|es|s|e)$", "", w.lower())
            for w in words
            if w == "A" or w.lower() not in FILLERS
        ]
        return not NEGATION.search(phrase), " ".join(stems)

    reading: list[Clauses] = [[list(map(literal, text.split(" or ")))] for text in puzzle.conditions]
    return Attempt(satisfiable(reading), reading)


@recursive
async def in_one_context(story: str) -> bool:
    question = 'Can all of these conditions be met at once? Answer "yes" or "no".'
    return bool(await gen(f"{story}\n\n{question}", output=Literal["yes", "no"]) == "yes")


def report(puzzles: list[Puzzle], attempts: list[Attempt], misses: bool) -> None:
    counts = defaultdict[str, Counter[str]](Counter)
    for number, (puzzle, attempt) in enumerate(zip(puzzles, attempts, strict=True), 1):
        truth = satisfiable(puzzle.meaning)
        outcome = (
            "unknown" if attempt.satisfiable is None else "right" if attempt.satisfiable == truth else "wrong"
        )
        exact = attempt.reading is not None and shape(attempt.reading) == shape(puzzle.meaning)
        counts[puzzle.band].update({"puzzles": 1, "satisfiable": truth, outcome: 1, "read exactly": exact})
        if misses and not exact and attempt.reading is not None:
            pairs = zip(shape(attempt.reading), shape(puzzle.meaning), strict=False)
            place = next((place for place, (read, meant) in enumerate(pairs) if read != meant), 0)
            print(f"puzzle {number}, {outcome}: first differs at {puzzle.conditions[place]!r}")
            print(f"    read {attempt.reading[place : place + 1]}, meant {puzzle.meaning[place]}")
    for band, count in counts.items():
        print(f"{band}: {', '.join(f'{value} {key}' for key, value in count.items())}")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("method", choices=("reader", "patterns", "one-context"))
    parser.add_argument("file", nargs="?", type=Path)
    parser.add_argument("--every", type=int, default=1, help="take one puzzle in so many")
    parser.add_argument(
        "--keep", type=Path, help="a file for the reader's output; if it exists, it is scored"
    )
    arguments, flags = parser.parse_known_args()  # the other flags go to `scaffold sat`
    puzzles = load(arguments.file)[:: arguments.every]
    if arguments.method == "reader":
        attempts = by_reader(puzzles, flags, arguments.keep)
    elif arguments.method == "patterns":
        attempts = list(map(by_patterns, puzzles))
    else:
        runtime = Runtime(BASE)
        attempts = [Attempt(runtime.run_sync(in_one_context, puzzle.prompt).value) for puzzle in puzzles]
    report(puzzles, attempts, misses=arguments.method == "reader")


if __name__ == "__main__":
    main()
