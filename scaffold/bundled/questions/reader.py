"""`Reader`: all that a model is told about a question, and how its replies are taken."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import chain
from typing import ClassVar, Literal

from ... import FrameOverflow, ProtocolError, current_frame, gen
from ..replies import short_cap, turns
from .plans import Plan

PLANNING = """Plan how to answer a question from documents. Reply with the plan alone, in one of these forms.
search: one passage will answer it.
ask QUESTION, on a line for each simpler question. #1 stands for the first answer. A last line may be: \
last (the last answer is the result), earliest, latest, least, most, same, all (all say yes), sum or difference.
each QUESTION: ask it of each file. Then one of those last lines, or join.
summary: it is about the text as a whole.
list QUESTION, or count QUESTION: collect what the whole text names, or count that.
tally QUESTION: ask it of every line, and count the answers."""

_PLANS = {
    "How long is the warranty?": "search",
    "Where was the author of Blue Moon born?": "ask Who wrote Blue Moon?\nask Where was #1 born?\nlast",
    "Which is older, the Mill or Oak Hall?": (
        "ask When was [the Mill] built?\nask When was [Oak Hall] built?\nearliest"
    ),
    "What are the main findings?": "summary",
    "Which file has the lower rent?": "each What is the rent?\nleast",
    "How many suppliers does the report name?": "count Which suppliers are named?",
    "Are more of the reviews good or bad?": "tally Is this review good or bad?",
}

EXAMPLES = [*_PLANS.items()]
KIND = "Question: {}\n\nWill a search for a few passages of a long text answer it, or must all of the text be read?"

_Kind = Literal["search", "all"]
_PLAN = 24  # tokens
_NOTHING = re.compile(r"\W*(?:not found\b|none\W*$|$)", re.IGNORECASE)


class Reader:
    """How `document_qa` works with a chat model.

    A generator that is also a `Reader` is asked in its own way, as `bundled:qa` is.

    Attributes:
        prompts: For each kind of request, a template with `{text}` and `{question}`.
        longest: The most tokens in a request, however large the bound is.
        longest_reply: Where a reply is cut. None leaves it all the room there is.
        candidates: How many search hits `choose` is given, if that is more than a request shows.
        facts: Whether a request shows the answers to sub-questions, beside their passages.
        lines: How many lines one request labels.
    """

    prompts: ClassVar[Mapping[str, str]] = {
        "answer": "{text}\n\nAnswer from the text above, in as few words as will do. "
        "If it does not say, reply: not found\n\n{question}",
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
    lines = 25

    async def plan(self, question: str, files: Sequence[str], *, fits: bool) -> str:
        """The model's plan. `fits` says that one request can show all of the text."""
        if fits:
            return "search"
        frame = current_frame()
        asked = f"Files: {', '.join(files):.200}\n{question}" if len(files) > 1 else question
        chats = (turns(PLANNING, *chain(*EXAMPLES[:kept]), asked) for kept in range(len(EXAMPLES), -1, -1))
        # A plan repeats most of the question, twice at worst.
        room = (frame.bound or math.inf) - 2 * frame.count(question) - _PLAN
        if chat := next((chat for chat in chats if frame.measure(chat) <= room), None):
            with suppress(FrameOverflow):
                reply = await gen(chat, max_tokens=short_cap())
                if not reply.truncated and Plan.read(reply.answer):
                    return reply.answer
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
        return "" if _NOTHING.match(reply) else reply.strip()
