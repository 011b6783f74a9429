"""Answering a question from documents of any length, in frames that each read a little."""

from __future__ import annotations

import math
import re
from collections.abc import Coroutine, Sequence
from typing import Any, Protocol

from .. import Document, FrameOverflow, GeneratorLike, current_frame, gather, gen, recursive, split_reasoning
from ..chat import cut_longest
from .guards import Guard
from .replies import Unfinished, brief_answer, room, turns, whole_reply
from .sentences import Match, names_in, search, terms_of

# Each example is a request and its reply. A small model follows examples, and ignores instructions.
RENAME = (
    "Shorten the question: replace the description by the name.",
    *("Ann Reed wrote Blue Moon.\nWhere does the author of Blue Moon live?", "Where does Ann Reed live?"),
    *(
        "The tallest tower is the Spire.\nIn which year was the tallest tower built?",
        "In which year was the Spire built?",
    ),
    *(
        "Tom Hay is the owner of the Mill.\nWhat car does the owner of the Mill drive?",
        "What car does Tom Hay drive?",
    ),
    *(
        "The mayor of Oakham is Lee Fox.\nIn which city was the mayor of Oakham married?",
        "In which city was Lee Fox married?",
    ),
)
RESTATE = (
    "Say what is being counted, as a statement.",
    *("How many times did Tom call the bank?", "Tom called the bank."),
    *("How many parcels were lost?", "A parcel was lost."),
    *("How often did the pump break down?", "The pump broke down."),
)
# These ask the same thing. But a small model that is unsure says yes to the first and no to the second, which is
# the better guess for a sentence with all of the statement's words, and for one with only some.
SAYS = 'Does the sentence "{sentence}" say that {statement}? Yes or no.'
MEANS = 'Does "{sentence}" mean that {statement}?'
UNSTATED = 'it counts for the question "{question}"'
PARTLY = "(A limit was near, so only a part of the text was read.)"

_FAN = 4  # parts of a text whose answers one request combines
_LEAST = 16  # tokens of text in a request
_ARTICLE = re.compile(r"^(?:The|An?|Someone)\b")
_COUNTING = re.compile(r"\bhow many (\w+)", re.IGNORECASE)
_NUMBER = (
    r"\b(?:\d[\d,.]*|one|two|three|four|five|six|seven|eight|nine|ten|eleven|twelve|hundred"
    r"|(?:twen|thir|four|for|fif|six|seven|eigh|nine)(?:teen|ty))"
)
_NOT_THERE = re.compile(
    r"(?:\bnot|n't|\bno) (?:\w+ )?(?:mention|say|state|specif|provide|contain|include|information)",
    re.IGNORECASE,
)


class DocumentQA(Protocol):
    """A scaffold from a question and documents to the answer."""

    def __call__(self, question: str, *documents: Document) -> Coroutine[Any, Any, str]: ...


def document_qa(*, using: GeneratorLike | None = None, passages: int = 4) -> DocumentQA:
    """A scaffold that answers a question from documents. It needs no tool calls, so small models can run it.

    Args:
        using: The generator. None is the run's.
        passages: How many of the best search hits one request shows. A small model is misled by many.
    """
    if passages < 1:
        raise ValueError(f"passages must be at least 1; got {passages}")

    @recursive(name="document_qa", model=using)
    async def answer(question: str, *documents: Document) -> str:
        with Guard(question, *documents) as guard:
            if _fit(documents, room(question)):
                return await _read(question, documents, guard)
            _check_room(question)
            best = (await search(documents, terms_of(question)))[:passages]
            if _asks_for_a_count(question, best) and (total := await count(question, documents, guard)):
                return total
            if link := await _link(question, documents, best):
                if simpler := await _renamed(question, best[0], link, documents, guard):
                    return await answer(simpler, *documents)
                best = [best[0], link, *best[1:]]
            if best:
                reply = await _read(question, [*dict.fromkeys(hit.passage for hit in best)], guard)
                if not _NOT_THERE.search(reply):
                    return reply
                if limit := guard.cannot_call():
                    guard.force(limit)
                    return f"{reply} {PARTLY}"
            reply, whole = await read_all(question, documents, guard)
            return reply if whole else f"{reply} {PARTLY}"

    async def count(question: str, documents: Sequence[Document], guard: Guard) -> str | None:
        """The model judges each likely sentence, and the adding up is done here. None if it is no count after all."""

        async def verdict(match: Match) -> bool | None:
            if limit := guard.cannot_call():
                guard.force(limit)
                return None
            with guard.calling():
                return await judge(statement, match.sentence, match.share == 1)

        statement = (await _rewrite(RESTATE, question, guard)).rstrip(".")
        terms = terms_of(statement)
        if len(terms & terms_of(question)) * 2 < len(terms_of(question)):  # it would count something else
            statement, terms = UNSTATED.format(question=question), terms_of(question)
        names = names_in(question) & terms
        likely = [hit for hit in await search(documents, terms) if hit.share > 0.5 and names <= hit.terms]
        verdicts = await gather(*(verdict(match) for match in likely), limit=16)
        total = verdicts.count(True)
        if None in verdicts:
            return f"At least {total}. {PARTLY}"
        # "How many people live here?" has one sentence that bears on it, and its answer is not 1.
        return f"{total}" if total > 1 or "how many times" in question.lower() else None

    @recursive(name="judge", model=using)
    async def judge(statement: str, sentence: Document, close: bool) -> bool:
        with Guard(statement, sentence):
            prompt = (SAYS if close else MEANS).format(
                sentence=" ".join(sentence.read().split()), statement=_ARTICLE.sub(_lower, statement)
            )
            reply = split_reasoning(await gen(prompt, stop=(",", ".")))[0]
            if word := re.match(r"\W*(yes|not?)\b", reply, re.IGNORECASE):
                return word[1].lower() == "yes"
            return await gen(prompt, output=bool)

    async def read_all(question: str, documents: Sequence[Document], guard: Guard) -> tuple[str, bool]:
        """The answer from the answers of the parts, and whether every part was read."""

        async def note(part: Sequence[Document]) -> tuple[Document, bool]:
            if limit := guard.cannot_call():
                guard.force(limit)
                return Document(""), False
            with guard.calling():
                reply, whole = await read_part(question, *part)
            return Document(reply), whole

        if _fit(documents, room(question)):
            return await _read(question, documents, guard), True
        notes = await gather(*map(note, _parts(documents, int(room(question)))))
        said, whole = [note for note, _ in notes if note], all(whole for _, whole in notes)
        useful = [note for note in said if not _NOT_THERE.search(note.read())]
        if said and not useful:
            return said[0].read(), whole
        return await _read(question, useful or [documents[0].head(int(room(question)))], guard), whole

    @recursive(name="read_part", model=using)
    async def read_part(question: str, *documents: Document) -> tuple[str, bool]:
        with Guard(question, *documents) as guard:
            return await read_all(question, documents, guard)

    return answer


