"""Puzzles told in prose: writing one from templates, and putting it to a model in the paper's form."""

from __future__ import annotations

import re
from collections.abc import Mapping
from random import Random
from typing import Any, NamedTuple

from scaffold import ProtocolError, recursive
from scaffold.bundled import PAPER_INSTRUCTIONS, recursive_model
from scaffold_generators.tasks.sat.formula import Formula, rename, variables

QUESTION = "Can all of these conditions be met at once?"  # for a record that asks none

_search = recursive_model(instructions=PAPER_INSTRUCTIONS)
_LITERAL = re.compile(r"\s*(¬?)\s*x\(([\d,\s]+)\)\s*")
NAMES = (
    *("Alice", "Bob", "Carol", "Dave", "Eve", "Frank", "Grace", "Henry", "Iris", "Jack", "Kate", "Leo"),
    *("Mary", "Nick", "Olivia", "Paul", "Quinn", "Rose", "Sam", "Tom", "Uma", "Victor", "Wendy", "Xavier"),
    *("Yuri", "Zoe"),
)


class Puzzle(NamedTuple):
    """A story, and its conditions as clauses, in the same order. Variable v is called `names[v - 1]`."""

    story: str
    formula: Formula
    names: tuple[str, ...]


@recursive
async def decide(story: str) -> bool:
    """Whether the run's model finds that the story's conditions can all be met. Nothing checks its steps.

    Raises ProtocolError if its answer is neither Yes nor No.
    """
    answer = await _search(story)
    if not (word := re.match(r"\W*(yes|no)\b", answer, re.IGNORECASE)):
        raise ProtocolError(f"the model answered {answer[:60]!r}, not Yes or No")
    return word[1].lower() == "yes"


def tell(scenario: str, conditions: list[str], question: str) -> str:
    """Lay out a story as the paper does. The conditions carry their own numbers."""
    return "\n".join([scenario, "", "Conditions:", *conditions, "", question])


def story(record: Mapping[str, Any]) -> str:
    """The story of a SATBench record. Raises ValueError if it has none."""
    scenario, mapping = record.get("scenario"), record.get("variable_mapping") or ""
    conditions, question = record.get("conditions"), record.get("question") or QUESTION
    if not (
        isinstance(scenario, str)
        and isinstance(question, str)
        and isinstance(conditions, list)
        and all(isinstance(condition, str) for condition in conditions)
    ):
        raise ValueError("the record has no story: it needs `scenario` and a list of `conditions`")
    return tell(f"{scenario} {mapping}".strip(), conditions, question)


def from_record(record: Mapping[str, Any]) -> Puzzle:
    """A SATBench record as a puzzle. Raises ValueError if a part is missing or malformed.

    The clauses come from `readable`, which is in the order of the conditions; `clauses` is not.
    """
    text, readable = story(record), record.get("readable")
    if not isinstance(readable, str):
        raise ValueError("the record has no `readable` formula")
    numbers: dict[str, int] = {}
    clauses = []
    for clause in readable.split("∧"):
        literals = []
        for literal in clause.strip().removeprefix("(").removesuffix(")").split("∨"):
            if not (match := _LITERAL.fullmatch(literal)):
                raise ValueError(
                    f"`readable` has {literal[:40]!r} where a literal such as ¬x(0, 1) should be"
                )
            name = f"x({','.join(match[2].replace(',', ' ').split())})"
            literals.append(numbers.setdefault(name, len(numbers) + 1) * (-1 if match[1] else 1))
        clauses.append(tuple(literals))
    if len(clauses) != len(record["conditions"]):
        raise ValueError(f"`readable` has {len(clauses)} clauses for {len(record['conditions'])} conditions")
    return Puzzle(text, tuple(clauses), tuple(numbers))


class Theme(NamedTuple):
    """Who the people are, and what each of them does or does not do."""

    people: str
    choice: str
    does: str
    does_not: str


THEMES = (
    Theme("scientists", "join a research project", "joins", "does not join"),
    Theme("neighbours", "attend a street party", "attends", "does not attend"),
    Theme("musicians", "play at a concert", "plays", "does not play"),
    Theme("students", "enter a contest", "enters", "does not enter"),
    Theme("sailors", "stay on board", "stays", "does not stay"),
    Theme("councillors", "sign a letter", "signs", "does not sign"),
)
_ASKED = "Is there a way to assign decisions so all these conditions are satisfied?"


def write(rng: Random, formula: Formula) -> Puzzle:
    """Tell a formula without empty clauses as a story. Raises ValueError if there are too few names."""
    used = variables(formula)
    if len(used) > len(NAMES):
        raise ValueError(f"a story has at most {len(NAMES)} variables, not {len(used)}")
    formula = rename(formula, {name: number for number, name in enumerate(used, 1)})
    names, theme = tuple(rng.sample(NAMES, len(used))), rng.choice(THEMES)
    conditions = []
    for number, clause in enumerate(formula, 1):
        parts = [f"{names[abs(each) - 1]} {theme.does if each > 0 else theme.does_not}" for each in clause]
        conditions.append(f"{number}. {'Either ' if len(parts) > 1 else ''}{' or '.join(parts)}.")
    scenario = f"Some {theme.people} ({', '.join(sorted(names))}) each decide whether to {theme.choice}."
    return Puzzle(tell(scenario, conditions, _ASKED), formula, names)
