"""What a frame does next, once its first move is chosen. These rules need no table."""

from collections.abc import Collection

from scaffold_generators.go.notation import Tried
from scaffold_generators.go.rules import Position, Value


def proved_value(position: Position, moves: Collection[int], tried: Tried) -> Value | None:
    """The value that the tries so far prove, or None. `moves` are the position's legal points."""
    if not moves:
        return position.score()
    if "lose" in tried.values():
        return "win"
    return "lose" if all(point in tried for point in moves) else None


def next_try(moves: Collection[int], tried: Tried) -> int:
    """After a try that failed, a frame goes through the moves that are left, in order."""
    return next(point for point in moves if point not in tried)
