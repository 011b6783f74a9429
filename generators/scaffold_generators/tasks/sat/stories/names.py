"""Numbering the names that the reader wrote. Code finds names that look alike; a model says if they are one."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from itertools import combinations, permutations
from typing import TypeAlias

Name: TypeAlias = tuple[str, ...]
"""The words of a statement, such as ("Tom", "use", "mushrooms")."""

Pair: TypeAlias = tuple[Name, Name]

SAME, DIFFERENT = " same", " different"
MOST_ADDED, MOST_SWAPPED = 5, 3  # words by which two names may differ and still look alike

_ENDINGS = ("s", "es", "ed", "ing")


def fold(name: Name) -> Name:
    """Names that differ only in case are one name."""
    return tuple(word.casefold() for word in name)


def is_form(word: str, plain: str) -> bool:
    """Whether `word` is `plain`, or is made from it by a regular ending. Both are folded."""
    stems = plain, plain + plain[-1], plain[:-1] if plain[-1] == "e" else f"{plain[:-1]}i"
    return word == plain or any(word == stem + ending for stem in stems for ending in _ENDINGS)


def respelled(names: Collection[Name]) -> dict[Name, Name]:
    """Each name without the s of any word that the names also have without it, as with "glows" and "glow"."""
    words = {word for name in names for word in name if word.islower()}
    plain = {
        word: base
        for word in words
        for base in (word[:-2], f"{word[:-3]}y", word[:-1])
        if word.endswith("s") and len(base) > 2 and base in words and is_form(word, base)
    }
    return {name: tuple(plain.get(word, word) for word in name) for name in names}


def question(pair: Pair) -> str:
    """The prompt to which the reader answers SAME or DIFFERENT."""
    return f"{' '.join(pair[0])} / {' '.join(pair[1])} ?"


def second_opinions(group: Sequence[Pair]) -> list[Pair]:
    """What else to ask before a group's names are joined: none, unless they have words in place of each other.

    Most such words mean different things, and a reader that takes them for the same seldom does so each time.
    """
    difference = _difference(*group[0])
    assert difference
    return [each for pair in group[:3] for each in (pair, (pair[1], pair[0]))][1:] if difference[0] else []


def look_alikes(conditions: Iterable[Sequence[Name]]) -> list[list[Pair]]:
    """Pairs of the conditions' names that may mean the same, the shorter first.

    They are grouped by the words in which they differ, so that one question settles a group. A difference
    that occurs within one condition is meant, and is left out.
    """
    spellings: dict[Name, Name] = {}
    meant = set()
    for names in conditions:
        names = [spellings.setdefault(fold(name), name) for name in names]
        meant |= {_difference(*_ordered(pair)) for pair in combinations(names, 2)}
    groups = defaultdict(list)
    for pair in map(_ordered, combinations(spellings.values(), 2)):
        if (difference := _difference(*pair)) and difference not in meant:
            groups[difference].append(pair)
    return list(groups.values())


def number(names: Iterable[Name], same: Collection[Pair]) -> dict[Name, int]:
    """A number from 1 for each folded name, shared by those that `same` links."""
    links = {(fold(short), fold(long)) for short, long in same}
    longer = defaultdict(list)
    for short, long in links:
        longer[short].append(long)
    groups = {name: {name} for name in map(fold, names)}
    for short, longs in longer.items():
        # "Ana sings" may be short for "Ana sings alto" or for "Ana sings solo", but it cannot make those one.
        fuller = [long for long in longs if len(long) > len(short)]
        if all((a, b) in links or (b, a) in links for a, b in permutations(fuller, 2)):
            joined = groups[short].union(*(groups[long] for long in longs))
            groups |= dict.fromkeys(joined, joined)
    numbers: dict[Name, int] = {}
    return {name: numbers.setdefault(min(group), len(numbers) + 1) for name, group in groups.items()}


def identifies(word: str) -> bool:
    """Whether a word is a proper name or a number, for which no other word can stand."""
    return word[0].isupper() or _counts(word)


def _ordered(pair: Pair) -> Pair:
    first, second = sorted(pair, key=lambda name: (len(name), fold(name)))
    return first, second


def _difference(short: Name, long: Name) -> Pair | None:
    """The words that only one of the two has, if they are few and tell no people or numbers apart."""
    added, rest = [], list(fold(short))
    for word in fold(long):
        if rest[:1] == [word]:
            del rest[0]
        else:
            added.append(word)
    if not rest:
        return ((), tuple(added)) if 0 < len(added) <= MOST_ADDED and not any(map(_counts, added)) else None
    size = len(short)
    for end in (0, -1):
        while short and short[end].casefold() == long[end].casefold():
            short, long = (short[1:], long[1:]) if end == 0 else (short[:-1], long[:-1])
    words = short + long
    if len(short) == size or len(words) > MOST_SWAPPED or any(map(identifies, words)):
        return None
    return short, long


def _counts(word: str) -> bool:
    return any(map(str.isdigit, word))
