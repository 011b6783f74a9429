"""What the page keeps of each request and tool call, and the marks on those that want a look."""

from __future__ import annotations

from typing import Any, Literal, NamedTuple

from ...redaction import Redactor
from ..journal import JournalReader, RunRecord, StepRecord
from .tree import Tree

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


def _requests(step: StepRecord) -> int:
    """How many attempts were sent. Older journals do not say that a request which a budget refused had none."""
    outcome = step.outcome
    refused = outcome.get("error", "").startswith("BudgetExceeded") and not outcome.get("usage")
    return 0 if step.kind == "tool" else int(outcome.get("attempts", not refused))


def reports_failed_code(request: dict[str, Any]) -> bool:
    """The code agent runs its code again on a replay, so the only record of a failure is the next request."""
    match request.get("prompt"):
        case [*_, {"role": "assistant"}, {"role": "user", "content": str(said)}]:
            return said.startswith("Error:\n")
    return False


class Steps:
    """A run's steps as columns of numbers, texts to take a block at a time, and marks by the step's place."""

    def __init__(self, tree: Tree, run: RunRecord, redact: Redactor) -> None:
        self.tree, self.run, self.redact = tree, run, redact
        names = (
            "frame",
            "base",
            "isTool",
            "size",
            "input",
            "output",
            "cost",
            "started",
            "lasted",
            "id",
            "requests",
        )
        self.columns: dict[str, list[Any]] = {name: [] for name in names}
        self.marks: dict[int, Mark] = {}
        self.errors: dict[int, str] = {}  # the latest that a step raised in each frame
        self.may_have_failed_code = False
        self._after_tool: set[int] = set()  # the frames whose latest step is a tool call
        self._places: dict[int | None, int] = {}
        self._texts: list[object] = []

    def add(self, step: StepRecord) -> None:
        usage = step.outcome.get("usage", {})
        frame = self.tree.place(step.frame, step.started) if step.current else -1  # kept only as a base
        row = (
            frame,
            self._places.get(step.base, -1),
            int(step.kind == "tool"),
            step.size,
            usage.get("input_tokens", 0),
            usage.get("output_tokens", 0),
            usage.get("cost") or 0,
            microseconds(step.started - self.run.started),
            microseconds(step.ended - step.started),
            step.number,
            _requests(step),
        )
        for column, value in zip(self.columns.values(), row, strict=True):
            column.append(value)
        place = self._places[step.number] = len(self._places)
        outcome = self._outcome(step) if step.current else {}
        self._texts.append((step.name, step.pieces, outcome))
        if step.current and (kind := kind_of(step, frame in self._after_tool)):
            self.marks[place] = Mark(frame, step.started, place, kind)
        (self._after_tool.add if step.kind == "tool" else self._after_tool.discard)(frame)
        if "error" in outcome:
            self.errors[frame] = outcome["error"]
        self.may_have_failed_code = self.may_have_failed_code or any(
            "or:\\n" in piece for piece in step.pieces
        )

    def mark_failed_code(self, reader: JournalReader) -> None:
        """This rebuilds every request, so it is only for runs in which some request may report an error."""
        for step, request in reader.requests(self.run):
            if reports_failed_code(request):
                place = self._places[step.number]
                self.marks[place] = Mark(self.columns["frame"][place], step.started, place, "failed")

    def take_texts(self) -> list[object]:
        texts, self._texts = self._texts, []
        return texts

    def _outcome(self, step: StepRecord) -> dict[str, Any]:
        """What is shown of it. The journal must replay replies exactly, but a page gets passed around."""
        fields = step.outcome
        shown = {
            "text": fields.get("text") or fields.get("content") or fields.get("fields", {}).get("partial"),
            "stop": fields.get("stop"),
            "error": fields.get("error"),
            "isError": fields.get("is_error"),
            "cut": fields.get("finish") == "length",
            "estimated": fields.get("usage", {}).get("estimated"),
            "cached": fields.get("usage", {}).get("cached_tokens"),
            "attempts": fields.get("attempts"),
            "rejections": fields.get("rejections"),
            "images": fields.get("images"),
            "diff": fields.get("details", {}).get("diff"),
            "reasoning": fields.get("extra", {}).get("reasoning_content"),
            "calls": "\n".join(
                f"{call['name']}({call['arguments']})" for call in fields.get("tool_calls", ())
            ),
        }
        return {
            key: self.redact(value) if type(value) is str else value for key, value in shown.items() if value
        }


def microseconds(seconds: float) -> int:
    return round(seconds * 1e6)
