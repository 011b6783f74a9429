"""Positions and moves of 4x4 Go: no pass, no suicide, simple ko, area scoring, half a point for White."""

import re
import warnings
from typing import Literal, NamedTuple

from scaffold_generators.tasks.go import bitboards
from scaffold_generators.tasks.go.bitboards import POINTS, SIDE

Value = Literal["win", "lose"]
"""The outcome for the player to move."""
KOMI = 0.5

_TOLD = re.compile(
    r"\b(black|white)(?: to (?:move|play)|'s (?:move|turn)| (?:moves|plays) (?:first|next))", re.I
)


class Position(NamedTuple):
    """A state of the game. Sets of points are bit masks; points run 0 to 15 by rows from the top left."""

    own: int
    """The stones of the player to move."""
    other: int
    """The opponent's stones."""
    ko: int = 0
    """The one point that ko forbids, as a mask, or 0."""
    white: bool = False
    """Whether White is to move."""

    def play(self, point: int) -> "Position | None":
        """The position after a move at `point`, or None if that move is illegal."""
        if not 0 <= point < POINTS:
            return None
        own, other, ko = bitboards.play(self.own, self.other, self.ko, point)
        return Position(own, other, ko, not self.white) if other else None

    def moves(self) -> dict[int, "Position"]:
        """Each legal point, in order, with the position that it leads to."""
        empty = points_in(~(self.own | self.other))
        return {point: child for point in empty if (child := self.play(point))}

    def score(self) -> Value:
        """The outcome if the game ends here."""
        return "win" if bitboards.wins_at_end(self.own, self.other, self.white) else "lose"

    def flaw(self) -> str | None:
        """Why this position is illegal, or None if it is legal."""
        dead = bitboards.without_liberties(self.own, self.other)
        dead |= bitboards.without_liberties(self.other, self.own)
        if dead:
            return f"the stone at point {points_in(dead)[0]} has no liberties"
        if self.ko:
            before = {
                point: (self.other & ~(1 << point), self.own | self.ko) for point in points_in(self.other)
            }
            taken = any(bitboards.play(*stones, 0, point) == self[:3] for point, stones in before.items())
            if not taken:
                return f"no ko can have been taken at point {points_in(self.ko)[0]}"
        return None

    @property
    def board(self) -> str:
        """The board as users write it: rows from the top, with `X` for Black and `O` for White."""
        own, other = "OX" if self.white else "XO"
        marks = [own if self.own >> p & 1 else other if self.other >> p & 1 else "." for p in range(POINTS)]
        return "/".join("".join(marks[start : start + SIDE]) for start in range(0, POINTS, SIDE))


def points_in(mask: int) -> list[int]:
    """The points of a mask, in order."""
    return [point for point in range(POINTS) if mask >> point & 1]


def points_marked(diagram: str, letter: str) -> int:
    """The mask of the points that hold `letter` in a diagram."""
    return sum(1 << point for point, mark in enumerate(diagram.replace("/", "")) if mark == letter)


def check_komi(komi: object) -> None:
    if komi not in (None, KOMI):
        shown = str(komi).removesuffix(".0")[:20]
        warnings.warn(f"the game's komi is {shown}, but it is scored with {KOMI}", stacklevel=1)


def check_comment(comment: str, white: bool) -> None:
    for told in _TOLD.finditer(comment):
        if (told[1].lower() == "white") != white:
            side = "White" if white else "Black"
            warnings.warn(
                f'a comment says "{told[0]}", but comments are not read: {side} is to move', stacklevel=1
            )
