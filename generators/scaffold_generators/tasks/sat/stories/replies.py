"""The checks of the reader's reply to a sentence. They reject a reply, or say from where to write it again."""

from __future__ import annotations

import re
from collections import Counter
from itertools import pairwise

from scaffold_generators.tasks.sat.stories import notation
from scaffold_generators.tasks.sat.stories.names import identifies, is_form
from scaffold_generators.tasks.sat.stories.notation import KEYWORDS, STORY, UNREADABLE, WORD

# Words that a name leaves out, though they may be written with a capital.
_DROPPED = set(WORD.findall("dr prof the either if then not or and nor unless both only true false will may"))
_LIGHT = _DROPPED | {
    *WORD.findall(
        "does were have been being cannot must would could should also currently successfully able"
    ),
    *WORD.findall("during with under within into that they their there same decide decides choose chooses"),
    *WORD.findall("a an is are was do did has had be can in on at of to by as for he she it his her its"),
}
_BETWEEN = re.compile(r",? or |, ")
_CONNECTIVE = re.compile(r"\b(?:if|unless|or|nor|whenever)\b", re.IGNORECASE)
_NEGATION = re.compile(r"\bnot\b|n't\b|\bcannot\b", re.IGNORECASE)
_MAY_CANCEL = re.compile(r"\b(?:that|both|neither|at all|if not|at least|impossible)\b", re.IGNORECASE)


def fault(sentence: str, reply: str) -> str | None:
    """Why a reply cannot be a reading of the sentence, or None if it may be one."""
    if reply in (STORY, UNREADABLE):
        return "the reader found no rule about named statements in it"
    try:
        names = notation.names_in(notation.parse(reply))
    except ValueError as error:
        return f"the reader wrote {reply.strip()!r}, and {error}"
    words = WORD.findall(sentence)
    given, used = Counter(map(str.casefold, words)), Counter(reply.casefold().split())
    for name in names:
        # One word may be strange: the plain form of an irregular verb, or the "on" of which "off" is the denial.
        new = [word for word in name if word.casefold() not in given]
        strange = [word for word in new if not any(is_form(each, word.casefold()) for each in given)]
        if len(strange) > 1 or len(new) == len(name) or any(map(identifies, new)):
            return f"the reader wrote {' '.join(name)!r}, which is not in it"
    for word in words[1:]:
        folded = word.casefold()
        counted = word.isdigit() and " : " in reply  # as in "at most 2 of"
        kept = folded in used and len(word) > 4 and not word.endswith("s")  # a verb may lose its s
        articles = words.count("a") + (words[0] == "A") if folded == "a" else 0
        needed = (kept or (identifies(word) and not counted)) and folded not in _DROPPED
        if needed and used[folded] < given[folded] - articles:
            return f"the reader left out {word!r}"
    if _CONNECTIVE.search(sentence) and not used.keys() & {"if", "then", "or", "and", "=", ":"}:
        return "the reader found only one statement in it"
    if used["not"] < len(_NEGATION.findall(sentence)) and not _MAY_CANCEL.search(sentence):
        return "the reader left out a 'not'"
    return None


def doubts(sentence: str, reply: str) -> int:
    """How many words, signs and alternatives of a list its reading has lost, added or moved.

    They are ground for a second reading, but not for refusal.
    """
    parts, literals = _BETWEEN.split(sentence), reply.split(" or ")
    if len(parts) != len(literals):
        return _lost_words(sentence, reply) + abs(len(parts) + sentence.count(" both ") - len(literals))
    return sum(map(_doubts_of_one, parts, literals))


def miscopies(sentence: str, reply: str) -> bool:
    """Whether a reply has a word of its own in place of the sentence's, as "cover" for "uncover"."""
    given = WORD.findall(sentence.casefold())
    used = (word for word in reply.casefold().split() if len(word) > 4)  # most irregular verbs are shorter
    return any(not any(is_form(each, word) for each in given) for word in used)


def restart(sentence: str, reply: str) -> str | None:
    """The reply up to a verb that it miscopied, and then the sentence's own; None if there is no such verb.

    The reader drops a verb's s, and for a rare verb it may write another: "Lotte pop" for "Lotte mops".
    Sampling seldom mends that. A word without an s is left alone, since it may be an irregular form or an opposite.
    """
    given, used = WORD.findall(sentence), reply.split()
    for place, (before, word) in enumerate(pairwise(used), 1):
        known = word in KEYWORDS or any(is_form(each.casefold(), word.casefold()) for each in given)
        if word.isalpha() and not known:
            verbs = {b for a, b in pairwise(given) if a == before and b.endswith("s") and b not in _LIGHT}
            if len(lost := [verb for verb in verbs if _is_lost(verb, given, used)]) == 1:
                return f" {' '.join(used[:place])} {lost[0]}"
    return None


def _is_lost(verb: str, given: list[str], used: list[str]) -> bool:
    """Whether a reply has a verb less often than its sentence has."""
    copies = [word for word in used if is_form(verb, word)]
    return len(copies) < sum(word == verb or word in copies for word in given)


def _doubts_of_one(part: str, literal: str) -> int:
    used = literal.split()
    stutters = sum(word == following for word, following in pairwise(used))
    return _lost_words(part, literal) + stutters + (bool(_NEGATION.search(part)) != ("not" in used))


def _lost_words(text: str, reading: str) -> int:
    used = reading.casefold().split()
    words = WORD.findall(re.sub(r"\w+n't|'s\b", "", text.casefold()))
    return sum(word not in _LIGHT and not any(is_form(word, each) for each in used) for word in words)
