"""The prover's and the verifier's requests, as they are put to a chat model."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from .. import FrameOverflow, ProtocolError, gen
from .guards import Guard
from .replies import short_cap, without_loop

# Told only to prove it, a chat model writes a proof of anything.
CHAT_PROVE = "Claim: {goal}\nIf the claim is true, prove it in a few sentences. If it is false, say so."
CHAT_VERIFY = (
    "Claim: {goal}\nArgument: {proof}\n\n"
    'The status is "wrong" if the claim is false or the argument has a mistake, "incomplete" if the argument '
    'relies on statements that it does not prove, and otherwise "correct".'
)
MISSING = "The argument is incomplete. List the statements that it relies on and does not prove."

_REFUTED = re.compile(
    r"\W*(?:false|no)\W*(?:[.,:\n]|$)|\W*(?:the|this) (?:claim|statement)\b.*?\bis (?:false|incorrect|not true)\b",
    re.IGNORECASE,
)


# Two small types and not a `Review`: asked for both at once, a small model lists subgoals without end.
@dataclass(frozen=True)
class Judgement:
    status: Literal["correct", "wrong", "incomplete"]


@dataclass(frozen=True)
class Gaps:
    subgoals: tuple[str, ...]


async def propose(request: str, seed: int, max_tokens: int | None, stop: str | Sequence[str]) -> str | None:
    """A proof, empty if the reply is of no use, or None if the prover opens by saying that the goal is false."""
    try:
        # A greedy model ignores the seed, and would give the same proof each time.
        temperature = 0.8 if seed else None
        reply = await gen(
            request,
            seed=seed,
            temperature=temperature,
            max_tokens=max_tokens or short_cap(),
            stop=stop,
        )
    except FrameOverflow as error:
        if error.partial is None:
            raise
        return ""
    proof = without_loop(reply.answer)
    return None if _REFUTED.match(re.split(r"(?<=[a-z])\.\s", proof, maxsplit=1)[0]) else proof


async def missing_from(request: str, guard: Guard) -> tuple[str, ...] | None:
    """The subgoals that a proof still needs, or None if it is wrong or cannot be judged."""
    try:
        judgement = await gen(request, output=Judgement, max_tokens=short_cap())
        if judgement.status != "incomplete":
            return () if judgement.status == "correct" else None
        if limit := guard.cannot_call():
            guard.force(limit)
            return None
        gaps = await gen(f"{request}\n\n{MISSING}", output=Gaps, max_tokens=short_cap())
    except (ProtocolError, FrameOverflow):
        return None
    subgoals = tuple(subgoal.strip() for subgoal in gaps.subgoals if subgoal.strip())
    return subgoals if subgoals and not any(map(guard.repeats, subgoals)) else None
