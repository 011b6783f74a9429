"""Simple statements made up from a list of words, and the forms that English gives them."""

from __future__ import annotations

import re
import tomllib
from dataclasses import dataclass, replace
from pathlib import Path
from random import Random
from typing import Any

from scaffold_training.tasks.reader.labels import name_of, third_person

WORDS: dict[str, Any] = tomllib.loads(Path(__file__).with_name("words.toml").read_text(encoding="utf-8"))
PREPOSITIONS = ("on", "in", "at", "to", "for")


def listed(key: str) -> list[str]:
    """The entries of one of the lists of words."""
    if key in ("people", "letters"):
        return list(WORDS[key].split())
    return [entry.strip() for entry in re.split(r"[,;\n]", WORDS[key]) if entry.strip()]


def past(verb: str) -> str:
    return str(WORDS["past"].get(verb) or re.sub(r"e$", "", re.sub(r"(?<=[^aeiou])y$", "i", verb)) + "ed")


@dataclass(frozen=True)
class Statement:
    """`subject` `verb` `rest`, or its denial. `others` could stand in the place of `rest`."""

    subject: str
    verb: str
    rest: str = ""
    sign: bool = True
    kind: str = "person"  # or "thing", "things", "we", "it", "letter"
    others: tuple[str, ...] = ()
    past: bool = False

    def __invert__(self) -> Statement:
        return replace(self, sign=not self.sign)

    @property
    def plural(self) -> bool:
        return self.kind in ("things", "we") and (self.subject != "I" or self.verb != "be")

    @property
    def reading(self) -> str:
        name = self.subject if self.kind == "letter" else " ".join(name_of(f"{self.subject} {self.plain}"))
        return name if self.sign else f"not {name}"

    @property
    def plain(self) -> str:
        """The predicate as it follows "must"."""
        return f"{self.verb} {self.rest}".strip()

    def auxiliary(self, plural: bool) -> str:
        if self.verb == "be":
            return (("is", "are"), ("was", "were"))[self.past][plural]
        return "did" if self.past else ("does", "do")[plural]

    def predicate(self, rng: Random, *, plural: bool = False, modal: bool = False) -> str:
        """All but the subject, as in "doesn't bring wine". With `modal` it may be "must not bring wine"."""
        plural = plural or self.plural
        if self.kind == "letter" and not self.sign and rng.random() < 0.6:
            return f"{self.auxiliary(plural)} false"
        if modal and not self.past and rng.random() < 0.4:
            return f"{rng.choice(self._modals(plural))} {self.plain}"
        if self.verb == "be" and not self.sign and self.rest in WORDS["opposites"] and rng.random() < 0.5:
            return f"{self.auxiliary(plural)} {WORDS['opposites'][self.rest]}"
        if self.verb != "be" and not self.sign and rng.random() < (0.5 if self.verb == "have" else 0.06):
            said = (~self).predicate(rng, plural=plural)
            return re.sub(r" (?:an?|the) ", " no ", said) if re.search(r" an? ", said) else f"never {said}"
        if self.verb == "be" or not self.sign:
            return f"{self.stub(rng, plural)} {self.rest if self.verb == 'be' else self.plain}"
        verb = past(self.verb) if self.past else self.verb if plural else third_person(self.verb)
        return f"{verb} {self.rest}".strip()

    def stub(self, rng: Random, plural: bool = False) -> str:
        """What is left of a predicate that is not said again: "does", "isn't"."""
        return self.auxiliary(plural or self.plural) + ("" if self.sign else rng.choice((" not", "n't")))

    def say(self, rng: Random, modal: bool = False) -> str:
        if self.kind == "letter" and rng.random() < 0.4:
            return self.subject if self.sign else f"not {self.subject}"
        return f"{self.subject} {self.predicate(rng, modal=modal)}"

    def _modals(self, plural: bool) -> tuple[str, ...]:
        if self.sign:
            return (
                "must",
                "will",
                "must",
                "will",
                "should",
                "must also",
                "will also",
                "have to" if plural else "has to",
            )
        refuses = ("refuses to",) if self.kind == "person" and not plural else ()
        return (
            "must not",
            "won't",
            "will not",
            "cannot",
            "can't",
            "won't",
            "may not",
            "will never",
            *refuses,
        )


class Cast:
    """Draws statements: everyday ones, and now and then one with the words of a real puzzle."""

    def __init__(self, rng: Random, borrowed: list[Statement]) -> None:
        self.rng, self.borrowed = rng, borrowed

    def statement(self) -> Statement:
        rng = self.rng
        if self.borrowed and rng.random() < 0.06:
            return rng.choice(self.borrowed)
        kind = rng.choices(("person", "thing", "things", "we", "it", "letter"), (56, 25, 5, 7, 3, 4))[0]
        return replace(self.deed(self.subject(kind), kind), past=kind != "letter" and rng.random() < 0.07)

    def subject(self, kind: str) -> str:
        rng = self.rng
        if kind in ("we", "it"):
            return rng.choice(("we", "we", "I", "you")) if kind == "we" else "it"
        if kind == "person" and self.borrowed and rng.random() < 0.15:
            return rng.choice(self.borrowed).subject
        lists = {"thing": "things", "things": "plurals", "letter": "letters"}
        return rng.choice(listed(lists.get(kind) or ("people" if rng.random() < 0.8 else "roles")))

    def deed(self, subject: str, kind: str) -> Statement:
        """Something that `subject` does or is."""
        rng = self.rng
        if kind == "letter":
            return Statement(subject, "be", "true", kind=kind)
        state = kind != "we" and rng.random() < (0.27 if kind == "person" else 0.7)
        lists = {"person": ("deeds", "states"), "we": ("deeds",), "it": ("weather", "skies")}
        entry = rng.choice(listed(lists.get(kind, ("thing_deeds", "thing_states"))[state]))
        if state and kind != "it" and rng.random() < 0.2:
            entry = rng.choice(
                [
                    word
                    for word in WORDS["opposites"]
                    if word in listed(lists.get(kind, ("", "thing_states"))[1])
                ]
            )
        head, _, tail = entry.partition(" ")
        rests = [f"{head} {rest}".strip() if state else rest for rest in tail.split("|")]
        rng.shuffle(rests)
        if rng.random() < 0.07 and not rests[0].endswith(("on", "in")):
            rests = [f"{rests[0]} {rng.choice(listed('adjuncts'))}".strip()]
        return Statement(subject, "be" if state else head, rests[0], kind=kind, others=tuple(rests[1:]))

    def peers(self, first: Statement, count: int) -> list[Statement]:
        """`first`, and the same said of others."""
        kind = {"we": "person", "it": "thing"}.get(first.kind, first.kind)
        subjects = [first.subject]
        while len(subjects) < count:
            if (subject := self.subject(kind)) not in subjects:
                subjects.append(subject)
        return [first, *(replace(first, subject=subject, kind=kind) for subject in subjects[1:])]
