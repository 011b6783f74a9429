"""Model-written questions with their plans, from the wordings in `words.toml` and names from the data."""

from __future__ import annotations

import re
import tomllib
from collections.abc import Sequence
from pathlib import Path
from random import Random
from typing import NamedTuple

WORDS = tomllib.loads(Path(__file__).with_name("words.toml").read_text("utf-8"))

_CHOICE = re.compile(r"\(([^()]*/[^()]*)\)")
_NAME = re.compile(r"(?<= )(?:the )?[A-Z][\w'-]+(?: [A-Z][\w'-]+)*")


class Example(NamedTuple):
    question: str
    plan: tuple[str, ...] = ("search",)

    def replace(self, old: str, new: str) -> Example:
        return Example(self.question.replace(old, new), tuple(line.replace(old, new) for line in self.plan))


class Writer:
    """Draws examples. `names` fill the wordings, and `real` are people's questions about one fact each."""

    def __init__(self, rng: Random, names: Sequence[str], real: Sequence[str]) -> None:
        self.rng, self.names, self.real = rng, names, real

    def name(self) -> str:
        name = self.rng.choice(self.names)
        return name.title() if self.rng.random() < 0.15 else name

    def single(self) -> Example:
        """A question that one passage answers, such as a plan's own steps are."""
        if self.rng.random() < 0.5:
            wording = self.rng.choice(self.rng.choice([*WORDS["questions"].values()]))
        else:
            wording = self.rng.choice(self.rng.choice([*WORDS["descriptions"].values()])).split("|")[1]
        return Example(self._fill(wording, self.name()))

    def chain(self) -> Example:
        """A question about something that it describes and does not name."""
        kind = self.rng.choice(["person", "person", "place", "place", "place", "group", "group", "work"])
        description, first = self._describe(kind, nested=self.rng.random() < 0.25)
        outer = self._fill(self.rng.choice(WORDS["questions"][kind]), "#1")
        if self.rng.random() < 0.55 and (names := [*_NAME.finditer(real := self.rng.choice(self.real))]):
            name = self.rng.choice(names)
            outer = f"{real[: name.start()]}#1{real[name.end() :]}"
        question = outer.replace("#1", description)
        return Example(question[0].upper() + question[1:], (f"ask {first}", f"ask {outer}", "last"))

    def relative(self) -> Example:
        relative, (near, far) = self.rng.choice([*WORDS["relatives"].items()])
        name = self.name()
        question = self._fill(f"Who (is/was) (the {relative} of @/@'s {relative})?", name)
        return Example(
            question, (f"ask Who is the {near} of {name}?", f"ask Who is the {far} of #1?", "last")
        )

    def pair(self) -> Example:
        """A comparison or a sum over two things."""
        wording, step, end = self._listed(self.rng.choice(self.rng.choice([*WORDS["pairs"].values()]))).split(
            "|"
        )
        names = dict(zip("AB", (self.name(), self.name()), strict=True))
        question = re.sub(r"\b[AB]\b", lambda letter: names[letter[0]], self._choose(wording))
        steps = (f"ask {step.replace('@', f'[{name}]')}" for name in names.values())
        return Example(question, (*steps, *filter(None, [end])))

    def whole(self) -> Example:
        """A question about a whole text or several files, or one that only sounds like it."""
        wording = self.rng.choice(self.rng.choice([*WORDS["whole"].values(), WORDS["whole"]["search"]]))
        question, *plan = self._fill(self._listed(wording), "").split("|")
        return Example(question, tuple(plan))

    def _describe(self, kind: str, *, nested: bool) -> tuple[str, str]:
        keys = [key for key in WORDS["descriptions"] if key.split()[0] == kind]
        key, wording = self.rng.choice([(key, each) for key in keys for each in WORDS["descriptions"][key]])
        inner = self._describe(key.split()[1], nested=False)[0] if nested else self.name()
        description, question = self._fill(wording, inner).split("|", 1)
        return description, question

    def _listed(self, wording: str) -> str:
        """One word from each list, the same throughout the wording. A fact may be an amount, so it goes first."""
        for key in ("FACT", *WORDS["lists"]):
            wording = wording.replace(key, self._choose(WORDS["lists"][key]))
        return wording

    def _fill(self, wording: str, name: str) -> str:
        return self._choose(wording).replace("NAME", self.name()).replace("@", name)

    def _choose(self, wording: str) -> str:
        while match := _CHOICE.search(wording):
            wording = wording[: match.start()] + self.rng.choice(match[1].split("/")) + wording[match.end() :]
        return wording
