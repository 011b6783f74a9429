"""Algorithm 4: discrete diffusion."""

from __future__ import annotations

from collections.abc import Callable, Coroutine
from typing import Any

from .. import GeneratorLike, ProtocolError, gen, recursive


def diffusion(
    *,
    using: GeneratorLike | None = None,
    transition: Callable[[str, str], str] | None = None,
    stop: Callable[[str], bool] | None = None,
    mask: str = "[MASK]",
    max_steps: int = 1000,
) -> Callable[[str], Coroutine[Any, Any, str]]:
    """A scaffold that refines a masked text until it is finished.

    Args:
        using: The denoiser f, which gives the text with every mask filled. None is the run's generator.
        transition: The rule g from the text and its prediction to the next text. It may reveal, overwrite or
            mask again. None reveals the leftmost mask.
        stop: Says when the text is finished. None is when it has no mask.
        mask: What stands for a hidden token.
        max_steps: After this many predictions comes `ProtocolError`.
    """
    advance = transition or (lambda x, y: reveal_first(x, y, mask))
    finished = stop or (lambda x: mask not in x)

    @recursive(name="diffusion", model=using)
    async def denoise(x: str) -> str:
        steps = 0
        while not finished(x):
            if (steps := steps + 1) > max_steps:
                raise ProtocolError(
                    f"The text is not finished after max_steps={max_steps} predictions. Raise max_steps"
                )
            x = advance(x, await gen(x))
        return x

    return denoise


def reveal_first(x: str, y: str, mask: str = "[MASK]") -> str:
    """`x` with its first mask filled as in `y`. Of masks that touch, each stands for one character."""
    before, _, after = x.partition(mask)
    following, more, _ = after.partition(mask)
    start = len(before)
    end = y.find(following, start + 1) if more else len(y) - len(following)
    if end <= start or not y.startswith(before) or not y.startswith(following, end):
        raise ProtocolError(f"The denoiser must fill the masks and keep the rest, but gave {y[:120]!r}")
    return y[:end] + after
