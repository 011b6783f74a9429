"""The generator behind `bundled:qa`. Its model card, in `weights/`, gives the models and how they were chosen."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import ClassVar

from scaffold import Document, Prompt, Reply, Request, ToolSchema, current_frame, gen
from scaffold.bundled import Reader
from scaffold.extend import mentions, search_terms, without_markers

from ...local import Local
from .reranker import Reranker

_RELEVANT = -4.0  # the reranker's least score for a passage that may hold the answer
_BEHIND = 4.0  # a passage that is further behind the best one only misleads
_NAMED = 3.0  # what a passage gains if the query has its whole heading
_LONGEST_PLAN = 160  # tokens


class Team(Reader):
    """A planner, a reranker and a reader. As a plain generator it is the reader."""

    name = "bundled:qa"
    provider = "transformers"
    price = (0.0, 0.0)
    vision = False

    prompts: ClassVar[Mapping[str, str]] = {
        "answer": "question: {question} context: {text}",
        "summary": "{text}\n\nSummarize this article.",
        "list": "question: {question} context: {text}",
        "tally": "{text}\n\n{question}",
        "same": "{text}\n\nAre these the same? yes or no",
    }
    longest = 505
    longest_reply = 80
    candidates = 12
    facts = False
    quotes = True
    lines = 1
    caveat = "bundled:qa is weak at summaries, lists and counts. Check this answer, or name a larger model"

    def __init__(self) -> None:
        self.planner = Local(Path(__file__).with_name("weights"), name="bundled:qa planner", quantize="int8")
        self.reranker = Reranker("cross-encoder/ms-marco-MiniLM-L6-v2", name="bundled:qa reranker")
        self.reader = Local("google/flan-t5-base", quantize="int8")

    @property
    def fingerprint(self) -> str:
        return self.reader.fingerprint

    @property
    def window(self) -> int | None:
        return self.reader.window

    def count_tokens(self, text: str) -> int:
        return self.reader.count_tokens(text)

    def count_prompt(self, prompt: Prompt, prefill: str = "", tools: tuple[ToolSchema, ...] = ()) -> int:
        return self.reader.count_prompt(prompt, prefill, tools)

    async def generate(self, request: Request, /) -> Reply:
        return await self.reader.generate(request)

    async def plan(self, question: str, files: Sequence[str], *, fits: bool) -> str:
        plan = await gen(" ".join(question.split()), using=self.planner, max_tokens=_LONGEST_PLAN)
        return "search" if plan.truncated else plan

    async def choose(self, query: str, passages: Iterable[str], *, keep: bool) -> list[int]:
        scores = [score for some in _batches(query, passages) for score in await self._scores(query, some)]
        least = -math.inf if keep else max(_RELEVANT, max(scores) - _BEHIND)
        return sorted((at for at, score in enumerate(scores) if score >= least), key=lambda at: -scores[at])

    async def _scores(self, query: str, passages: Sequence[str]) -> list[float]:
        reply = await gen(
            [{"role": "user", "content": text} for text in (query, *passages)], using=self.reranker
        )
        scored = zip(reply.split(), passages, strict=True)
        return [
            float(score) + _NAMED * mentions(query, passage.partition("\n")[0]) for score, passage in scored
        ]

    def take(self, reply: str, passages: Sequence[str]) -> str:
        text = without_markers("\n".join(passages))
        if reply.lower() in ("yes", "no"):
            return reply.lower()
        said, written = ({term[:4] for term in search_terms(each)} for each in (reply, text))
        # Without any word of the text it is the model's own guess. "Norway" passes for "Norwegian".
        return _spelt(reply, text) or (reply if said & written and reply != "unanswerable" else "")


def _batches(query: str, passages: Iterable[str]) -> Iterator[list[str]]:
    """As many passages at a time as fit the bound."""
    frame, batch = current_frame(), list[str]()
    room = (frame.bound or 1024) * 0.85 - frame.count(query)  # the reranker counts with another tokenizer
    for passage in passages:
        if batch and sum(map(frame.count, [*batch, passage])) > room:
            yield batch
            batch = []
        batch.append(Document(passage).head(int(room)).read())
    yield batch


def _spelt(answer: str, text: str) -> str:
    """The answer as the text spells it, or "". The reader's tokenizer drops letters such as "ł" and "č"."""
    letters = re.findall(r"[A-Za-z0-9]", answer)
    if not letters:
        return ""
    other = r"[^\W\dA-Za-z_]*"
    pattern = rf"(?<!\w){other}{'[^A-Za-z0-9]{0,4}'.join(letters)}{other}(?!\w)"
    found = re.search(rf"(?<!\w){re.escape(answer)}(?!\w)", text) or re.search(pattern, text)
    return " ".join(found[0].split()) if found else ""
