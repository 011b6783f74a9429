"""The steps of one frame of the recursive model, put to a chat model as a conversation."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from .. import ProtocolError, split_reasoning
from .guards import Guard, plain
from .replies import Unfinished, brief_answer, size, turns, whole_reply
from .steps import read_block
from .tags import Block, first_block

CHAT_INSTRUCTIONS = (
    "You are a helpful AI assistant. Answer in plain words. Only when a task is too big for one reply, write "
    "<call>a smaller task</call>: a helper who sees nothing else will do it, and you will get the answer."
)
_REPEATED = "That question is the one being worked on. Do not pass it on: answer it yourself."
_ANSWERED = "That question has been answered above."
_SHORT = 400  # characters of a task that is cheap to say again
_EMPTY = "Your reply was empty."


class ChatSteps:
    """Asks for each step of a frame, and keeps its calls with their answers. It is a handle.

    A reply without a block is the frame's answer, since that is how a chat model gives one.
    """

    def __init__(
        self, system: str, root: str, task: str, guard: Guard, retries: int, tail_calls: bool
    ) -> None:
        self._system, self._guard, self._retries, self._tail_calls = system, guard, retries, tail_calls
        self._task = task
        self._background = [] if task == root else [f"The overall problem: {root}"]
        self._calls: list[tuple[Block, str]] = []

    def add(self, call: Block, answer: str) -> None:
        self._calls.append((call, answer))

    async def next(self, accept: Callable[[str, Block], bool]) -> Block:
        """The next step that the guards and `accept(prefix, block)` let pass.

        Raises:
            ProtocolError: There was none, with all the retries.
        """
        complaint, temperature, draft = "", None, ""
        limit: str | None = None
        for attempt in range(self._retries + 1):
            texts = self._texts(complaint)
            options = {"temperature": temperature, "attempt": attempt}
            limit = limit or self._guard.cannot_call() or self._guard.must_answer(size(self._system, *texts))
            block = None
            # The last try after a complaint does not say that a call is possible.
            if not limit and not (complaint and attempt == self._retries):
                ask = partial(whole_reply, turns(self._system, *texts), self._guard, **options)
                try:
                    block = _as_block(*await read_block(ask))
                except Unfinished as unfinished:
                    limit, draft = "frame_tokens", unfinished.draft
            del texts  # in strict mode they would count against the next request
            if block is not None and self._subtask(block):
                limit = self._guard.cannot_call()
            if block is None or limit:
                if limit:
                    self._guard.force(limit)
                answer = await brief_answer(self._task, [*self._background, *self._notes(), draft], **options)
                block = _as_block(answer, first_block(answer))
            if complaint := self._objection(block, limit):
                problem = f"was refused: {complaint}"
            elif accept("".join(f"{note}\n" for note in self._notes()), block):
                return block
            else:
                temperature, problem = 1.0, f"was rejected by the check: {block.body[:60]!r}"
        raise ProtocolError(f"No usable step with retries={self._retries}; the last {problem}")

    def _texts(self, complaint: str) -> list[str]:
        texts = ["\n\nFor now, answer only this: ".join([*self._background, self._task])]
        for call, answer in self._calls:
            texts += [f"{call.thought}<call>{call.body}</call>", f"The answer is: {answer}"]
        if self._calls:
            # Told only to go on, a small model asks what the next question is.
            again = self._task if len(self._task) <= _SHORT else "the one in my first message."
            texts[-1] += f"\n\nNow answer my question: {again}"
        if complaint:
            texts[-1] += f"\n\n({complaint})"
        return texts

    def _notes(self) -> list[str]:
        return [f"{call.body} The answer is: {answer}" for call, answer in self._calls]

    def _subtask(self, block: Block) -> str | None:
        if block.kind == "call":
            return block.body
        tail = self._tail_calls and block.body.startswith("<call>")
        return block.body.removeprefix("<call>") if tail else None

    def _objection(self, block: Block, limit: str | None) -> str:
        """Why the step cannot act, in words for the model; empty if it can."""
        if not block.body:
            return _EMPTY
        if (subtask := self._subtask(block)) is None:
            return ""
        if limit:
            return f"No call is possible, as the limit on {limit} is near."
        if self._guard.repeats(subtask) or f"<call>{plain(subtask)}</call>" in self._system:  # or its example
            return _REPEATED
        return _ANSWERED if any(plain(subtask) == plain(call.body) for call, _ in self._calls) else ""


def _as_block(reply: str, block: Block | None) -> Block:
    if block is None:
        return Block("", "return", split_reasoning(reply)[0].strip(), closed=True)
    return Block(split_reasoning(block.thought)[0], block.kind, block.body.strip(), block.closed)