async def _read(question: str, texts: Sequence[Document], guard: Guard) -> str:
    """The model's answer from as much of `texts` as fits. They come first, so that a cache can keep them."""
    try:
        reply = await whole_reply(
            reading(cut_longest([*map(Document.read, texts)], room(question)), question), guard
        )
    except Unfinished:
        guard.force("frame_tokens")
        return await brief_answer(question, [*map(Document.read, texts)])
    return split_reasoning(reply)[0].strip()


def reading(texts: Sequence[str], question: str) -> str:
    """The request to answer from `texts`."""
    return "\n".join([*(text.rstrip() for text in texts), "", question]).lstrip("\n")


async def _link(question: str, documents: Sequence[Document], best: Sequence[Match]) -> Match | None:
    """A sentence that joins something new in the best hit to a word of the question that this hit lacks."""
    if not best or best[0].share == 1:
        return None
    asked = terms_of(question)
    missing, leads = asked - best[0].terms, terms_of(best[0].sentence.read()) - asked
    found = await search(documents, missing | leads)
    return next((match for match in found if match.terms & missing and match.terms & leads), None)


async def _renamed(
    question: str, hit: Match, link: Match, documents: Sequence[Document], guard: Guard
) -> str | None:
    """The question with a name from `hit` in place of a description, if the model writes one that leads to `link`."""
    if guard.cannot_call():
        return None
    simpler = await _rewrite(RENAME, f"{hit.sentence.read()}\n{question}", guard)
    sound = link.terms <= terms_of(simpler) and not hit.terms <= terms_of(simpler)
    return simpler if sound and not guard.repeats(simpler, *documents) and not guard.cannot_call() else None


async def _rewrite(examples: Sequence[str], text: str, guard: Guard) -> str:
    """The first line of the model's reply; empty if there is no room or no request to spare for one."""
    try:
        reply = "" if guard.must_answer() else await whole_reply(turns(*examples, text), guard)
    except Unfinished:
        return ""
    return split_reasoning(reply)[0].strip().partition("\n")[0]


def _asks_for_a_count(question: str, best: Sequence[Match]) -> bool:
    """Whether it asks "how many", and no good hit states the number."""
    if not (asked := _COUNTING.search(question)):
        return False
    stated = re.compile(rf"{_NUMBER}\W+(?:\w+ )?{asked[1]}\b", re.IGNORECASE)
    return bool(best) and not any(stated.search(match.sentence.read()) for match in best)


def _lower(match: re.Match[str]) -> str:
    return match[0].lower()


def _check_room(question: str) -> None:
    bound = current_frame().bound
    if bound is not None and (lack := _LEAST - int(room(question))) > 0:
        raise FrameOverflow("The question leaves no room for the text", allowed=bound, used=bound + lack)


def _fit(documents: Sequence[Document], tokens: float) -> bool:
    if tokens == math.inf:
        return True
    for document in documents:
        # `head` spares us counting all the tokens of a huge text.
        if tokens < 2 or len(document.head(int(tokens) - 2)) < len(document):
            return False
        tokens -= current_frame().count(document.read()) + 2
    return True


def _parts(documents: Sequence[Document], tokens: int) -> list[Sequence[Document]]:
    """Up to `_FAN` consecutive parts, and no more than it takes for each to fit in `tokens`."""
    if len(documents) > 1:
        step = math.ceil(len(documents) / _FAN)
        return [documents[at : at + step] for at in range(0, len(documents), step)]
    (document,) = documents
    pages = len(document) // max(len(document.head(tokens)), 1) + 1
    parts = document.split(min(pages, _FAN))
    if len(parts) == 1:  # every cut moved back to the start of one long line
        parts = [document[: len(document) // 2], document[len(document) // 2 :]]
    return [[part] for part in parts]
