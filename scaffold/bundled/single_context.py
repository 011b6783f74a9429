"""The paper's baselines, which keep the whole computation in one context."""

from __future__ import annotations

from collections.abc import Callable, Coroutine
from typing import Any

from .. import GeneratorLike, ProtocolError, Stop, gen, recursive
from .tags import answer_start, next_tag


class _End(Stop):
    def locate(self, text: str) -> int:
        opening = next_tag(text, answer_start(text), ("<return>",))
        closing = opening and next_tag(text, opening.end(), ("</return>",), in_block=True)
        return closing.start() if closing else -1


_END = _End("</return>")


def chain_of_thought(*, using: GeneratorLike | None = None) -> Callable[[str], Coroutine[Any, Any, str]]:
    """Algorithm 1: one transcript that only grows.

    The model works out each `<call>` in place and ends it with a `<return>`. The answer is the return that no
    call is waiting for, so a model that makes no calls just thinks and returns.
    """
    return _single_context("chain_of_thought", using, erase=False)


def pencil(*, using: GeneratorLike | None = None) -> Callable[[str], Coroutine[Any, Any, str]]:
    """PENCIL (Yang et al. 2025): as `chain_of_thought`, but a finished call is erased and leaves its answer."""
    return _single_context("pencil", using, erase=True)


def _single_context(
    name: str, using: GeneratorLike | None, erase: bool
) -> Callable[[str], Coroutine[Any, Any, str]]:
    @recursive(name=name, model=using)
    async def think(task: str) -> str:
        text = ""
        calls: list[int] = []  # where each open call starts
        while True:
            at = len(text)
            text += await gen(task, prefill=text, stop=_END)
            at += answer_start(text[at:])
            while (tag := next_tag(text, at, ("<call>", "<return>"))) and tag[0] == "<call>":
                calls.append(tag.start())
                at = tag.end()
            if tag is None:
                raise ProtocolError(f"The reply had no <return> block: {text[-80:]!r}")
            answer = text[tag.end() :]
            if not calls:
                return answer
            start = calls.pop()
            text = text[:start] + answer if erase else text + "</return>"

    return think
