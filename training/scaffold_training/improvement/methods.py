"""The two ways to turn rewards into a weight for each reply.

A frame is compared with its group: the frames of the same scaffold, at the same depth, in the runs of one record.
So a child with a reward of its own is never measured against a root, whose rewards may be on another scale.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from statistics import mean

from scaffold.evaluation import RewardedFrame, Step


def advantages(steps: Sequence[Step]) -> list[float]:
    """How far each reply's reward is above its group's mean."""
    means = _summary(steps, _group, mean)
    return [step.rewarded.reward - means[_group(step.rewarded)] for step in steps]


def best(steps: Sequence[Step]) -> list[float]:
    """1 for an accepted reply of a frame that is the best of its group and above the round's mean, else 0."""
    highest, means = _summary(steps, _group, max), _summary(steps, _place, mean)
    return [
        float(
            highest[_group(step.rewarded)] == step.rewarded.reward > means[_place(step.rewarded)]
            and not step.rejected
        )
        for step in steps
    ]


def _place(frame: RewardedFrame) -> Hashable:
    return frame.name, frame.depth


def _group(frame: RewardedFrame) -> Hashable:
    return frame.record, _place(frame)


def _summary(
    steps: Sequence[Step], key: Callable[[RewardedFrame], Hashable], of: Callable[[list[float]], float]
) -> dict[Hashable, float]:
    """Each frame counts once, however many requests it and its children made."""
    rewards = defaultdict(list)
    for frame in {step.rewarded for step in steps}:
        rewards[key(frame)].append(frame.reward)
    return {name: of(values) for name, values in rewards.items()}
