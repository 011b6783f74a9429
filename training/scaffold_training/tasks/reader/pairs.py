"""Made-up pairs of names that look alike, and whether they mean the same."""

from __future__ import annotations

import re
from dataclasses import replace

from scaffold_generators.tasks.sat.stories.names import Pair, look_alikes
from scaffold_training.tasks.reader.labels import third_person
from scaffold_training.tasks.reader.statements import WORDS, Cast, Statement, listed, past

SYNONYMS = [[word.strip() for word in group.split(",")] for group in re.split(r"[;\n]", WORDS["synonyms"])]


def pair(cast: Cast) -> tuple[Pair, bool]:
    """Two names about which the reader would be asked, and the answer."""
    while True:
        first, same = cast.statement(), cast.rng.random() < 0.5
        first, second = _reworded(cast, first) if same else (first, _changed(cast, first))
        names = [[tuple(each.reading.split())] for each in (first, second)]
        alike = any(
            {first.verb, second.verb} <= set(g) or {first.rest, second.rest} <= set(g) for g in SYNONYMS
        )
        if (groups := look_alikes(names)) and (
            same or first.plain == second.plain or not alike or first.verb == second.verb != "be"
        ):
            return groups[0][0], same


def _reworded(cast: Cast, first: Statement) -> tuple[Statement, Statement]:
    rng, verb = cast.rng, first.verb
    chance = rng.random()
    if chance < 0.35 and verb != "be":
        forms = (third_person(verb), past(verb), re.sub(r"(?<=[^e])e$", "", verb) + "ing")
        return first, replace(first, verb=rng.choice(forms))
    if chance < 0.65:
        one, other = rng.sample(rng.choice(SYNONYMS), 2)
        rest = first.rest if verb != "be" and "on" not in one + other else ""
        return replace(first, verb=one, rest=rest), replace(first, verb=other, rest=rest)
    if verb == "be" and first.kind != "person":
        return replace(first, rest=""), replace(
            first, rest=rng.choice(("on", "enabled", "installed", "used", "included", "chosen", "running"))
        )
    if first.rest in listed("narrowing"):
        return first, first
    if chance < 0.8 and first.kind == "we":
        return first, replace(first, subject="")
    return first, replace(first, rest="") if verb in _BARE else replace(first, verb="")


_BARE = (
    "come",
    "go",
    "attend",
    "join",
    "pass",
    "win",
    "sign",
    "play",
    "stay",
    "vote",
    "participate",
    "perform",
)


def _changed(cast: Cast, first: Statement) -> Statement:
    rng, chance = cast.rng, cast.rng.random()
    if chance < 0.25 and first.others:
        return replace(first, rest=rng.choice(first.others))
    if chance < 0.6:
        other = cast.deed(first.subject, first.kind)
        return (
            replace(first, verb=other.verb) if first.rest and "be" not in (first.verb, other.verb) else other
        )
    if chance < 0.75:
        return cast.peers(first, 2)[1]
    if chance < 0.87:
        return replace(first, rest=f"{first.rest} {rng.choice(listed('narrowing'))}")
    if chance < 0.95 and first.rest and first.verb != "be":
        *words, last = first.rest.split()
        return replace(first, rest=" ".join((*words, rng.choice(listed("modifiers")), last)))
    return replace(first, subject=f"{first.subject} {rng.choice(listed('relatives'))}")
