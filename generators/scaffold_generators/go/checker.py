"""Accepts or rejects one step of a Go proof by the rules alone. It never searches, and has no table.

If every step of a run is accepted, then by induction each frame's answer is its position's true value.
"""

from scaffold.bundled import Step
from scaffold_generators.go import notation
from scaffold_generators.go.steps import proved_value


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
