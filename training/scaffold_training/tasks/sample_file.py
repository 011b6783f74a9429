"""Training on a JSON Lines file of samples, such as `scaffold export` writes."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from random import Random

from scaffold.extend import InputError, read_records
from scaffold_training.task import ASCII, Sample, Task

TAGS = ("</call>", "</return>")
MOST_HELD_OUT = 200  # prompts; they are scored at every checkpoint


class SampleFile(Task):
    """Samples with the keys `user`, `assistant_prefix` (optional) and `assistant_content`.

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
            by_prompt[sample.user].append(sample)
        frames = list(by_prompt.values())
        self.characters = sorted({c for frame in frames for sample in frame for c in "".join(sample)})
        Random(0).shuffle(frames)
        count = min(int(held_out_share * len(frames)), MOST_HELD_OUT)
        self.unseen, self.frames = frames[:count], frames[count:]
        self.size = sum(map(len, self.frames))

    def vocabulary(self) -> Sequence[str]:
        return [*ASCII, *self.characters]

    def samples(self, rng: Random, level: int) -> Sequence[Sample]:
        return rng.choice(self.frames)

    def held_out(self) -> Mapping[str, Sequence[Sequence[Sample]]]:
        return {"held out": self.unseen} if self.unseen else {}


def read_samples(path: str) -> list[Sample]:
    """The samples of a file, but for those with no content. Other keys are ignored."""
    samples = []
    for line, record in read_records(path):
        if not isinstance(record, dict):
            raise InputError("a sample must be a JSON object", path=path, line=line)
        fields = {key.strip().lower(): value for key, value in record.items() if value is not None}
        fields.setdefault("assistant_prefix", "")
        for key in Sample._fields:
            if not isinstance(fields.get(key), str):
                raise InputError(f"a sample needs text under `{key}`", path=path, line=line)
        sample = Sample(*(fields[key] for key in Sample._fields))
        if not sample.user + sample.assistant_prefix:
            raise InputError("a sample needs a prompt or a prefix", path=path, line=line)
        if sample.assistant_content:
            samples.append(sample)
    if not samples:
        raise InputError("the file has no samples", path=path)
    return samples
