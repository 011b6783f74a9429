"""The text that a SAT model reads and writes. Every word starts with a space, and is one token.

The root is the formula, with a label before each clause and before its end:

    cnf 1: x1 x2 2: -x1 -x2 3: end

A task is the label of the next clause to read, then the values set so far (the trail): `@2 x2=1 ;`.
A frame reads clauses from there, marking each literal true, false or open, up to the first clause that
is not yet true. That one decides the step:

    @2 -x1 ? -x2 F unit -x1<return><call> @3 x2=1 x1=0 ;</return>   one literal is open
    @1 x1 ? x2 ? try x2<call> @2 x2=1 ;</call>                      several are...
    unsat so -x2<return><call> @1 x2=0 ;</return>                   ...and the child found no way
    @2 -x1 F -x2 F conflict<return> unsat</return>                  none is
    @3<return> sat x2=1 x1=0</return>                               no clause is left
"""

from __future__ import annotations

import re
from collections.abc import Container, Iterable
from functools import lru_cache
from typing import NamedTuple

from scaffold_generators.tasks.sat.formula import Clause, Formula

MAX_VARIABLES = 96
MAX_CLAUSES = 96
"""The largest formula that `vocabulary()` has words for. The notation itself has no limit."""

END = " end"
SAT = " sat"
UNSAT = " unsat"

_NUMBER = r"[1-9][0-9]{0,8}"
_TRAIL = rf"(?: x{_NUMBER}=[01])*"
_ROOT = re.compile(rf" cnf(?: {_NUMBER}:(?: -?x{_NUMBER})*)* {_NUMBER}:{END}")
_TASK = re.compile(rf" @({_NUMBER})({_TRAIL}) ;")
_SAT = re.compile(rf"{SAT}({_TRAIL})")


class Root(NamedTuple):
    """A formula whose clauses are labelled `first`, `first + 1` and so on."""

    formula: Formula
    first: int = 1

    @property
    def end(self) -> int:
        """The label after the last clause."""
        return self.first + len(self.formula)

    def clause(self, label: int) -> Clause:
        """The clause with this label."""
        return self.formula[label - self.first]


class State(NamedTuple):
    """A frame's task: `trail` makes every clause before `label` true. Can it be made to do so for all?"""

    label: int
    trail: tuple[int, ...] = ()


def write_literal(literal: int) -> str:
    """A literal, as it stands in a clause."""
    return f" x{literal}" if literal > 0 else f" -x{-literal}"


def write_trail(trail: Iterable[int]) -> str:
    """The values that make these literals true."""
    return "".join([f" x{literal}=1" if literal > 0 else f" x{-literal}=0" for literal in trail])


def write_root(root: Root) -> str:
    """The root problem."""
    clauses = (
        f" {label}:" + "".join(map(write_literal, clause))
        for label, clause in enumerate(root.formula, root.first)
    )
    return f" cnf{''.join(clauses)} {root.end}:{END}"


def write_state(state: State) -> str:
    """A child's task."""
    return f" @{state.label}{write_trail(state.trail)} ;"


def write_reading(root: Root, label: int, true: Container[int]) -> str:
    """A clause with a mark after each literal, up to its first true one. The end is its label alone."""
    text = f" @{label}"
    for literal in root.clause(label) if label < root.end else ():
        text += write_literal(literal)
        if literal in true:
            return text + " T"
        text += " F" if -literal in true else " ?"
    return text


@lru_cache(maxsize=256)  # every frame of a run starts with the same root
def read_root(text: str) -> Root:
    """Undo `write_root`. Raises ValueError for any other text."""
    if not _ROOT.fullmatch(text):
        raise ValueError(f"not a formula in the SAT notation: {text[:60]!r}")
    _, *parts = re.split(r" (\d+):", text)
    labels = list(map(int, parts[::2]))
    if labels != list(range(labels[0], labels[0] + len(labels))):
        raise ValueError("the labels of a formula's clauses must count up by one")
    clauses = (tuple(map(int, part.replace("x", "").split())) for part in parts[1:-1:2])
    return Root(tuple(clauses), labels[0])


def read_state(root: Root, text: str) -> State:
    """Undo `write_state`; no text is the root's own task. Raises ValueError for any other text."""
    if not text:
        return State(root.first)
    match = _TASK.fullmatch(text)
    if not match or not root.first <= int(match[1]) <= root.end:
        raise ValueError(f"not a task in the SAT notation: {text[:60]!r}")
    return State(int(match[1]), _read_trail(match[2]))


def read_prompt(prompt: str) -> tuple[Root, State]:
    """Read a frame's prompt: the root, then its task. Raises ValueError for any other text."""
    formula, end, task = prompt.partition(END)
    root = read_root(formula + end)
    return root, read_state(root, task)


def read_answer(text: str) -> tuple[int, ...] | None:
    """The true literals of a `sat` answer, or None for `unsat`. Raises ValueError for any other text."""
    if text == UNSAT:
        return None
    if match := _SAT.fullmatch(text):
        return _read_trail(match[1])
    raise ValueError(f"neither sat nor unsat: {text[:60]!r}")


def _read_trail(text: str) -> tuple[int, ...]:
    return tuple([int(word[1:-2]) if word[-1] == "1" else -int(word[1:-2]) for word in text.split()])


def vocabulary() -> dict[str, tuple[str, ...]]:
    """Every word of the notation, with what it has in common with others."""
    plain = [" cnf", END, " T", " F", " ?", " ;", " unit", " try", " so", " conflict", SAT, UNSAT]
    words: dict[str, tuple[str, ...]] = dict.fromkeys(plain, ())
    words |= dict.fromkeys(["<call>", "</call>", "<return>", "</return>"], ())
    for label in range(1, MAX_CLAUSES + 2):
        words[f" {label}:"] = (f"label {label}", "in the formula")
        words[f" @{label}"] = (f"label {label}", "in a frame")
    for variable in range(1, MAX_VARIABLES + 1):
        for literal, polarity in (variable, "positive"), (-variable, "negative"):
            words[write_literal(literal)] = (f"variable {variable}", polarity, "literal")
            words[write_trail([literal])] = (f"variable {variable}", polarity, "value")
    return words
