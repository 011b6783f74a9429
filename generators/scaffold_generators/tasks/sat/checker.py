"""Accepts or rejects one step of a SAT search. It compares the step with the formula, and never searches.

If every step of a run is accepted, each `sat` carries values that satisfy the formula, and each `unsat`
means that the frame's trail cannot be extended to such values. The root's trail is empty.
"""

from __future__ import annotations

import re

from scaffold.bundled import Step
from scaffold_generators.tasks.sat import notation
from scaffold_generators.tasks.sat.formula import satisfies
from scaffold_generators.tasks.sat.notation import Root, State

_THOUGHT = re.compile(
    r"(?P<readings>(?: @[0-9]+(?: -?x[0-9]+ [TF?])*)*)"
    r"(?: conflict| (?P<verb>unit|try|so) (?P<literal>-?x[1-9][0-9]*))?"
)
_ANSWER = re.compile(rf"({notation.UNSAT}|{notation.SAT}(?: x[0-9]+=[01])*)")


def check(step: Step) -> bool:
    """Whether a step is sound. It may read any clauses in any order, and branch on any open variable."""
    try:
        root = notation.read_root(step.root)
        frame = _Frame(root, notation.read_state(root, "" if step.task == step.root else step.task))
        frame.recall(step.prefix)
        literal = frame.follow(step.thought)
        if step.kind == "call":
            return frame.may_ask(step.body, literal)
        if step.body.startswith("<call>"):  # the child's answer will stand for this frame's
            return literal in frame.implied and frame.may_ask(step.body.removeprefix("<call>"), literal)
        return frame.may_answer(step.body)
    except ValueError:
        return False


class _Frame:
    """What a frame has shown so far. Its methods raise ValueError for text that is malformed or untrue."""

    def __init__(self, root: Root, state: State) -> None:
        self.root = root
        self.true = set(state.trail)
        self.implied: set[int] = set()  # literals that hold in every solution that extends the trail
        self.conflict = False

    def recall(self, prefix: str) -> None:
        """Take in the frame's earlier steps: thoughts, each followed by a child's answer."""
        parts = _ANSWER.split(prefix)
        for thought, answer in zip(parts[:-1:2], parts[1::2], strict=True):
            literal = self.follow(thought)
            if literal is not None and answer == notation.UNSAT:
                self.implied.add(-literal)

    def follow(self, thought: str) -> int | None:
        """Take in one thought, and give the literal that it chooses, if any."""
        match = _THOUGHT.fullmatch(thought)
        if not match:
            raise ValueError("not a thought")
        for reading in match["readings"].split(" @")[1:]:
            self._read(f" @{reading}")
        literal = int(match["literal"].replace("x", "")) if match["literal"] else None
        if thought.endswith(" conflict") and not self.conflict:
            raise ValueError("no clause is false")
        if match["verb"] in ("unit", "so") and literal not in self.implied:
            raise ValueError("the literal does not follow")
        return literal

    def _read(self, reading: str) -> None:
        label = int(reading.split()[0].removeprefix("@"))
        if not self.root.first <= label <= self.root.end:
            raise ValueError("no such clause")
        if reading != notation.write_reading(self.root, label, self.true):
            raise ValueError("the clause is misread")
        if label < self.root.end:
            not_false = [literal for literal in self.root.clause(label) if -literal not in self.true]
            self.conflict |= not not_false
            if len(not_false) == 1:
                self.implied.update(not_false)

    def may_ask(self, task: str, literal: int | None) -> bool:
        """Whether `task` is this frame's with `literal` set too, and skips only clauses that are true."""
        if literal is None or literal in self.true or -literal in self.true:
            return False
        if not any(literal in clause or -literal in clause for clause in self.root.formula):
            return False
        child = notation.read_state(self.root, task)
        skipped = self.root.formula[: child.label - self.root.first]
        return sorted(child.trail) == sorted([*self.true, literal]) and satisfies(child.trail, skipped)

    def may_answer(self, answer: str) -> bool:
        """Whether `answer` is proved."""
        values = notation.read_answer(answer)
        if values is None:
            return self.conflict or any(-literal in self.implied for literal in self.implied)
        return satisfies(values, self.root.formula)
