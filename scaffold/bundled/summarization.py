"""Algorithm 3: summarization."""

from __future__ import annotations

from collections.abc import Callable, Coroutine
from typing import Any

from .. import (
    FrameOverflow,
    GeneratorLike,
    Prompt,
    ProtocolError,
    ScaffoldError,
    current_frame,
    gen,
    recursive,
    split_reasoning,
)
from ..chat import cut_longest
from .guards import Guard
from .replies import brief_answer, is_looping, phrases, room, size, without_loop
from .tags import first_block, next_tag

PROMPT = (
    "Summarize this work so far. Keep the task, and all that is needed to finish it.\n\n{text}\n\nSummary:"
)
RESUME = "{task}\n\nYour notes on the work so far:\n{notes}\n\nGo on from there, and finish."
SUMMARIZE = "{text}\n\nSummarize the results so far in a few short sentences. Keep every number and name."

_LEAST = 16  # tokens; a shorter stretch of work gets nowhere


def summarization(
    *,
    using: GeneratorLike | None = None,
    summarizer: GeneratorLike | None = None,
    stop: Callable[[str], bool] | None = None,
    max_length: int | None = None,
    max_summary: int | None = None,
    prompt: str = PROMPT,
    instructions: bool = False,
) -> Callable[[str], Coroutine[Any, Any, str]]:
    """A scaffold that extends a text until `stop(text)`, and summarizes it whenever it grows long.

    Args:
        using: The generator f, which continues the text. None is the run's.
        summarizer: The generator g. None is the same as f.
        stop: Says when the text is finished. None is when the generator has closed a return block.
        max_length: The paper's L, in tokens. None is two thirds of the room under the bound, which leaves a
            third for the summary.
        max_summary: A summary is cut at this many tokens. With None, one that does not fit is an error.
        prompt: The request to g, with `{text}` for the text.
        instructions: The form for chat models. The task stays as it is and only the work is summarized, the
            model is finished when it ends its turn, and the result is its last reply.
    """
    if "{text}" not in prompt:
        raise ValueError("prompt must hold {text}")

    def finished(x: str, given: int) -> bool:
        # A tag in the task or in a summary, the first `given` characters, is only text.
        return stop(x) if stop else next_tag(x, given, ("</return>",)) is not None

    @recursive(name="summarization", model=using)
    async def work(x: str) -> str:
        frame = current_frame()
        if max_length is not None:
            limit = max_length
        elif frame.bound is not None:
            limit = (frame.bound - frame.count(prompt.replace("{text}", ""))) * 2 // 3
        else:
            raise ScaffoldError(
                "summarization needs to know when: set Limits(frame_tokens=...) or max_length"
            )
        if instructions:
            wording = None if prompt == PROMPT else prompt
            return await work_in_stretches(x, limit, stop, summarizer, max_summary, wording)
        given = len(x)
        while not finished(x, given):
            full = (room := limit - frame.count(x)) < 1
            if not full:
                new = await gen(x, max_tokens=room)
                if not new and not new.truncated:
                    raise ProtocolError("The generator added nothing, and the text is not finished")
                x, full = x + new, new.truncated
            if full and not finished(x, given):
                x = str(await gen(prompt.replace("{text}", x), using=summarizer, max_tokens=max_summary))
                given = len(x)
                if not x.strip() or frame.count(x) >= limit:
                    raise ProtocolError(
                        f"The summary must have 1 to {limit - 1} tokens; it has {frame.count(x.strip())}"
                    )
        return x

    return work


class Said:
    """The phrases of the earlier stretches, to tell whether a new one is progress. It is a handle."""

    def __init__(self) -> None:
        self._phrases: set[int] = set()

    def add(self, text: str) -> bool:
        """Take in a stretch, and say whether a fifth of it is new."""
        known, said = len(self._phrases), phrases(text)
        self._phrases.update(said)
        return (len(self._phrases) - known) * 5 >= len(said) and bool(text.strip())


async def work_in_stretches(
    task: str,
    limit: int,
    stop: Callable[[str], bool] | None,
    summarizer: GeneratorLike | None,
    max_summary: int | None,
    wording: str | None,
) -> str:
    """Work on `task` in requests of `limit` tokens, each of which sees notes on those before."""
    with Guard(task) as guard:
        notes, work, said = "", "", Said()
        while True:
            request = RESUME.format(task=task, notes=notes) if notes else task
            stretch = limit - size(request)
            near = guard.must_answer() or ("frame_tokens" if stretch < _LEAST else None)
            if near is None:
                work, whole = await _at_most(request, stretch)
                if whole and (stop(work) if stop else work):
                    return _answer(work)
                near = guard.must_answer() or (
                    None if said.add(work) and not is_looping(work) else "frame_tokens"
                )
            if guard.force(near):
                answer = brief_answer(task, [notes, without_loop(work)])
                del notes, work, request  # in strict mode they would count twice
                return _answer(await answer)
            request = (wording or SUMMARIZE).replace(
                "{text}", "\n\n".join(cut_longest([notes, work], room(wording or SUMMARIZE)))
            )
            work = ""
            most = max_summary or max((limit - size(task)) // 3, 1)
            summary, whole = await _at_most(request, most, summarizer)
            # The end of a summary that was cut may be half a number.
            notes = without_loop(summary if whole else summary.rpartition(" ")[0]) or notes
            del summary


async def _at_most(prompt: Prompt, tokens: int, using: GeneratorLike | None = None) -> tuple[str, bool]:
    """A reply without its reasoning, and whether it ended by itself."""
    try:
        reply = await gen(prompt, using=using, max_tokens=tokens)
    except FrameOverflow as error:
        if error.partial is None:
            raise
        return split_reasoning(error.partial)[0].strip(), False
    return reply.answer.strip(), not reply.truncated


def _answer(reply: str) -> str:
    block = first_block(reply)
    return block.body.strip() if block is not None and block.kind == "return" else reply
