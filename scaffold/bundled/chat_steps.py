"""The steps of one frame of the recursive model, put to a chat model as a conversation."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from .. import Message, split_reasoning
from ..chat import Again, TurnLoop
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
_GIVING_UP = "No usable step with retries={retries}; the last {problem}"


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
        self._complaint = self._draft = ""
        self._temperature: float | None = None
        self._limit: str | None = None
        return await TurnLoop(self._retries, _GIVING_UP).run(self._ask, partial(self._read, accept))

    async def _ask(self, attempt: int) -> Block:
        guard, options = self._guard, {"temperature": self._temperature, "attempt": attempt}
        self._limit = self._limit or guard.cannot_call() or guard.must_answer(size(self._prompt()))
        # The last try after a complaint does not say that a call is possible.
        if not self._limit and not (self._complaint and attempt == self._retries):
            try:
                block = _as_block(*await read_block(partial(whole_reply, self._prompt(), guard, **options)))
            except Unfinished as unfinished:
                self._limit, self._draft = "frame_tokens", unfinished.draft
            else:
                self._limit = guard.cannot_call() if self._subtask(block) else None
                if not self._limit:
                    return block
        guard.force(self._limit)
        answer = await brief_answer(self._task, [*self._background, *self._notes(), self._draft], **options)
        return _as_block(answer, first_block(answer))

    async def _read(self, accept: Callable[[str, Block], bool], block: Block) -> Block | Again:
        self._complaint = self._objection(block, self._limit)
        if self._complaint:
            return Again(f"was refused: {self._complaint}")
        if accept("".join(f"{note}\n" for note in self._notes()), block):
            return block
        self._temperature = 1.0
        return Again(f"was rejected by the check: {block.body[:60]!r}")

    def _prompt(self) -> list[Message]:
        texts = [self._system, "\n\nFor now, answer only this: ".join([*self._background, self._task])]
        for call, answer in self._calls:
            texts += [f"{call.thought}<call>{call.body}</call>", f"The answer is: {answer}"]
        if self._calls:
            # Told only to go on, a small model asks what the next question is.
            again = self._task if len(self._task) <= _SHORT else "the one in my first message."
            texts[-1] += f"\n\nNow answer my question: {again}"
        if self._complaint:
            texts[-1] += f"\n\n({self._complaint})"
        return turns(*texts)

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
