"""The places in a run that want a look: what failed, was refused, retried or forced, or waits for an answer."""

from __future__ import annotations

from typing import Any, Literal, NamedTuple

from ..journal import StepRecord

Kind = Literal["failed", "refused", "retried", "forced", "paused"]


class Mark(NamedTuple):
    """Marks sort as the page walks them: down the tree, and in each frame by time. `step` is -1 for the frame."""

    frame: int
    time: float
    step: int
    kind: Kind


def kind_of(step: StepRecord, after_tool: bool) -> Kind | None:
    """An agent counts a reply whose calls all failed as rejected, but those calls have marks of their own."""
    outcome = step.outcome
    if outcome.get("refused"):
        return "refused"
    if outcome.get("error") or outcome.get("is_error"):
        return "failed"
    return "retried" if outcome.get("attempts") or (outcome.get("rejections") and not after_tool) else None


def has_code(text: object) -> bool:
    return isinstance(text, str) and "```py" in text


def reports_failed_code(request: dict[str, Any]) -> bool:
    """The code agent runs its code again on a replay, so the only record of a failure is the next request."""
    match request.get("prompt"):
        case [*_, {"role": "assistant", "content": code}, {"role": "user", "content": str(said)}]:
            return has_code(code) and said.startswith("Error:\n")
    return False
