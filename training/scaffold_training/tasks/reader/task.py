"""The task that trains the bundled reader."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from random import Random
from typing import Any

from scaffold.extend import read_records
from scaffold_generators.tasks.sat.stories.layout import sentences
from scaffold_generators.tasks.sat.stories.names import (
    DIFFERENT,
    SAME,
    Name,
    Pair,
    fold,
    look_alikes,
    question,
)
from scaffold_generators.tasks.sat.stories.notation import STORY
from scaffold_training.task import Sample, Task
from scaffold_training.tasks.reader import grammar, labels, pairs, variations
from scaffold_training.tasks.reader.statements import Cast, Statement

ASIDE = 8  # one puzzle in so many is never trained on
_INDEX = re.compile(r" \([^)]*\d\)")
_LONG_WORD = re.compile(r"\b[a-z]{4,}\b")
_SIMPLE = re.compile(r"(?:Either |or )((?:the |Dr\. )?\w+) does not ([a-z]+) ([\w ]{3,28})[,.]")


class Reading(Task):
    """Conditions and their readings: SATBench's from the file at `path`, and made-up ones in everyday words.

    `mix` weighs the four kinds of sample: SATBench's conditions, made-up ones, and pairs of names from each.
    """

    stops = ()

    def __init__(self, path: str, mix: Sequence[float] = (33, 45, 12, 10)) -> None:
        self.mix = mix
        records = [record for _, record in read_records(path)]
        self.aside = records[::ASIDE]
        records = [record for place, record in enumerate(records) if place % ASIDE]
        texts = [text for record in records for text in record["conditions"]]
        self.verbs = labels.base_forms(texts)
        self.puzzles = [puzzle for record in records if (puzzle := self._label(record))]
        self.unusual = [each for puzzle in self.puzzles for each in puzzle if _is_unusual(each)]
        self.borrowed = [
            Statement(*parts) for parts in sorted({m for t in texts for m in _SIMPLE.findall(t)})
        ]
        stories = (sentences(_INDEX.sub("", record.get("scenario", ""))) for record in records)
        self.story = [sentence for story in stories for sentence in story if 0 < len(sentence) < 120]
        self.pairs: dict[bool, list[Pair]] = {True: [], False: []}
        for puzzle in self.puzzles:
            for pair, same in _judged_pairs(puzzle):
                self.pairs[same].append(pair)
        self.clipped = [pair for puzzle in self.puzzles for pair in variations.clipped(puzzle)]
        self.contracted = [each for p in self.puzzles if (each := [*variations.contracted(p, self.verbs)])]
        told = " ".join(record.get("scenario", "") for record in records)
        self.words = sorted({word for word in _LONG_WORD.findall(told) if not labels.is_grammar(word)})

    def samples(self, rng: Random, level: int) -> Sequence[Sample]:
        cast = Cast(rng, self.borrowed)
        kind = rng.choices(range(4), self.mix)[0]
        if kind == 0:
            return [_sample(self._condition(rng))]
        if kind == 1 and self.story and rng.random() < 0.03:
            return [Sample(rng.choice(self.story), "", STORY)]
        if kind == 1:
            text, reading = grammar.condition(cast)
            return [Sample(text, "", reading)]
        if kind == 2 and self.clipped and rng.random() < 0.15:
            return [Sample(question(rng.choice(self.clipped)), "", SAME)]
        same = rng.random() < 0.2
        pair, same = (
            (rng.choice(self.pairs[same]), same) if kind == 2 and self.pairs[same] else pairs.pair(cast)
        )
        return [Sample(question(pair), "", SAME if same else DIFFERENT)]

    def held_out(self) -> Mapping[str, Sequence[Sequence[Sample]]]:
        made_up = [grammar.condition(Cast(Random(f"held out {seed}"), [])) for seed in range(30)]
        real = [puzzle[-1] for record in self.aside[::5] if (puzzle := self._label(record))]
        return {
            "SATBench": [[_sample(each)] for each in real],
            "made up": [[Sample(text, "", reading)] for text, reading in made_up],
        }

    def _condition(self, rng: Random) -> labels.Labelled:
        chance = rng.random()
        if chance < 0.15 and self.unusual:
            condition = rng.choice(self.unusual)
        else:
            condition = rng.choice(rng.choice((chance < 0.25 and self.contracted) or self.puzzles))
        if self.words and rng.random() < 0.5:
            return variations.with_other_words(condition, self.words, rng)
        return condition

    def _label(self, record: Mapping[str, Any]) -> list[labels.Labelled]:
        return labels.label(record["conditions"], record["clauses"], self.verbs)


def _sample(condition: labels.Labelled) -> Sample:
    literals = (" ".join(name if sign else ("not", *name)) for sign, name in condition.literals)
    return Sample(condition.text, "", f" {' or '.join(literals)}")


def _is_unusual(condition: labels.Labelled) -> bool:
    """Whether it is long, or its reading repeats words that it says once."""
    text, words = condition.text.lower(), [word for each in condition.literals for word in fold(each.name)]
    repeats = any(words.count(word) > max(1, text.count(word[:3])) for word in words)
    return (
        repeats or len(condition.literals) > 4 or condition.text.count(" or ") < len(condition.literals) - 1
    )


def _judged_pairs(puzzle: list[labels.Labelled]) -> list[tuple[Pair, bool]]:
    variables = defaultdict[Name, set[int]](set)
    for condition in puzzle:
        for literal, variable in zip(condition.literals, condition.variables, strict=True):
            variables[fold(literal.name)].add(variable)
    groups = look_alikes([literal.name for literal in condition.literals] for condition in puzzle)
    return [(group[0], variables[fold(group[0][0])] == variables[fold(group[0][1])]) for group in groups]
