"""What a run used."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Generic, TypeVar

T = TypeVar("T", covariant=True)


@dataclass(slots=True)
class ModelStats:
    """One model's part of a run. The fields mean what they do in `Stats`."""

    requests: int = 0
    input_tokens: int = 0
    output_tokens: int = 0
    cached_tokens: int = 0
    cost: float = 0.0
    estimated: int = 0


@dataclass(frozen=True, slots=True)
class Stats:
    """A run's totals.

    Attributes:
        frames: Frames opened.
        depth: The greatest depth reached; the root is 1.
        local_space: The largest frame, in tokens.
        global_space: The peak of the sum over all open frames, in tokens.
        requests: Attempts sent, retries included.
        input_tokens: Tokens sent, as the generators report them, else as we count them.
        output_tokens: Tokens generated, likewise.
        cost: US dollars, over the models whose price is known.
        memo_hits: Calls answered by another call's evaluation.
        replayed: Requests answered from a journal. They are in none of the totals above.
        seconds: Wall-clock time.
        cached_tokens: The part of `input_tokens` that came from a cache.
        estimated: Requests whose usage is an estimate, such as those cancelled in flight.
        by_model: Usage and cost, by the generator's name.
        forced: How often a frame was made to answer with what it had, because a limit was near.
        replayed_cost: What the replayed requests cost when they were sent.
    """

    frames: int = 0
    depth: int = 0
    local_space: int = 0
    global_space: int = 0
    requests: int = 0
    input_tokens: int = 0
    output_tokens: int = 0
    cost: float = 0.0
    memo_hits: int = 0
    replayed: int = 0
    seconds: float = 0.0
    cached_tokens: int = 0
    estimated: int = 0
    by_model: dict[str, ModelStats] = field(default_factory=dict)
    forced: int = 0
    replayed_cost: float = 0.0


@dataclass(frozen=True)
class Result(Generic[T]):
    """What a run gives: the root's value, the totals, and the id under which it is recorded."""

    value: T
    stats: Stats
    run_id: str
