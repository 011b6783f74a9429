"""The limits of a run."""

from __future__ import annotations

from dataclasses import dataclass, fields


@dataclass(frozen=True, slots=True)
class Limits:
    """The paper's L, D and T, and the budgets of a run. None always means no limit.

    Attributes:
        frame_tokens: The most tokens in one frame. With None, the model's window bounds it where that is known.
        strict: Also count the text in a frame's local variables.
        depth: The most frames on one path from the root.
        frames: The most frames in all.
        requests: The most attempts sent to generators, retries included.
        hosted_requests: The same for hosted models alone. It guards a bill against runaway recursion.
        output_tokens: The most tokens generated.
        cost: The most US dollars spent.
        seconds: The most wall-clock time.
        concurrency: The most requests in flight at once.

    Raises:
        ValueError: A value is out of range or of the wrong type.
    """

    frame_tokens: int | None = None
    strict: bool = False
    depth: int | None = 10_000
    frames: int | None = None
    requests: int | None = None
    hosted_requests: int | None = 500
    output_tokens: int | None = None
    cost: float | None = None
    seconds: float | None = None
    concurrency: int | None = 16

    def __post_init__(self) -> None:
        for field in fields(self):
            if field.name != "strict":
                check_limit(field.name, getattr(self, field.name))


def check_limit(name: str, value: object) -> None:
    if value is None:
        return
    least = 1 if name in ("frame_tokens", "max_tokens", "depth", "concurrency", "limit") else 0
    fractional = name in ("cost", "seconds")
    number = isinstance(value, int) or (fractional and isinstance(value, float))
    if not number or isinstance(value, bool) or not value >= least:  # type: ignore[operator]
        kind = "a number" if fractional else "a whole number"
        raise ValueError(f"{name} must be {kind} of at least {least}, or None for no limit; got {value!r}")
