"""The check of the reader's reply to a sentence. It only rejects: it never mends a reply, or writes one."""

from __future__ import annotations

import re
from collections import Counter

from scaffold_generators.sat.stories import notation
from scaffold_generators.sat.stories.names import identifies
from scaffold_generators.sat.stories.notation import STORY, UNREADABLE, WORD

# Words that a name leaves out, though they may be written with a capital.
_DROPPED = set(WORD.findall("dr prof the either if then not or and nor unless both only true false will may"))
_LIGHT = _DROPPED | {
    *WORD.findall(
        "does were have been being cannot must would could should also currently successfully able"
    ),
    *WORD.findall("during with under within into that they their there same decide decides choose chooses"),
}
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
        # One word may be new: the plain form of a verb, or the "on" of which "off" is the denial.
        new = [word for word in name if word.casefold() not in given]
        if len(new) > 1 or len(new) == len(name) or any(map(identifies, new)):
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


def skips_words(sentence: str, reply: str) -> bool:
    """Whether a word of some weight has no trace in the reply. That is ground for doubt, but not for refusal."""
    used = {word[:3] for word in reply.casefold().split()}
    words = WORD.findall(sentence.casefold().replace("n't", ""))
    return any(len(word) > 3 and word not in _LIGHT and word[:3] not in used for word in words)
