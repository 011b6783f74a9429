"""`Reading`: one frame's question and documents, and the requests that it makes about them."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Sequence
from typing import Self

from ... import Document, FrameOverflow, current_frame, gen
from ..guards import ANSWER_TOKENS, Guard
from ..replies import Unfinished, whole_reply
from .answers import Finding
from .excerpts import Excerpt
from .reader import Reader

Shown = Excerpt | Document
"""A text for a request. It is a handle, or strict mode would count it beside the request that holds it."""

CUT_SHORT = "[…]"

_LEAST = 16  # tokens of text in a request
_BETWEEN = "\n\n"


class Reading(Guard):
    """Write `with Reading(...) as reading:` around the frame's whole body.

    Attributes:
        scope: What the question is about: the documents, or some of their files.
        left_out: Whether a limit has kept a child frame from opening.
        named: Whether each passage is shown with its file's name, as it is where there are several.
    """

    def __init__(self, question: str, scope: Sequence[Excerpt], *, named: bool = False) -> None:
        super().__init__(question, *scope)
        self.question, self.scope = question, scope
        self.left_out = False
        generator = current_frame().generator
        self.reader = generator if isinstance(generator, Reader) else Reader()
        self.named = named or len(scope) > 1 or any(each.place for each in scope)

    def __enter__(self) -> Self:
        self.room("answer")
        return super().__enter__()

    def shown(self, text: Shown) -> str:
        return text.read() if isinstance(text, Document) else text.shown(named=self.named)

    def size(self, excerpt: Excerpt) -> int:
        return current_frame().count(self.shown(excerpt) + _BETWEEN) + 1  # tokens can merge at the joints

    def room(self, kind: str) -> int:
        """Tokens of text that a request of this kind can show, and still leave room for the reply."""
        frame, most = current_frame(), self.reader.longest
        if frame.bound is not None:
            most = min(most, frame.bound - min(ANSWER_TOKENS, frame.bound // 4))
        if (room := most - frame.measure(self._prompt(kind, ()))) < _LEAST:
            used = most + _LEAST - room
            raise FrameOverflow("The question leaves no room for the text", allowed=most, used=used)
        return room

    def fits(self) -> bool:
        """Whether one request can show all of the text."""
        room = self.room("answer")
        for each in self.scope:
            # `head` spares us counting all the tokens of a huge text.
            if len(each.part.head(room)) < len(each.part) or (room := room - self.size(each)) < 0:
                return False
        return True

    async def choose(self, query: str, hits: Sequence[Excerpt], *, keep: bool = False) -> list[Excerpt]:
        if not hits or not self.reader.candidates:
            return [*hits]
        # It takes a request for each few hits, and a sibling may be about to do the same.
        if self.must_answer() or current_frame().left("requests") < 2 * len(hits) + 4:
            self.force("requests")
            return [*hits]
        places = await self.reader.choose(query, (hit.shown(named=False) for hit in hits), keep=keep)
        return [hits[place] for place in places]

    async def reply(self, kind: str, texts: Sequence[Shown]) -> str:
        """What the model says of `texts`. A reply that did not end is marked."""
        try:
            if (most := self.reader.longest_reply) is None:
                return (await whole_reply(self._prompt(kind, texts), self)).answer.strip()
            reply = await gen(self._prompt(kind, texts), max_tokens=most)
            return f"{reply.answer} {CUT_SHORT * reply.truncated}".strip()
        except (Unfinished, FrameOverflow) as error:
            draft = error.draft if isinstance(error, Unfinished) else error.partial or ""
            overflow = error.__cause__ or error
            if (
                isinstance(overflow, FrameOverflow) and overflow.partial is None
            ):  # the request itself did not fit
                raise overflow from None
            self.force("frame_tokens")
            return f"{draft[: len(draft) * 3 // 4]} {CUT_SHORT}"

    async def answer(self, kind: str, texts: Sequence[Shown]) -> str:
        """The same, or "" if the model finds nothing in them."""
        return self.reader.take(await self.reply(kind, texts), [*map(self.shown, texts)])

    async def call(self, child: Callable[..., Awaitable[Finding]], *arguments: object) -> Finding | None:
        """A child frame's finding; None if a limit leaves no place for the child."""
        if limit := self.cannot_call():
            self.force(limit)
            self.left_out = True
            return None
        with self.calling():
            return await child(*arguments)

    def _prompt(self, kind: str, texts: Sequence[Shown]) -> str:
        return self.reader.prompts[kind].format(
            text=_BETWEEN.join(filter(None, map(self.shown, texts))), question=self.question
        )
