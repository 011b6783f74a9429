"""One step of the recursive model: generating until there is a block to act on."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import partial

from .. import ProtocolError, Text, current_frame, gen
from .tags import STOPS, Block, Kind, ends_quoted, first_block

_REMINDER = (
    "\n\n[Your last reply had no block. End with <call>subtask</call> or <return>answer</return>, "
    "outside code fences.]\n"
)


@dataclass(frozen=True)
class Step:
    """What a `check` judges.

    Attributes:
        root: The task of the root frame.
        task: This frame's task.
        prefix: What the frame holds after its task: earlier thoughts and children's answers.
        thought: The new text before the block.
        kind: "call" or "return".
        body: The text between the tags.
    """

    root: str
    task: str
    prefix: str
    thought: str
    kind: Kind
    body: str

    @property
    def text(self) -> str:
        """All the new text, with its tags."""
        return f"{self.thought}<{self.kind}>{self.body}</{self.kind}>"


async def next_block(prompt: str, prefill: str, retries: int, accept: Callable[[Block], bool]) -> Block:
    """Ask until a reply has a block that `accept` takes, `retries` more times at most."""
    reminder, temperature = "", None
    for attempt in range(retries + 1):
        reply, block = await read_block(
            partial(gen, prompt + reminder, prefill=prefill, temperature=temperature, attempt=attempt)
        )
        # Most providers strip the stop string and do not say which it was, so an open block is a whole one.
        if block is None or not (block.closed or block.body.strip()):
            reminder, problem = _REMINDER, f"had no <call> or <return> block: {reply[-80:]!r}"
        elif accept(block):
            return block
        else:
            reminder, temperature = "", 1.0
            problem = (
                f"was rejected by the check: {block.thought[-60:] + f'<{block.kind}>' + block.body[:60]!r}"
            )
        del reply, block  # in strict mode they would count against the next request
    raise ProtocolError(
        f"No usable step in {retries + 1} {'replies' if retries else 'reply'}; the last {problem}"
    )


async def read_block(ask: Callable[..., Awaitable[Text]]) -> tuple[Text, Block | None]:
    """A reply of `ask(stop=...)`, and its first block."""
    for stops in (STOPS, ()):
        reply = await ask(stop=stops)
        block = first_block(reply + (reply.stop or ""))
        if not _stopped_early(reply, block):
            break
        if stops:
            current_frame().note_rejected()
    return reply, block


def _stopped_early(reply: Text, block: Block | None) -> bool:
    """Whether a provider may have stopped at a closing tag that was only text."""
    if block is None:
        return reply.stop is not None or (ends_quoted(reply) and ("<call>" in reply or "<return>" in reply))
    if block.closed:
        return False
    body = block.body.removeprefix("<call>")
    return reply.stop is not None or "<call>" in body or "<return>" in body or ends_quoted(body)
