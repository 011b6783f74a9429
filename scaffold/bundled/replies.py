"""Getting a reply that ends from a chat model, which may go round in circles or write past its room."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from typing import Any, cast

from .. import FrameOverflow, Message, Prompt, Text, current_frame, gen, split_reasoning
from ..chat import cut_longest
from ..runtime.calls.pausing import prompt_version
from ..runtime.messages import as_messages, text_of
from .guards import ANSWER_TOKENS, Guard

BRIEFLY = "Answer in one or two sentences."

_SHORT = 384  # tokens
_PHRASE = 6  # words
_NUMBERING = re.compile(r"^\W*(?:step )?\d+[.):]", re.IGNORECASE | re.MULTILINE)


class Unfinished(Exception):
    """A reply did not end within the frame's room, or never would have. `draft` is what is worth keeping of it."""

    def __init__(self, draft: str) -> None:
        super().__init__(draft)
        self.draft = without_loop(split_reasoning(draft)[0])


def turns(system: str, *texts: str) -> list[Message]:
    """A conversation in which the user and the assistant take turns."""
    said = [{"role": ("user", "assistant")[n % 2], "content": text} for n, text in enumerate(texts)]
    return [{"role": "system", "content": system}, *said]


def size(prompt: Prompt) -> int:
    """`Frame.measure`, except in a run that began with the first prompts. Its journal has requests cut by a guess."""
    frame = current_frame()
    if prompt_version() < 2:
        return 40 + sum(frame.count(text_of(message)) + 5 for message in as_messages(prompt))
    return frame.measure(prompt)


def room(prompt: Prompt) -> float:
    """How many more tokens this request can take, and still leave room for an answer."""
    bound = current_frame().bound
    return math.inf if bound is None else bound - size(prompt) - min(ANSWER_TOKENS, bound // 4)


def short_cap() -> int | None:
    """A cap that ends a small model's loop soon, and leaves a large one, with its large window, room to reason."""
    bound = current_frame().bound
    return bound and max(_SHORT, bound // 16)


async def whole_reply(prompt: Prompt, guard: Guard, **options: Any) -> Text:
    """A reply that ended by itself, or else `Unfinished`.

    A small model that has begun to repeat itself does so to the end of its window, which takes minutes. So the
    first try is short, and only a reply that is still saying new things is asked for again with all the room.
    """
    try:
        reply: Text = await gen(prompt, max_tokens=short_cap(), **options)
        if not reply.truncated:
            return reply
        if is_looping(reply) or guard.must_answer():
            raise Unfinished(reply)
        del reply  # in strict mode it would count against the next request
        return cast(Text, await gen(prompt, **options))
    except FrameOverflow as error:
        raise Unfinished(error.partial or "") from error


async def brief_answer(task: str, notes: Sequence[str] = (), **options: Any) -> str:
    """The answer to `task` from as much of `notes` as fits, in a request that offers no other way out.

    Raises:
        FrameOverflow: The task alone leaves no room, or even this reply does not end.
    """
    question = f"{task}\n\n{BRIEFLY}"
    prompt = "\n\n".join([*cut_longest(notes, room(question)), question])
    del notes, question  # in strict mode they would count twice
    most = short_cap()
    try:
        reply: Text = await gen(prompt, max_tokens=most, **options)
    except FrameOverflow as error:
        if not is_looping(error.partial or ""):
            raise
        return without_loop(error.partial or "")
    if reply.truncated and not is_looping(reply):
        raise FrameOverflow(
            "A brief answer did not end", allowed=most or 0, used=(most or 0) + 1, partial=reply
        )
    return without_loop(reply.answer) if reply.truncated else reply.answer.strip()


def phrases(text: str) -> list[int]:
    """A hash of each run of a few words. The numbers of a list's items are left out: a loop counts on."""
    words = _NUMBERING.sub("", text).lower().split()
    return [hash(tuple(words[at : at + _PHRASE])) for at in range(len(words) - _PHRASE + 1)]


def is_looping(text: str) -> bool:
    """Whether the last third of `text` says next to nothing that was not said before."""
    said = phrases(text)
    cut = len(said) * 2 // 3
    return len(said) > 3 * _PHRASE and len(set(said[cut:]) - set(said[:cut])) <= (len(said) - cut) // 5


def without_loop(text: str) -> str:
    """A text that is looping, up to the first sentence that it says again. Any other text as it is."""
    seen = set()
    if is_looping(text):
        for sentence in re.finditer(r"(?:\d+\. )?\S.*?(?:[.!?](?!\S)|$)", text, re.MULTILINE):
            words = tuple(_NUMBERING.sub("", sentence[0]).split())
            if words and words in seen:
                return text[: sentence.start()].strip()
            seen.add(words)
    return text.strip()
