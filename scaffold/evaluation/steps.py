"""What one model wrote in an evaluation's runs, with the rewards that it earned."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from ..files import Source
from ..record.journal import JournalReader, RunRecord
from ..record.journal.codec import read_reply
from ..record.samples import places
from ..runtime.protocol import Reply, Request, ToolSchema
from .report import Report


class RewardedFrame(NamedTuple):
    """A frame with a reward of its own. `record` is the id of its run's record, and `name` that of its scaffold."""

    record: str
    run_id: str
    id: str
    name: str
    depth: int
    reward: float


@dataclass(frozen=True)
class Step:
    """A request and its reply.

    Attributes:
        rejected: Whether the scaffold made no use of the reply.
        rewarded: The frame that asked, if it has a reward of its own, or else its nearest ancestor with one.
    """

    request: Request
    reply: Reply
    rejected: bool
    rewarded: RewardedFrame


def read_steps(journal: Source, report: Report, model: str) -> Iterator[Step]:
    """The steps of the generator with the name `model` in the runs of `report`, but for those with no reward."""
    with JournalReader(journal) as reader:
        for row in report.rows:
            for run in reader.runs([row.run_id] if row.run_id else []):
                rewarded = _rewarded(reader, run, row.record)
                for step, request in reader.requests(run):
                    answered = step.kind == "request" and "error" not in step.outcome
                    if answered and step.name == model and (frame := rewarded.get(step.frame)):
                        yield Step(_request(request), read_reply(step.outcome), bool(step.rejected), frame)


def _rewarded(reader: JournalReader, run: RunRecord, record: str) -> dict[bytes, RewardedFrame | None]:
    frames, rewards = {frame.key: frame for frame in reader.frames(run)}, reader.rewards(run)
    found: dict[bytes, RewardedFrame | None] = {}
    for key, place in places(reader, run).items():  # parents come first
        frame = frames[key]
        if key in rewards:
            found[key] = RewardedFrame(record, run.id, frame.id, frame.name, place["depth"], rewards[key])
        else:
            found[key] = found[frame.parent] if frame.parent else None
    return found


def _request(fields: dict[str, Any]) -> Request:
    tuples: dict[str, Any] = {name: tuple(fields.get(name, ())) for name in ("stop", "options")}
    tuples["tools"] = tuple(ToolSchema(**tool) for tool in fields.get("tools", ()))
    return Request(**fields | tuples)
