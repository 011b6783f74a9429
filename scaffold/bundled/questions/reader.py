"""`Reader`: all that a model is told about a question, and how its replies are taken."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import chain
from typing import ClassVar, Literal

from ... import FrameOverflow, ProtocolError, current_frame, gen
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
_JSON = re.compile(r'"answer":\s*("(?:[^"\\]|\\.)*"|\[.*?\]|[\w.+-]+)', re.DOTALL)
_WORDS = {"true": "yes", "false": "no", "null": ""}
_PLAN = 24  # tokens
# What was asked for, or a first sentence in which a model says the same in its own words.
_NOTHING = re.compile(
    r"\W*(?:not found\b|none\W*$|$)"
    r"|(?=[^.]*\b(?:text|document|passage))[^.]*\bnot (?:\w+ )?(?:found|mention|say|state|specif|provide|contain)",
    re.IGNORECASE,
)


class Reader:
    """How `document_qa` works with a chat model.

    A generator that is also a `Reader` is asked in its own way, as `bundled:qa` is.

    Attributes:
        prompts: For each kind of request, a template with `{text}` and `{question}`.
        longest: The most tokens in a request, however large the bound is.
        longest_reply: Where a reply is cut. None leaves it all the room there is.
        candidates: How many search hits `choose` is given, if that is more than a request shows.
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
        frame = current_frame()
        asked = f"Files: {', '.join(files):.200}\n{question}" if len(files) > 1 else question
        examples = [BETWEEN_FILES, *EXAMPLES] if len(files) > 1 else EXAMPLES
        chats = (turns(PLANNING, *chain(*examples[:kept]), asked) for kept in range(len(examples), -1, -1))
        # A plan repeats most of the question, twice at worst.
        room = (frame.bound or math.inf) - 2 * frame.count(question) - _PLAN
        if chat := next((chat for chat in chats if frame.measure(chat) <= room), None):
            with suppress(FrameOverflow):
                reply = await gen(chat, max_tokens=short_cap())
                if not reply.truncated and (plan := Plan.read(reply.answer)):
                    return "search" if plan.kind == "ask" and len(plan.steps) == 1 else reply.answer
            frame.note_rejected()
        # A model that cannot plan gets a simpler choice. If it makes none, reading everything is the safe way.
        with suppress(ProtocolError, FrameOverflow):
            if frame.left("requests") < 5 or await gen(KIND.format(question), output=_Kind) == "search":
                return "search"
        return "summary"

    async def choose(self, query: str, passages: Iterable[str], *, keep: bool) -> list[int] | None:
        """The places of the passages that are worth reading, best first; with `keep`, of all of them.

        None leaves them as the search ranked them.
        """
        return None

    def take(self, reply: str, passages: Sequence[str]) -> str:
        """The answer in a reply about `passages`, or "" if it says that they have none."""
        if found := _JSON.search(reply):
            with suppress(ValueError):
                value = json.loads(found[1])
                reply = value if isinstance(value, str) else _WORDS.get(found[1], found[1])
        return "" if _NOTHING.match(reply) else reply.strip()
