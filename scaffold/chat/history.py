"""`History`: the earlier turns of a chat, of which the oldest are summarized once and not at every turn."""

from __future__ import annotations

import json
import threading
from collections import OrderedDict
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from hashlib import sha256
from itertools import accumulate, chain
from typing import Any
from weakref import WeakKeyDictionary

from ..document import Document
from ..runtime.calls.live import LiveFrame
from ..runtime.calls.pausing import recorded
from ..runtime.messages import Message, as_text, is_system, text_of
from ..runtime.reasoning import unsigned
from ..tools.calls import with_valid_calls

_INTERRUPTED = "Error: The call was interrupted, and may or may not have run."
_REMEMBERED = 4096  # summaries for each generator

# By the digest of the turns that a summary covers, so a chat can find only what it has itself said.
_summaries: WeakKeyDictionary[object, OrderedDict[bytes, str]] = WeakKeyDictionary()
_lock = threading.Lock()


class History:
    """Earlier messages as turns. A turn starts with a user's message, so a call stays with its result.

    Attributes:
        given: All the messages.
        instructions: The system messages at its start, which are never summarized.
        start: The first turn that the model sees word for word.
        summary: Of the turns before that one.

    Raises:
        TypeError: It is not a list of chat messages.
        ValueError: A tool's result has no call.
    """

    def __init__(self, messages: Iterable[Message], frame: LiveFrame) -> None:
        self.instructions: list[str] = []
        self.turns: list[list[Message]] = []
        self.start = 0
        self.summary = ""
        self._frame = frame
        self._keys: list[bytes] = []  # for each turn, of all the turns up to its end
        self._has_gap = False
        self.given = repaired(messages)
        for message in self.given:
            if is_system(message) and not self.turns:
                self.instructions.append(text_of(message))
            elif message["role"] == "user" or not self.turns:
                self.turns.append([unsigned(message)])
            else:
                self.turns[-1].append(unsigned(message))

    @property
    def recent(self) -> list[Message]:
        return list(chain.from_iterable(self.turns[self.start :]))

    def text(self, start: int = 0, stop: int | None = None) -> str:
        return as_text(list(chain.from_iterable(self.turns[start:stop])))

    async def recall(self) -> None:
        """Take up the latest summary that an earlier turn of this chat made in this process."""
        if self.turns and not self._keys:
            self._keys = list(accumulate(self.turns, _digest, initial=b"%r" % self._frame.bound))[1:]
            # Through the journal: a run that resumes elsewhere must see the same prompts, or its tools run again.
            # The name holds the turns, or another history under the same run id would get this one's summary.
            self.start, self.summary = await recorded(f"history {self._keys[-1].hex()}", self._latest)

    async def shorten(
        self, keep: int, piece: int, summarize: Callable[[str, Document], Awaitable[str | None]]
    ) -> None:
        """Summarize the oldest turns, one at least, so that `keep` tokens of them are left.

        Args:
            piece: The tokens that one request for a summary can take.
            summarize: From the summary so far and more turns to the next; None if no request can be spared.
        """
        cut = len(self.turns) - self._fitting(range(len(self.turns) - 1, self.start, -1), keep)
        requests = self._frame.left("requests") / 2  # the task needs some too
        while self.start < cut and not self._has_gap:
            stop = self.start + max(self._fitting(range(self.start, cut), piece), 1)
            requests -= 1
            summary = (
                await summarize(self.summary, Document(self.text(self.start, stop)))
                if requests >= 0
                else None
            )
            if summary is None:
                self._has_gap = True  # so no later summary covers what its key would say
            else:
                self.start, self.summary = stop, summary
                self._remember()
            del summary  # in strict mode it would count twice
        self.start = cut

    def _fitting(self, turns: Sequence[int], tokens: int) -> int:
        """How many of these turns, from the first, fit in `tokens`."""
        sizes = accumulate(self._frame.count(self.text(turn, turn + 1) + "\n") for turn in turns)
        return next((number for number, size in enumerate(sizes) if size > tokens), len(turns))

    def _latest(self) -> list[Any]:
        with _lock:
            known = self._known()
            for stop in range(len(self._keys), 0, -1):
                if (key := self._keys[stop - 1]) in known:
                    known.move_to_end(key)
                    return [stop, known[key]]
        return [0, ""]

    def _remember(self) -> None:
        with _lock:
            known = self._known()
            known[self._keys[self.start - 1]] = self.summary
            if len(known) > _REMEMBERED:
                known.popitem(last=False)

    def _known(self) -> OrderedDict[bytes, str]:
        model = self._frame.models[0]
        try:
            return _summaries.setdefault(model.generator, OrderedDict())
        except TypeError:  # it cannot be a weak key, so its summaries last as long as the runtime
            return _summaries.setdefault(model, OrderedDict())


def _digest(before: bytes, turn: list[Message]) -> bytes:
    return sha256(before + json.dumps(turn, sort_keys=True, default=str).encode()).digest()


def repaired(history: Iterable[Message]) -> list[Message]:
    """The messages, with a result for each call that was interrupted. Providers refuse a call without one."""
    if isinstance(history, str | Mapping) or not isinstance(history, Iterable):
        raise TypeError(f"history is a list of chat messages; got {history!r:.80}")
    messages: list[Message] = []
    unanswered: list[object] = []

    def close_calls(next_role: str) -> None:
        if unanswered:  # a stream that was stopped may have left half the arguments
            at = max(index for index, each in enumerate(messages) if each["role"] != "tool")
            messages[at] = with_valid_calls(messages[at])
        messages.extend({"role": "tool", "tool_call_id": id, "content": _INTERRUPTED} for id in unanswered)
        if unanswered and next_role != "assistant":  # Mistral refuses a user's message just after a tool's
            messages.append({"role": "assistant", "content": "(interrupted)"})

    for index, message in enumerate(history):
        if not isinstance(message, Mapping) or not isinstance(message.get("role"), str):
            raise TypeError(f"history[{index}] is not a dict with a role and a content: {message!r:.80}")
        if message["role"] != "tool":
            close_calls(message["role"])
            unanswered = [call.get("id") for call in message.get("tool_calls") or ()]
        elif message.get("tool_call_id") in unanswered:
            unanswered.remove(message.get("tool_call_id"))
        else:
            raise ValueError(f"history[{index}] is the result of a tool call that is not before it")
        messages.append(message)
    close_calls("user")
    return messages
