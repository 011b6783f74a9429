"""The check of the reader's reply to a sentence."""

from __future__ import annotations

from scaffold_generators.sat.stories import notation
from scaffold_generators.sat.stories.names import fold, identifies
from scaffold_generators.sat.stories.notation import STORY, UNREADABLE, WORD


def fault(sentence: str, reply: str) -> str | None:
    """Why a reply cannot be a reading of the sentence. This only rejects: it never mends or reads."""
    if reply in (STORY, UNREADABLE):
        return "the reader found no rule about named statements in it"
    try:
        written = notation.names_in(notation.parse(reply))
    except ValueError as error:
        return f"the reader wrote {reply.strip()!r}, and {error}"
    words = WORD.findall(sentence)
    given, used = set(fold(tuple(words))), set(fold(sum(written, ())))
    for name in written:
        # One word may be new: the plain form of a verb, or the "on" of which "off" is the denial.
        new = [word for word in name if word.casefold() not in given]
        if len(new) > 1 or len(new) == len(name) or any(map(identifies, new)):
            return f"the reader wrote {' '.join(name)!r}, which is not in it"
    for word in words[1:]:
        if identifies(word) and word.casefold() not in used and not _may_be_dropped(word, reply):
            return f"the reader left out {word!r}"
    return None


def _may_be_dropped(word: str, reply: str) -> bool:
    syntax = "dr prof the either if then not or and nor unless both only otherwise true false"
    return word.casefold() in syntax.split() or (word.isdigit() and " : " in reply)
