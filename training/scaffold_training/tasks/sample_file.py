"""Training on a JSON Lines file of samples, such as `scaffold export` writes."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from random import Random
from typing import Any

from scaffold.extend import InputError, read_records, warn
from scaffold_training.task import ASCII, Sample, Task, Turn
from scaffold_training.tasks.chats import asked, read_chat

TAGS = ("</call>", "</return>")
MOST_HELD_OUT = 200  # prompts; they are scored at every checkpoint


class SampleFile(Task):
    """Samples with the keys `user`, `assistant_prefix` (optional) and `assistant_content`, or chats.

    `held_out_share` of the prompts, 200 at most, are kept from training together with all their steps.
    Content that ends in none of `stops` is followed by the model's end token.
    Raises InputError for a file with a malformed sample, or with none.
    """

    def __init__(self, path: str, held_out_share: float = 0.05, stops: Sequence[str] = TAGS) -> None:
        self.stops = tuple(stops)
        if not 0 <= held_out_share < 1:
            raise ValueError(f"held_out_share must be at least 0 and less than 1, not {held_out_share}")
        by_prompt = defaultdict(list)
        for sample in read_samples(path):
            by_prompt[asked(sample) if isinstance(sample, Turn) else sample.user].append(sample)
        frames = list(by_prompt.values())
        self.characters = sorted({c for frame in frames for sample in frame for c in "".join(sample)})
        Random(0).shuffle(frames)
        count = min(int(held_out_share * len(frames)), MOST_HELD_OUT)
        self.unseen, self.frames = frames[:count], frames[count:]
        self.size = sum(map(len, self.frames))

    def vocabulary(self) -> Sequence[str]:
        return [*ASCII, *self.characters]

    def samples(self, rng: Random, level: int) -> Sequence[Sample | Turn]:
        return rng.choice(self.frames)

    def held_out(self) -> Mapping[str, Sequence[Sequence[Sample | Turn]]]:
        return {"held out": self.unseen} if self.unseen else {}


def read_samples(path: str) -> list[Sample | Turn]:
    """The samples of a file, but for those with nothing to learn. Other keys are ignored."""
    samples, lossy = [], False
    for line, record in read_records(path):
        if not isinstance(record, dict):
            raise InputError("a sample must be a JSON object", path=path, line=line)
        fields = {key.strip().lower(): value for key, value in record.items() if value is not None}
        is_chat = "messages" in fields and "assistant_content" not in fields
        try:
            sample = read_chat(fields) if is_chat else _read_step(fields)
        except ValueError as error:
            raise InputError(str(error), path=path, line=line) from None
        samples += [sample] if sample else []
        lossy |= "tools" in fields and not is_chat
    if not samples:
        raise InputError("the file has no samples", path=path)
    if lossy:
        warn(f"{path} has tool calls as plain text. To teach real ones, export with --format chat")
    return samples


def _read_step(fields: dict[str, Any]) -> Sample | None:
    fields.setdefault("assistant_prefix", "")
    for key in Sample._fields:
        if not isinstance(fields.get(key), str):
            raise ValueError(f"a sample needs text under `{key}`")
    sample = Sample(*(fields[key] for key in Sample._fields))
    if not sample.user + sample.assistant_prefix:
        raise ValueError("a sample needs a prompt or a prefix")
    return sample if sample.assistant_content else None
