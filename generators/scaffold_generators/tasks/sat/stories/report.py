"""What `scaffold sat` prints for a puzzle in words."""

from __future__ import annotations

from typing import Any

from scaffold_generators.tasks.problems import UNKNOWN, Answer
from scaffold_generators.tasks.sat.formula import Clause
from scaffold_generators.tasks.sat.stories.search import StorySearch

CAVEAT = "The answer is for this reading. Nothing proves that the reading is right."


def answer(search: StorySearch, value: str) -> Answer:
    """The verdict, after a run that gave `value`. Raises ValueError if that is no answer."""
    assignment, shown = search.assignment(value), so_far(search)
    fields, lines = {**shown.fields, "note": CAVEAT}, list(shown.lines)
    if assignment is not None:
        fields["assignment"] = [[holds, name] for name, holds in assignment.items()]
        lines += [
            "Assignment:",
            *(f"  {'yes' if holds else 'no ':3}  {name}" for name, holds in assignment.items()),
        ]
    return Answer("unsat" if assignment is None else "sat", "", fields, [*lines, CAVEAT])


def so_far(search: StorySearch) -> Answer:
    """An unknown answer, with how each condition was read."""
    reading = search.reading
    if reading is None:
        return Answer(UNKNOWN)

    def spell(clause: Clause) -> list[Any]:
        return [[literal > 0, reading.names[abs(literal) - 1]] for literal in clause]

    story = [*search.story.aside, *reading.story]
    lines = ["Not taken as conditions:", *(f"  {sentence}" for sentence in story)] if story else []
    fields: dict[str, Any] = {"conditions": [], "reading": [], "clauses": [], "story": story}
    lines.append("Reading:")
    for number, (condition, formula) in enumerate(zip(reading.conditions, reading.formulas, strict=True), 1):
        clauses = list(map(spell, formula))
        fields["conditions"].append(condition.text)
        fields["clauses"].append(None if condition.fault else clauses)
        fields["reading"].append(None if condition.fault else spell(tuple(dict.fromkeys(sum(formula, ())))))
        written = [" or ".join(f"{'' if sign else 'not '}[{name}]" for sign, name in c) for c in clauses]
        lines.append(f"{number:3}. {condition.text}")
        lines += [
            f"       {text}"
            for text in written or [f"not read: {condition.fault}" if condition.fault else "always true"]
        ]
    return Answer(UNKNOWN, "", fields, lines)
