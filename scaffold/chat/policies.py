"""The ways to make a chat fit: drop or summarize its oldest turns, or cut its longest texts."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable, Sequence
from functools import partial

from ..document import Document
from ..runtime.calls.live import live_frame
from ..runtime.calls.strict import held
from ..runtime.errors import FrameOverflow, ProtocolError
from ..runtime.messages import Message, from_user, is_system
from ..runtime.protocol import ToolSchema
from ..runtime.reasoning import split_reasoning
from ..runtime.requests.gen import gen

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


def cut_longest(texts: Sequence[str], tokens: float) -> list[str]:
    """The texts, with the ends of the longest cut off so that all fit in `tokens` of the current frame."""
    count, kept = live_frame().count, list(texts)
    for done, index in enumerate(sorted(range(len(texts)), key=lambda index: len(texts[index]))):
        share = tokens / (len(texts) - done) - 2  # the blank line after each
        if count(texts[index]) > share:
            kept[index] = Document(texts[index]).head(int(share)).read() if share >= 1 else ""
        tokens -= count(kept[index]) + 2
    return [text for text in kept if text]


def drop_oldest(
    items: Sequence[Sequence[Message]], fits: Callable[[list[Message]], bool]
) -> tuple[list[int], bool]:
    """The places of the items that stay when old turns go until the rest `fits`, and whether it then does.

    An item is the messages that cannot be parted. Instructions, the user's first and last message and the latest
    turn always stay.
    """
    droppable = _droppable(items)

    def without(turns: int) -> list[int]:
        dropped = {place for turn in droppable[:turns] for place in turn}
        return [place for place in range(len(items)) if place not in dropped]

    def is_enough(turns: int) -> bool:
        return fits([message for place in without(turns) for message in items[place]])

    turns = 0 if is_enough(0) else bisect_left(range(len(droppable) + 1), True, key=is_enough)
    return without(turns), turns <= len(droppable)


def _droppable(items: Sequence[Sequence[Message]]) -> list[list[int]]:
    """The turns that may go, oldest first. A turn is a user's message, or all that the model wrote with its results."""
    turns: list[list[int]] = []
    roles = [[message["role"] for message in item] or ["assistant"] for item in items]
    for place, own in enumerate(roles):
        goes_on = place > 0 and roles[place - 1] == own == ["assistant"]
        if turns and (goes_on or "tool" in own):
            turns[-1].append(place)
        else:
            turns.append([place])
    asked = [turn for turn in turns if "user" in roles[turn[0]]]
    pinned = {turn[0] for turn in (*asked[:1], *asked[-1:], *turns[-1:])}
    return [turn for turn in turns if turn[0] not in pinned and not any(map(is_system, items[turn[0]][:1]))]


class Window:
    """The current frame's bound, lowered to what its provider turns out to take.

    Attributes:
        bound: In our own count of tokens. None until one is known.
    """

    def __init__(self) -> None:
        self.frame = live_frame()
        self.bound = self.frame.bound
        self._held = 0  # what strict mode counts beside a request

    def count_locals(self) -> None:
        if self.frame.run.limits.strict:
            self._held = held(self.frame)

    def free(self, messages: Sequence[Message], tools: Sequence[ToolSchema] = ()) -> int:
        """Tokens between such a request and the bound."""
        assert self.bound is not None
        return self.bound - self._held - self.frame.measure(messages, tools)

    def learn(
        self, error: FrameOverflow, messages: Sequence[Message], tools: Sequence[ToolSchema] = ()
    ) -> bool:
        """Lower the bound if a request that fitted by our count was refused, and say whether it was."""
        size = self._held + self.frame.measure(messages, tools)
        if error.partial is not None or (self.bound is not None and size >= self.bound):
            return False
        # The error's figures are in the provider's tokens, so only their ratio is of use.
        ratio = error.allowed / error.used if 0 < error.allowed < error.used else 0.75
        self.bound = int(size * min(ratio, 0.9))
        return True


class Summarizer:
    """Asks the current frame's model for summaries, unless `declined` says that no request can be spared."""

    def __init__(self, window: Window, declined: Callable[[], object]) -> None:
        self._window = window
        self._declined = declined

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
            if self._declined():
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
            if summary.head(wanted) and (attempt == _TRIES - 1 or self._declined()):
                return summary.head(wanted).read()  # a small model cannot keep to a length
        raise ProtocolError(
            f"No summary of 1 to {most} tokens came in {_TRIES} replies. Raise frame_tokens, or use a stronger model"
        )


def _request(prompt: str, task: str, notes: str, work: Document, words: int) -> list[Message]:
    return [from_user(prompt.format(task=task, notes=notes, work=work.read(), words=words))]
