"""`Reader`: all that a model is told about a question, and how its replies are taken."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import ClassVar

from ... import Message, Prompt, current_frame, gen

PLANNING = """Plan how to answer a question from documents. Reply with the plan alone, in one of these forms.
search: one passage will answer it.
ask QUESTION, on a line for each simpler question. #1 stands for the first answer. A last line may be: \
last (the last answer is the result), earliest, latest, least, most, same, sum or difference.
each QUESTION: ask it of each file. Then one of those last lines, or join.
summary: it is about the text as a whole.
list QUESTION, or count QUESTION: collect what the whole text names, or count that.
tally QUESTION: ask it of every line, and count the answers."""

EXAMPLES = {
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

_NOTHING = re.compile(r"\W*(?:not found\b|none\W*$|$)", re.IGNORECASE)


class Reader:
    """How `document_qa` works with a chat model.

    A generator that is also a `Reader` is asked in its own way, as `bundled:qa` is.

    Attributes:
        prompts: For each kind of request, a template with `{text}` and `{question}`.
        longest: The most tokens of text in a request, however large the bound is.
        candidates: How many search hits `choose` is given, if that is more than a request shows.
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
    candidates = 0
    lines = 25

    async def plan(self, question: str, names: Sequence[str], *, fits: bool) -> str | None:
        """The model's plan, or None to ask for none.

        `names` are those of the files, and `fits` says that one request can show all of them.
        """
        if fits:
            return None
        files = f"Files: {', '.join(names):.200}\n" if len(names) > 1 else ""
        frame, examples = current_frame(), [*EXAMPLES.items()]
        while True:
            chat: list[Message] = [{"role": "system", "content": PLANNING}]
            for asked, planned in examples:
                chat += [{"role": "user", "content": asked}, {"role": "assistant", "content": planned}]
            chat.append({"role": "user", "content": files + question})
            if frame.bound is None or frame.measure(chat) + 3 * frame.count(question) < frame.bound:
                return await self.reply(chat)
            if not examples:
                return ""
            examples.pop()

    async def reply(self, prompt: Prompt) -> str:
        """A reply that ended by itself; or else nothing."""
        bound = current_frame().bound
        reply = await gen(prompt, max_tokens=bound and bound - current_frame().measure(prompt) - 1)
        return "" if reply.truncated else reply.answer

    async def choose(self, query: str, passages: Sequence[str]) -> list[int]:
        """The places in `passages` of those that are worth reading, best first. They come in the search's order."""
        return [*range(len(passages))]

    def take(self, reply: str, passages: Sequence[str]) -> str:
        """The answer in a reply about `passages`, or "" if it says that they have none."""
        return "" if _NOTHING.match(reply) else reply.strip()
