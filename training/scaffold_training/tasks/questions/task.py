"""The task that trains the planner."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from random import Random

from scaffold.extend import read_records
from scaffold_training.task import Sample, Task

from . import derived
from .written import Example, Writer

ASIDE = {"2wiki": 5, "musique": 2, "break": 25, "squad": 20}
"""Of each file, every so many records are kept from training, to tune the scaffold on."""


class Planning(Task):
    """Questions and their plans, from the files `NAME_train.jsonl.gz` in the folder `path`."""

    stops = ()

    def __init__(self, path: str) -> None:
        self.aside: dict[str, list[derived.Record]] = {}
        records = {}
        for name, every in ASIDE.items():
            read = [record for _, record in read_records(Path(path, f"{name}_train.jsonl.gz"))]
            self.aside[name] = read[::every]
            records[name] = [record for place, record in enumerate(read) if place % every]
        self.facts = [*filter(None, map(derived.from_facts, records["2wiki"]))]
        self.chains = [*filter(None, map(derived.from_sub_questions, records["musique"]))]
        self.steps = _steps(records["break"])
        self.real = [" ".join(record["question"].split()) for record in records["squad"]]
        self.leaves = [
            each.plan[0].removeprefix("ask ").replace("[", "").replace("]", "")
            for each in (*self.steps, *self.chains)
            if each.plan[0] != "search"
        ]
        self.hops = [each for each in self.steps if each.plan[2:] == ("last",)]
        paragraphs = (
            each for name in ("2wiki", "musique") for r in records[name] for each in r["paragraphs"]
        )
        self.names = sorted({each["title"] for each in paragraphs if len(each["title"]) < 45})

    def samples(self, rng: Random, level: int) -> Sequence[Sample]:
        writer = Writer(rng, self.names, self.real)

        def renamed() -> Example:
            example, names = rng.choice(self.facts)
            for name in names:
                example = example.replace(name, writer.name())
            return example

        def last_step() -> Example:
            example = rng.choice(self.hops)
            return Example(example.plan[1].removeprefix("ask ").replace("#1", writer.name()))

        kinds = {
            last_step: 7,
            renamed: 9,
            lambda: rng.choice(self.steps): 24,
            lambda: rng.choice(self.chains): 1.5,
            lambda: Example(rng.choice(self.real)): 15,
            lambda: Example(rng.choice(self.leaves)): 5,
            writer.single: 8,
            writer.chain: 19,
            writer.relative: 2.5,
            writer.pair: 10,
            writer.whole: 12,
        }
        return [_sample(rng.choices([*kinds], [*kinds.values()])[0]())]

    def held_out(self) -> Mapping[str, Sequence[Sequence[Sample]]]:
        facts = [each[0] for each in map(derived.from_facts, self.aside["2wiki"][:40]) if each]
        return {
            "2Wiki": [[_sample(e)] for e in facts],
            "BREAK": [[_sample(e)] for e in _steps(self.aside["break"])],
        }


def _steps(records: Sequence[derived.Record]) -> list[Example]:
    # DROP's questions are about one paragraph, and their steps are operations on its numbers.
    return [*filter(None, (derived.from_steps(record) for record in records if record["from"] != "DROP"))]


def _sample(example: Example) -> Sample:
    return Sample(example.question, "", "\n".join(example.plan))
