"""What an improvement depends on, besides its scaffold, its data and its model."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """`scaffold improve --help` describes the fields."""

    method: str = "policy-gradient"
    rounds: int = 10
    batch: int = 32
    samples: int = 8
    held_out: float = 0.2
    temperature: float = 1.0
    learning_rate: float = 3e-4
    steps: int = 8
    rank: int = 16
    seed: int = 0
