"""A chat that stays under its frame's bound, by summarizing its older turns."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain

from ..document import Document
from ..runtime.calls.live import live_frame
from ..runtime.calls.strict import held
from ..runtime.errors import FrameOverflow, ProtocolError
from ..runtime.protocol import Message, Text, as_text
from ..runtime.requests.gen import gen
from ..runtime.stops import REASONING
from .tool import Tool

Turn = list[Message]
"""A reply, and the messages that answer it. Providers refuse a call without its result, so turns stay whole."""

SUMMARIZE = (
    "Task: {task}\n\nWork so far:\n{notes}\n{work}\n\n"
    "Summarize the work so far in at most {words} words. Keep each finding, figure and document name that "
    "the task needs, and say what is left to do."
)

_SHARE = 5  # a reply, and a summary, can each count on this part of the room: one fifth
_LONGEST_REPLY = 16_000  # in a large window, a fifth would be more than they need
_LONGEST_SUMMARY = 4_000
_SUMMARY_TRIES = 3


class Transcript:
    """The messages of one frame: the instructions, the task with a summary of old turns, and the new turns.

    Attributes:
        footer: Text to follow the next summary, for what must not be lost with the old turns.
    """

    def __init__(self, instructions: str, task: str) -> None:
        self.frame = live_frame()
        self.instructions = instructions
        self.task = task
        self.footer = ""
        self.notes = ""
        self.turns: list[Turn] = []
        self._held = 0  # what strict mode counts beside a request

    async def ask(self, tools: Sequence[Tool], attempt: int) -> Text:
        """The next reply. The latest turn is summarized only if there is no other way to get one."""
        self._count_locals()
        if len(self.turns) > 1 and self._left(self.notes, self.turns, tools) < 0:
            await self._summarize(len(self.turns) - 1, tools)
        while True:
            try:
                schemas = (tool.schema for tool in tools)
                return await gen(self._messages(self.notes, self.turns), tools=schemas, attempt=attempt)
            except FrameOverflow:
                if not self.turns or self.frame.bound is None:
                    raise
            await self._summarize(max(len(self.turns) - 1, 1), tools)

    def room(self, turn: Turn, tools: Sequence[Tool]) -> float:
        """Tokens by which a new turn could grow, if the turns before it were summarized. Negative if too long."""
        left = self._left(self.notes, [*self.turns, turn], tools)
        if not self.turns or self.frame.bound is None:
            return left
        return max(left, self._left(" ", [turn], tools) - self._share(tools, _LONGEST_SUMMARY))

    def _messages(self, notes: str, turns: Sequence[Turn]) -> list[Message]:
        system = [{"role": "system", "content": self.instructions}] if self.instructions else []
        task = f"{self.task}\n\nYour work so far:\n{notes}" if notes else self.task
        return [*system, {"role": "user", "content": task}, *chain.from_iterable(turns)]

    def _free(self, notes: str, turns: Sequence[Turn], tools: Sequence[Tool]) -> int:
        """Tokens between such a request and the bound."""
        frame, messages = self.frame, self._messages(notes, turns)
        assert frame.bound is not None
        size = frame.models[0].count_prompt(messages, "", tuple(tool.schema for tool in tools))
        return frame.bound - self._held - size

    def _count_locals(self) -> None:
        if self.frame.run.limits.strict:
            self._held = held(self.frame)

    def _share(self, tools: Sequence[Tool], most: int) -> int:
        return min(self._free("", [], tools) // _SHARE, most)

    def _left(self, notes: str, turns: Sequence[Turn], tools: Sequence[Tool]) -> float:
        """Tokens to spare in such a request, once the reply has its share."""
        if self.frame.bound is None:
            return float("inf")
        return self._free(notes, turns, tools) - self._share(tools, _LONGEST_REPLY)

    async def _summarize(self, old: int, tools: Sequence[Tool]) -> None:
        """Put a summary in the place of the first `old` turns. If that fails, nothing has changed."""
        wanted = self._share(tools, _LONGEST_SUMMARY)
        spare = int(self._left(self.footer or " ", self.turns[old:], tools))
        most = max(wanted, spare)  # models count badly, so take a longer one if it fits
        # As plain text, since some providers refuse tool messages in a request without tools.
        work = Document(as_text(list(chain.from_iterable(self.turns[:old]))))
        notes = self.notes
        while work:
            self._count_locals()
            part = work.head(self._free(notes, [], ()) - self.frame.count(SUMMARIZE) - wanted) or work
            notes = await self._summary(notes, part, wanted, most)
            work = work[len(part) :]
        self.notes, self.turns = notes + self.footer, self.turns[old:]

    async def _summary(self, notes: str, work: Document, wanted: int, most: int) -> str:
        # A word is under two tokens, unless tokens are characters.
        words = wanted // max(self.frame.count(" therefore"), 2)
        for attempt in range(_SUMMARY_TRIES):
            fields = {"task": self.task, "notes": notes, "words": max(words >> attempt, 1)}
            try:
                reply = await gen(
                    [{"role": "user", "content": SUMMARIZE.format(work=work.read(), **fields)}],
                    attempt=attempt,
                )
            except FrameOverflow as error:
                if error.partial is None or attempt == _SUMMARY_TRIES - 1:
                    raise
                continue
            summary = REASONING.sub("", reply).strip()
            if summary and self.frame.count(summary) <= most:
                return summary
            del reply, summary  # in strict mode they would count against the next try
        raise ProtocolError(f"No summary of 1 to {most} tokens came in {_SUMMARY_TRIES} replies")
