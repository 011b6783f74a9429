"""Stories written from templates, for any formula of up to 26 variables."""

from __future__ import annotations

from random import Random
from typing import NamedTuple

from scaffold_generators.tasks.sat.formula import Formula, rename, variables
from scaffold_generators.tasks.sat.prose import Puzzle, tell

NAMES = (
    *("Alice", "Bob", "Carol", "Dave", "Eve", "Frank", "Grace", "Henry", "Iris", "Jack", "Kate", "Leo"),
    *("Mary", "Nick", "Olivia", "Paul", "Quinn", "Rose", "Sam", "Tom", "Uma", "Victor", "Wendy", "Xavier"),
    *("Yuri", "Zoe"),
)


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
QUESTION = "Is there a way to assign decisions so all these conditions are satisfied?"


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
    return Puzzle(tell(scenario, conditions, QUESTION), formula, names)
