"""Choosing among generators: by depth, or one after another."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import Literal, TypeAlias

from .protocol import Generator, TextFunction


@dataclass(frozen=True)
class Choice:
    """Several generators and the rule that picks one. It goes wherever a generator does."""

    rule: Literal["by_depth", "fallback"]
    members: tuple[GeneratorLike, ...]


GeneratorLike: TypeAlias = str | Generator | TextFunction | Choice
"""A name from the runtime's table, a spec, a generator, a function from text to text, or a choice of these."""


def by_depth(root: GeneratorLike, /, *deeper: GeneratorLike) -> Choice:
    """The first generator at depth 1, the second at depth 2, and so on; the last one from there down."""
    return Choice("by_depth", (root, *deeper))


def fallback(first: GeneratorLike, /, *others: GeneratorLike) -> Choice:
    """The first generator, and the next one when it fails.

    A `GeneratorError` moves on after that generator's own retries, and so does a request too large for its
    window. So does each rejected reply: see `attempt` in `gen`.
    """
    return Choice("fallback", (first, *others))


def or_default(model: GeneratorLike | None) -> GeneratorLike | None:
    return (os.environ.get("SCAFFOLD_MODEL") or None) if model is None else model
