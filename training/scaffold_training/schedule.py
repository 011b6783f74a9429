"""Where a run stands, and what follows from that: the learning rate and the level of the curriculum."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from statistics import fmean

from scaffold_training.recipe import TrainSettings

Scores = dict[str, dict[str, float]]  # teacher-forced figures, by split


@dataclass
class Progress:
    """What a run has done so far, over all its launches and processes."""

    step: int = 0
    epochs: float = 0.0
    seconds: float = 0.0  # processor time in training steps: what a budget counts
    other_seconds: float = 0.0  # and in starting, compiling, scoring and saving
    too_long: int = 0  # samples that the first process left out
    level: int = 0
    level_steps: int = 0
    losses: list[float] = field(default_factory=list)  # of the latest steps

    def share(self, settings: TrainSettings) -> float:
        """How much of the budget is spent, from 0 to 1."""
        budgets = (
            (self.step, settings.steps),
            (self.epochs, settings.epochs),
            (self.seconds, settings.seconds),
        )
        return min(1.0, max(spent / allowed for spent, allowed in budgets if allowed))

    def learning_rate(self, settings: TrainSettings) -> float:
        """Warm up, hold, decay. Only the decay depends on the budget, so a run can be given a new one."""
        warm = min(1.0, (self.step + 1) / (settings.warmup_steps + 1))
        left = min(1.0, (1 - self.share(settings)) / settings.decay) if settings.decay else 1.0
        if settings.decay_shape == "cosine":
            left = (1 - math.cos(math.pi * left)) / 2
        return settings.learning_rate * warm * left

    def record(self, loss: float, settings: TrainSettings, levels: int) -> None:
        """Count a step, and move up the curriculum if the loss at this level has become low."""
        self.step += 1
        self.level_steps += 1
        self.losses = [*self.losses, loss][-settings.promote_window :]
        settled = self.level_steps >= settings.promote_window
        if settled and self.level + 1 < levels and self.loss < settings.promote_below:
            self.level, self.level_steps = self.level + 1, 0

    @property
    def loss(self) -> float:
        """The mean loss a token over the latest steps."""
        return fmean(self.losses) if self.losses else math.nan
