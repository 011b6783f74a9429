"""Finding the first call or return block in newly generated text."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Literal, cast

from .. import Stop, split_reasoning

Kind = Literal["call", "return"]

_MARK = re.compile(
    r"""</?(?:call|return)> | <think(?:ing)?> | `{3,} | ^[ \t]*~{3,}
    # Inline code, which ends in its line. It is open at the text's end, or a stream would stop inside it.
    | (?<![\w`]) (?P<ticks>`{1,2}) (?![\s`]) (?= (?:(?!(?P=ticks))[^\n])*+ (?:(?P=ticks)|\Z) )""",
    re.MULTILINE | re.VERBOSE,
)


@dataclass(frozen=True)
class Block:
    """`thought + "<kind>" + body`, and then the closing tag if `closed`."""

    thought: str
    kind: Kind
    body: str
    closed: bool


def first_block(text: str) -> Block | None:
    """The first block that opens outside code and reasoning, or None. Other tags in its body are text."""
    opening = next_tag(text, answer_start(text), ("<call>", "<return>"))
    if opening is None:
        return None
    kind = cast(Kind, opening[0][1:-1])
    closing = next_tag(text, opening.end(), (f"</{kind}>",), in_block=True)
    body = text[opening.end() : closing.start() if closing else None]
    return Block(text[: opening.start()], kind, body, closing is not None)


def answer_start(reply: str) -> int:
    """Where the reasoning at the start of a reply ends."""
    return len(reply) - len(split_reasoning(reply)[0])


def next_tag(text: str, at: int, tags: tuple[str, ...], *, in_block: bool = False) -> re.Match[str] | None:
    """The next of `tags` that is not quoted. A quote that never ends runs to the end, except in a block."""
    endless, start = set(), at
    while mark := _MARK.search(text, at):
        at = mark.end()
        if mark[0] in tags:
            return mark
        if (closer := _closer(mark[0])) and closer not in endless:
            if (end := text.find(closer, at)) >= 0:
                at = end + len(closer)
            elif in_block or _is_mentioned(mark, start):
                endless.add(closer)
            else:
                break
    return None


def ends_quoted(text: str) -> bool:
    """Whether `text` ends inside code or a reasoning block."""
    return next_tag(text + "<call>", 0, ("<call>",)) is None


def _is_mentioned(mark: re.Match[str], start: int) -> bool:
    """Whether `mark` is a reasoning tag in the middle of a line."""
    line = max(mark.string.rfind("\n", start, mark.start()), start)
    return mark[0].startswith("<think") and bool(mark.string[line : mark.start()].strip())


def _closer(mark: str) -> str | None:
    if mark.startswith("<think"):
        return "</" + mark[1:]
    return None if mark.startswith("<") else mark.strip()


class _Closing(Stop):
    def locate(self, text: str) -> int:
        block = first_block(text)
        if block is None or not block.closed or self != f"</{block.kind}>":
            return -1
        return len(block.thought) + len(self) - 1 + len(block.body)


STOPS = (_Closing("</call>"), _Closing("</return>"))
"""The closing tags, as stops that count only where they end the first block."""
