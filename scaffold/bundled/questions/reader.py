"""`Reader`: all that a model is told about a question, and how its replies are taken."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import chain
from typing import ClassVar, Literal

from ... import FrameOverflow, Message, ProtocolError, current_frame, gen
from ...document.terms import search_terms
from ..replies import short_cap, turns
from .plans import Plan

PLANNING = """Split the question into simple questions, each about one fact. Write "ask" and one of them on each line. \
#1 is the first answer. End with last, earliest, latest, least, most, same, all, sum or difference.
If it asks how often or how common something is in the text, write "tally" and a question that labels one line.
If it is about the whole text in another way, write summary, list or count.
Reply with the plan alone."""

# A model that is offered "search" takes it for every question. So here a simple question is its own only step.
_PLANS = {
    "Where was the author of Blue Moon born?": "ask Who wrote Blue Moon?\nask Where was #1 born?\nlast",
    "When did Ann die?": "ask When did Ann die?",
    "Which is older, Kew or Bow?": "ask When was [Kew] built?\nask When was [Bow] built?\nearliest",
    "What are the main findings?": "summary",
    "How many suppliers are named?": "count Which suppliers are named?",
    "In this log, are wins as frequent as draws?": "tally Is it a win, a draw or something else?",
    "Who is Tom's boss's wife?": "ask Who is Tom's boss?\nask Who is the wife of #1?\nlast",
}

EXAMPLES = [*_PLANS.items()]
BETWEEN_FILES = "Files: a.txt, b.txt\nWhich has the lower rent?", "each What is the rent?\nleast"
KIND = "Question: {}\n\nWill a search for a few passages of a long text answer it, or must all of the text be read?"

_Kind = Literal["search", "all"]
_JSON = re.compile(r'"answer":\s*(?:("(?:[^"\\]|\\.)*")|([^}]*[^}\s]))', re.DOTALL)
_NAME = re.compile(r"(?<=\w )(?!I\b)[A-Z]\w+")  # a capital inside a sentence
_WORDS = {"true": "yes", "false": "no", "null": ""}
_PLAN = 24  # tokens
# What was asked for, or a first sentence in which a model says the same in its own words.
_NOTHING = re.compile(
    r"\W*(?:not found\b|(?:none|unknown|n/a|not (?:mentioned|stated|specified|provided))?\W*$)"
    r"|(?=[^.]*\b(?:text|document|passage))[^.]*(?:\bnot|n't|\bno) (?:\w+ )?"
    r"(?:found|mention|say|state|specif|provide|contain|information)",
    re.IGNORECASE,
)


class Reader:
    """How `document_qa` works with a chat model.

    A generator that is also a `Reader` is asked in its own way, as `bundled:qa` is.

    Attributes:
        prompts: For each kind of request, a template with `{text}` and `{question}`.
        longest: The most tokens in a request, however large the bound is.
        longest_reply: Where a reply is cut. None leaves it all the room there is.
        candidates: How many search hits `choose` is given. With 0 it is not asked.
        facts: Whether a request shows the answers to sub-questions, beside their passages.
        quotes: Whether a summary is made of the text's own sentences, for a model that cannot merge notes.
        lines: How many lines one request labels.
        caveat: A warning to log before a summary, a list or a count.
    """

    prompts: ClassVar[Mapping[str, str]] = {
        "answer": '{text}\n\nAnswer from the text above, as JSON: {{"answer": "in as few words as will do"}}. '
        'If the text does not say, reply {{"answer": "not found"}}.\n\n{question}',
        "summary": "{text}\n\nThe text above may be one part of several. "
        "From it alone, and in a few sentences: {question}",
        "list": "{text}\n\n{question}\nWrite one on each line, in the words of the text above, and nothing else. "
        "If there is none, reply: none",
        "tally": "{text}\n\nAnswer this about each numbered line above: {question}\n"
        "Write a line for each, as NUMBER: ANSWER. Answer in a word or two, or with - if it does not apply.",
        "same": "{text}\n\nDo these answers to the question mean the same? Reply yes or no.\n{question}",
    }
    longest = 8000
    longest_reply: int | None = None
    candidates = 0
    facts = True
    quotes = False
    lines = 25
    caveat = ""

    async def plan(self, question: str, files: Sequence[str], *, fits: bool) -> str:
        """The model's plan. `fits` says that one request can show all of the text."""
        if fits:
            return "search"
        with suppress(FrameOverflow):
            if planned := await _planned(question, files):
                return planned
        # A model that cannot plan gets a simpler choice. If it makes none, reading everything is the safe way.
        try:
            if current_frame().left("requests") < 5:
                return "search"
            return "search" if await gen(KIND.format(question), output=_Kind) == "search" else "summary"
        except ProtocolError:
            return "summary"
        except FrameOverflow:
            return "search"

    async def choose(self, query: str, passages: Iterable[str], *, keep: bool) -> list[int]:
        """The places of the passages that are worth reading, best first; with `keep`, of all of them."""
        return [place for place, _ in enumerate(passages)]

    def take(self, reply: str, passages: Sequence[str]) -> str:
        """The answer in a reply about `passages`, or "" if it finds none or has only names that they lack."""
        if (found := _JSON.search(reply)) and found[2]:
            reply = _WORDS.get(found[2], found[2])
        elif found:
            with suppress(ValueError):
                reply = json.loads(found[1], strict=False)
        names = {*search_terms(" ".join(_NAME.findall(reply)))}
        made_up = names and names.isdisjoint(search_terms(" ".join(passages)))
        return "" if made_up or _NOTHING.match(reply) else reply.strip()


async def _planned(question: str, files: Sequence[str]) -> str | None:
    if (chat := _planning(question, files)) is None:
        return None
    reply = await gen(chat, max_tokens=short_cap())
    if reply.truncated or (plan := Plan.read(reply.answer)) is None:
        current_frame().note_rejected()
        return None
    return "search" if plan.kind == "ask" and len(plan.steps) == 1 else reply.answer


def _planning(question: str, files: Sequence[str]) -> list[Message] | None:
    """The request for a plan, with as many examples as fit. None if it does not fit without them."""
    frame = current_frame()
    asked = f"Files: {', '.join(files):.200}\n{question}" if len(files) > 1 else question
    examples = [BETWEEN_FILES, *EXAMPLES] if len(files) > 1 else EXAMPLES
    chats = (turns(PLANNING, *chain(*examples[:kept]), asked) for kept in range(len(examples), -1, -1))
    room = (
        (frame.bound or math.inf) - 2 * frame.count(question) - _PLAN
    )  # a plan repeats the question, twice at worst
    return next((chat for chat in chats if frame.measure(chat) <= room), None)
