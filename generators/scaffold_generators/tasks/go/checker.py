"""Accepts or rejects one step of a Go proof by the rules alone. It never searches, and has no table.

If every step of a run is accepted, then by induction each frame's answer is its position's true value.
"""

from collections.abc import Collection

from scaffold.bundled import Step
from scaffold_generators.tasks.go import notation
from scaffold_generators.tasks.go.notation import Tried
from scaffold_generators.tasks.go.rules import Position, Value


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


def check(step: Step) -> bool:
    """Whether a step tries a new legal move, with the right board after it, or returns a value that is proved."""
    try:
        position, tried = notation.read_position(step.task), notation.read_tried(step.prefix)
    except ValueError:
        return False
    moves = position.moves()
    if value := proved_value(position, moves, tried):
        return step.text == notation.write_return(value)
    point = notation.read_move(step.thought)
    return point in moves and point not in tried and step.text == notation.write_call(point, moves[point])
