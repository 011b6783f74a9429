"""Summarizing a text of any length, one piece after another."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from ..document import Document
from ..runtime.errors import FrameOverflow, ProtocolError
from ..runtime.protocol import Message
from ..runtime.reasoning import split_reasoning
from ..runtime.requests.gen import gen
from .window import Window

OF_WORK = (
    "Task: {task}\n\nWork so far:\n{notes}\n{work}\n\n"
    "Summarize the work so far in at most {words} words. Keep each finding, figure and document name that "
    "the task needs, and say what is left to do."
)
OF_HISTORY = (
    "A chat so far:\n{notes}\n{work}\n\n"
    "Summarize the chat so far in at most {words} words. Keep the names, figures, wishes and decisions in it."
)

_TRIES = 3


class Summarizer:
    """Asks the current frame's model for summaries, while `must_answer` says that requests can be spared."""

    def __init__(self, window: Window, must_answer: Callable[[], object]) -> None:
        self._window = window
        self._must_answer = must_answer

    def piece(self, prompt: str, reserved: int, notes: str = "", task: str = "") -> int:
        """The tokens of text that one request can take, if `reserved` are kept free."""
        return self._window.free(_request(prompt, task, notes, Document(""), reserved)) - reserved

    async def summarize(
        self, prompt: str, notes: str, work: Document, wanted: int, most: int, task: str = ""
    ) -> str | None:
        """One summary of `notes` and `work`, of about `wanted` tokens and at most `most`; None if requests ran out.

        Raises:
            ProtocolError: The model gave only empty ones.
        """
        while work:
            if self._must_answer():
                return None
            self._window.count_locals()
            part = work.head(self.piece(prompt, wanted, notes, task)) or work
            request = partial(_request, prompt, task, notes, part)
            try:
                notes = await self._ask(request, wanted, most)
            except FrameOverflow as error:
                if not self._window.learn(error, request(wanted)):
                    raise
            else:
                work = work[len(part) :]
        return notes

    async def _ask(self, request: Callable[[int], list[Message]], wanted: int, most: int) -> str:
        count = self._window.frame.count
        words = wanted // max(
            count(" therefore"), 2
        )  # a word is under two tokens, unless tokens are characters
        for attempt in range(_TRIES):
            try:
                reply, whole = str(await gen(request(max(words >> attempt, 1)), attempt=attempt)), True
            except FrameOverflow as error:
                if error.partial is None:
                    raise
                reply, whole = error.partial, False
            summary = Document(split_reasoning(reply)[0].strip())
            del reply  # in strict mode it would count against the next try
            if summary and whole and count(summary.read()) <= most:
                return summary.read()
            if summary.head(wanted) and (attempt == _TRIES - 1 or self._must_answer()):
                return summary.head(wanted).read()  # a small model cannot keep to a length
        raise ProtocolError(f"No summary of 1 to {most} tokens came in {_TRIES} replies")


def _request(prompt: str, task: str, notes: str, work: Document, words: int) -> list[Message]:
    return [{"role": "user", "content": prompt.format(task=task, notes=notes, work=work.read(), words=words)}]
