"""A model's plan for a question. `reader.PLANNING` teaches the notation."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

from .arithmetic import OPERATIONS

WHOLE = ("summary", "list", "count", "tally")
_ENDS = (*OPERATIONS, "same", "all", "join", "last")
_MOST_STEPS = 8
_LINE = re.compile(r"[\W\d]*(\w+)[*`:]*\s*(.*?)[`\s]*")
_EARLIER = re.compile(r"#(\d)\b")
_SUBJECT = re.compile(r"\[(.+)\]")


class Plan(NamedTuple):
    """`kind` is "search", "ask", "each" or one of `WHOLE`. `end` says how the steps' answers are put together."""

    kind: str = "search"
    steps: tuple[str, ...] = ()
    end: str = ""

    @classmethod
    def read(cls, reply: str) -> Plan | None:
        """None for a reply that is not a plan."""
        found = (_LINE.fullmatch(line) for line in reply.splitlines() if line.strip("` "))
        lines = [(line[1].lower(), line[2]) if line else ("", "") for line in found]
        end = lines.pop()[0] if len(lines) > 1 and lines[-1][0] in _ENDS else ""
        if len({kind for kind, _ in lines}) != 1:
            return None
        kind, steps = lines[0][0], tuple(step for _, step in lines)
        if kind in ("search", "summary"):
            return cls(kind) if len(steps) == 1 else None
        most = _MOST_STEPS if kind == "ask" else 1 if kind in ("each", *WHOLE) else 0
        return cls(kind, steps, end) if all(steps) and len(steps) <= most else None

    def suits(self, question: str, files: Sequence[str]) -> bool:
        """Whether there are files for "each", and an earlier step for each number that is not the question's own."""
        for place, step in enumerate(self.steps, 1):
            if any(int(each[1]) >= place and each[0] not in question for each in _EARLIER.finditer(step)):
                return False
        return self.kind != "each" or len(files) > 1

    @property
    def is_chain(self) -> bool:
        """Whether a step needs the answer to another."""
        return any(_EARLIER.search(step) for step in self.steps[1:])


def subject(step: str) -> str:
    """The thing in brackets, by which a comparison names its winner."""
    return found[1] if (found := _SUBJECT.search(step)) else ""


def asked(step: str, answers: Sequence[str] = ()) -> str | None:
    """A step as a question, with earlier answers filled in. None if one of them was not found."""
    known = {f"#{number}": answer.rstrip(".") for number, answer in enumerate(answers, 1)}
    if any(known.get(each[0]) == "" for each in _EARLIER.finditer(step)):
        return None
    return _EARLIER.sub(lambda each: known.get(each[0], each[0]), _SUBJECT.sub(r"\1", step))
