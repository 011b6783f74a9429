"""Algorithm 3: summarization."""

from __future__ import annotations

from collections.abc import Callable, Coroutine
from typing import Any

from .. import GeneratorLike, ProtocolError, ScaffoldError, current_frame, gen, recursive
from .chat_summarization import work_in_stretches
from .tags import next_tag

PROMPT = (
    "Summarize this work so far. Keep the task, and all that is needed to finish it.\n\n{text}\n\nSummary:"
)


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
