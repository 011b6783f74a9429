"""What a user may set in the engine."""

from __future__ import annotations

from dataclasses import dataclass

GIB = 1 << 30


@dataclass(frozen=True)
class Settings:
    """`Local` describes the fields."""

    reuse: bool = True
    batch: int = 64
    speculate: bool = True
    kernel: bool = True
    memory: int | None = None
    host_memory: int | None = None
    disk: int = 4 * GIB

    def __post_init__(self) -> None:
        for name, least in (("batch", 1), ("memory", 1), ("host_memory", 0), ("disk", 0)):
            value = getattr(self, name)
            if value is None and name.endswith("memory"):
                continue
            if type(value) is not int or value < least:
                raise ValueError(f"{name} must be a whole number, at least {least}; got {value!r}")
