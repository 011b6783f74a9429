"""Summarization for chat models, which answer a task and do not continue a text."""

from __future__ import annotations

from collections.abc import Callable

from .. import FrameOverflow, GeneratorLike, Prompt, gen, split_reasoning
from .guards import Guard
from .replies import brief_answer, fitted, is_looping, phrases, room, size, without_loop
from .tags import first_block

RESUME = "{task}\n\nYour notes on the work so far:\n{notes}\n\nGo on from there, and finish."
SUMMARIZE = "{text}\n\nSummarize the results so far in a few short sentences. Keep every number and name."

_LEAST = 16  # tokens; a shorter stretch of work gets nowhere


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
            if near is not None:
                guard.force(near)
                answer = brief_answer(task, [notes, without_loop(work)])
                del notes, work, request  # in strict mode they would count twice
                return _answer(await answer)
            request = (wording or SUMMARIZE).replace(
                "{text}", "\n\n".join(fitted([notes, work], room(wording or SUMMARIZE)))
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
