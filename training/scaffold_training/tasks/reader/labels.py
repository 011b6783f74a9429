"""Readings of SATBench's conditions, made from each puzzle's formula. They serve only as training labels."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from scaffold_generators.tasks.sat.stories.names import Name, fold
from scaffold_generators.tasks.sat.stories.notation import WORD, Literal

NEGATION = re.compile(r"\b(?:not|cannot|never|\w+n't)\b")
AUXILIARIES = set(
    WORD.findall("is are was were am do does did has have had will would can could must should shall")
)
FILLERS = AUXILIARIES | {
    *WORD.findall("the a an be been being either and but successfully also currently too Dr Prof that"),
    *WORD.findall("his her their its in at on for during with of to under within as by into"),
}
PRONOUNS = {"he", "she", "it", "they", "his", "her", "their", "its", "there", "so", "one", "same"}
_CONNECTIVES = {
    *WORD.findall("then unless both neither none only when whenever while otherwise exactly most least"),
    *WORD.findall("without together implies means requires needs"),
}
_PADDING = re.compile(r"'s\b|\b(?:(?:decid|choos|chos|opt)\w* to|able to)\b")
_VERB = re.compile(r"\b(?:does not|doesn't|did not|cannot) (?:successfully )?([a-z-]+)")
_IRREGULAR = {"found": "find", "won": "win", "made": "make", "took": "take", "met": "meet", "went": "go"}


class Labelled(NamedTuple):
    """A condition, its literals, and the number that the formula has for each."""

    text: str
    literals: list[Literal]
    variables: list[int]


def name_of(phrase: str) -> Name:
    """The words that a name keeps. A last "on" or "in" stays, as in "the light is on"."""
    words = WORD.findall(_PADDING.sub("", NEGATION.sub("", phrase)))
    if len(words) > 1 and words[0].lower() in ("the", "either", "his", "her", "their"):
        del words[0]
    return tuple(
        word
        for place, word in enumerate(words, 1)
        if (word not in FILLERS and word != "The") or (place == len(words) and word in ("on", "in"))
    )


def is_grammar(word: str) -> bool:
    """Whether a word is one that a name leaves out, or that changes how a sentence is read."""
    return word in FILLERS | PRONOUNS | _CONNECTIVES or bool(
        NEGATION.match(word) or _PADDING.match(f"{word} to")
    )


def phrases_of(condition: str) -> list[str]:
    """The parts of a list of alternatives."""
    return re.split(r",? or |, ", condition)


def third_person(verb: str) -> str:
    if verb == "have":
        return "has"
    return re.sub(r"(?<=[^aeiou])y$", "ie", verb) + ("es" if re.search(r"(?:[sxzo]|[cs]h)$", verb) else "s")


def base_forms(conditions: Iterable[str]) -> dict[str, str]:
    """The plain form of each inflected verb, for the verbs that the conditions deny somewhere."""
    verbs = sorted({verb for text in conditions for verb in _VERB.findall(text)})
    forms = {verb: verb for verb in verbs}
    for verb in verbs:
        forms |= dict.fromkeys(
            (third_person(verb), verb.removesuffix("e") + "ed", f"{verb}{verb[-1]}ed"), verb
        )
    return forms | _IRREGULAR


def label(
    conditions: Sequence[str], clauses: Sequence[Sequence[int]], verbs: Mapping[str, str]
) -> list[Labelled]:
    """The conditions whose parts line up with their clauses, and whose names are beyond doubt."""
    aligned = []
    seen = defaultdict[int, Counter[Name]](Counter)
    for text, clause in zip(conditions, clauses, strict=False):
        phrases = phrases_of(text := text.replace("’", "'").strip())
        signs = [not NEGATION.search(phrase) for phrase in phrases]
        if signs == [literal > 0 for literal in clause] and not re.search(r"\b(?:If|both|neither)\b", text):
            aligned.append((text, phrases, signs, list(map(abs, clause))))
            for phrase, literal in zip(phrases, clause, strict=True):
                if not leans(phrase):
                    seen[abs(literal)][_plain_name(phrase, verbs)] += 1
    labelled = []
    for text, phrases, signs, variables in aligned:
        names = [_plain_name(phrase, verbs) for phrase in phrases]
        words = set(fold(sum(names, ())))
        for place, variable in enumerate(variables):
            usual = max(seen[variable], key=lambda name: (seen[variable][name], len(name)), default=())
            partial = not names[place] or not usual or fold(names[place])[0] != fold(usual)[0]
            if partial or leans(phrases[place]) or re.search(r"\w either", text):
                names[place] = usual if words.issuperset(fold(usual)) else ()
        if all(names) and len(set(map(fold, names))) == len(set(variables)):
            labelled.append(Labelled(text, list(map(Literal, signs, names)), variables))
    return labelled


def leans(phrase: str) -> bool:
    """Whether a phrase takes words from an earlier one, as "she sings" and "Bob does" do."""
    words = WORD.findall(phrase)
    ends = {*words[:1], *words[-1:]}
    return bool(ends & (PRONOUNS | AUXILIARIES | {"not", "t"})) or bool(
        re.search(r"\b(?:same|does (?!not))", phrase)
    )


def _plain_name(phrase: str, verbs: Mapping[str, str]) -> Name:
    name = name_of(phrase)
    if NEGATION.search(phrase) or _PADDING.search(phrase.replace("'s", "")):
        return name
    words = WORD.findall(phrase.removeprefix("Either "))
    for word in words[1:]:
        if word in AUXILIARIES:
            break
        if word in verbs and word in name[1:] and (verbs[word] != word or word == name[1]):
            place = name.index(word, 1)
            return (*name[:place], verbs[word], *name[place + 1 :])
    return name
