"""DPLL on a prose puzzle, in the wording of the paper's traces.

The paper shows no unit clause and no satisfied formula, so those lines are ours.
"""

from __future__ import annotations

import re

from scaffold_generators.tasks.sat.formula import Clause, variables
from scaffold_generators.tasks.sat.prose import Puzzle


class ProseTeacher:
    """The exact generator for one puzzle: it knows the clauses, and does not read the story."""

    def __init__(self, puzzle: Puzzle) -> None:
        self.puzzle = puzzle
        self.literals = {self._setting(v * s): v * s for v in variables(puzzle.formula) for s in (1, -1)}

    def __call__(self, context: str) -> str:
        """The next step of the frame whose prompt and text so far are `context`."""
        frame = context.rpartition("[Current Task]")[2].strip()
        task = re.match(r"(?:\S+?=(?:True|False)(?:, )?)*", frame)
        given = [self.literals[setting] for setting in task[0].split(", ")] if task and task[0] else []
        answers = re.findall(r"The answer is: (Yes|No)", frame)
        lines, tries = self._scan(given)
        if "Yes" in answers or tries is None:
            ending = ["<return>Yes</return>"]
        elif len(answers) >= len(tries):
            ending = ["<return>No</return>"]
        else:
            literal = tries[len(answers)]
            task_line = ", ".join(map(self._setting, [*given, literal]))
            ending = [f"Try {self._name(literal)} = {literal > 0}", f"<call>{task_line}</call>"]
        return "\n".join(ending if answers else lines + ending)

    def satisfiable(self, *given: int) -> bool:
        """The answer that the search will reach, without its text."""
        tries = self._scan(list(given))[1]
        return tries is None or any(self.satisfiable(*given, literal) for literal in tries)

    def _scan(self, given: list[int]) -> tuple[list[str], list[int] | None]:
        """Go through the conditions. Give the lines, and the literals to try: None if all are satisfied."""
        lines = [f"Given: {', '.join(map(self._setting, given))}"] if given else []
        left: list[Clause] = []
        for number, clause in enumerate(self.puzzle.formula, 1):
            lines += [f"Condition {number}:", f"  Clause: {self._clause(clause)}"]
            rest = tuple(literal for literal in clause if -literal not in given)
            if any(literal in given for literal in clause):
                lines.append("  -> satisfied")
                continue
            if not rest:
                return [*lines, "  Simplify as: () -> CONFLICT", "Contradiction!"], []
            change = "(no simplification needed)" if rest == clause else f"Simplify as: {self._clause(rest)}"
            lines += [
                f"  {change}",
                "  -> (not unit)" if rest[1:] else f"  -> unit: {self._setting(rest[0])}",
            ]
            if not rest[1:] and (-rest[0],) in left:
                return [*lines, f"{self._name(rest[0])} must be both True and False.", "Contradiction!"], []
            left.append(rest)
        if not left:
            return [*lines, "All conditions are satisfied."], None
        if units := [clause[0] for clause in left if len(clause) == 1]:
            return [*lines, f"Unit clause found: {self._setting(units[0])}"], units[:1]
        free = variables(tuple(left))
        lines.append(f"No unit clause found. Unassigned: [{', '.join(map(self._name, free))}]")
        return lines, [free[0], -free[0]]

    def _name(self, literal: int) -> str:
        return self.puzzle.names[abs(literal) - 1]

    def _setting(self, literal: int) -> str:
        return f"{self._name(literal)}={literal > 0}"

    def _clause(self, clause: Clause) -> str:
        return f"({' v '.join(('~' if literal < 0 else '') + self._name(literal) for literal in clause)})"
