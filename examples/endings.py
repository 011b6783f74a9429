"""English endings: plurals, and the "s" of a verb."""

from __future__ import annotations

import re

_IRREGULAR = {
    "people": "person",
    "children": "child",
    "mice": "mouse",
    "lice": "louse",
    "geese": "goose",
    "oxen": "ox",
    "teeth": "tooth",
    "feet": "foot",
    "leaves": "leaf",
    "thieves": "thief",
    "knives": "knife",
    "wives": "wife",
    "fungi": "fungus",
    "cacti": "cactus",
    "octopi": "octopus",
    "bacteria": "bacterium",
    "dwarves": "dwarf",
    **{word: word for word in ("sheep", "fish", "deer", "moose", "salmon", "trout", "species", "aircraft")},
}
_ENDINGS = (
    ("men$", "man"),
    ("fish$", "fish"),
    ("lves$", "lf"),
    ("(?<=..)ies$", "y"),
    ("(ss|x|zz|ch|sh|[^ao]us|to|ro)es$", r"\1"),
    ("(?<![sui])s$", ""),
)


def singular(word: str) -> str | None:
    """The singular of a word that can be a plural, or None."""
    if word in _IRREGULAR:
        return _IRREGULAR[word]
    if word in ("emus", "gnus", "gurus", "kiwis", "taxis"):
        return word[:-1]
    return next((re.sub(end, new, word) for end, new in _ENDINGS if re.search(end, word)), None)


def stem(phrase: str) -> str:
    """What tells a noun from others. A plural does not show how its singular ends: "flies" but "movies"."""
    return re.sub(r"^an? |(?<=[sxzho])e$", "", re.sub("ie$", "y", phrase))


def with_article(noun: str) -> str:
    return f"{'an' if noun[0] in 'aeiou' else 'a'} {noun}"


def third_person(verb: str) -> str:
    if verb == "have":
        return "has"
    if re.search("[^aeiou]y$", verb):
        return verb[:-1] + "ies"
    return verb + ("es" if verb.endswith(("ch", "sh", "ss", "x", "zz", "o")) else "s")


def base_form(phrase: str) -> str:
    verb, space, place = phrase.partition(" ")
    guesses = ("have", verb[:-3] + "y", verb[:-2], verb[:-1])
    return next((guess for guess in guesses if third_person(guess) == verb), verb) + space + place
