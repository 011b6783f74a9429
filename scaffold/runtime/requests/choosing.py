"""`choose`: a model's belief in each of a few answers."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any, Literal

from ..calls.live import live_frame
from ..errors import GeneratorError
from ..models import at_depth
from ..options import checked_prompt
from ..protocol import Prompt, Request
from ..routing import GeneratorLike
from .gen import first_to_answer, gen


async def choose(
    prompt: Prompt, options: Iterable[str], *, using: GeneratorLike | None = None
) -> dict[str, float]:
    """The probability of each option as the reply to `prompt`. They add up to 1.

    A local model scores all the options in one request, and is not shown them. Any other is asked for one of them,
    as by `gen(output=)`, and that one gets 1.

    Args:
        using: As for `gen`.

    Raises:
        ValueError: There are no options, or one is empty or repeated.
        ProtocolError: No reply was one of the options.
    """
    frame = live_frame()
    texts = () if isinstance(options, str) else tuple(options)
    if not texts or not all(text and isinstance(text, str) for text in texts) or len(set(texts)) < len(texts):
        raise ValueError(f"options must be a list of different texts, and none empty; got {options!r:.80}")
    texts, run, models = tuple(map(str, texts)), frame.run, frame.models
    await run.give_turn()
    if using is not None:
        models = at_depth(run.models.known(using) or await run.load(using), frame.depth)
    if not models or not all(getattr(model.generator, "chooses", False) is True for model in models):
        literal: Any = Literal
        chosen = await gen(prompt, using=using, output=literal[texts])
        return {text: float(text == chosen) for text in texts}

    # An answer that comes after reasoning is not the next thing that the model writes.
    request = Request(checked_prompt(prompt), frame=frame, reasoning="off", logprobs=True, options=texts)
    scores = dict((await first_to_answer(frame, models, request, 0)).logprobs or ())
    if scores.keys() != set(texts) or not math.isfinite(best := max(scores.values())):
        raise GeneratorError("The generator did not give a log-probability for each option")
    total = sum(math.exp(score - best) for score in scores.values())
    return {text: math.exp(scores[text] - best) / total for text in texts}
