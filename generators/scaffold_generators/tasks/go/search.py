"""One position put to a model, raw or checked."""

from collections import defaultdict
from dataclasses import replace

from scaffold import Limits
from scaffold.bundled import Step, recursive_model
from scaffold_generators.tasks.go import notation
from scaffold_generators.tasks.go.checker import check
from scaffold_generators.tasks.go.rules import Position

LIMITS = Limits(depth=200, frames=5_000, requests=20_000, output_tokens=200_000)
"""For one position. A root's proof has at most 835 frames; the rest is room to recover from a bad move."""

BUNDLED_LIMITS = replace(LIMITS, depth=40, requests=2_000)
"""A root's proof has at most 34 levels and 1,669 requests. A search past that is lost, and should end soon."""

EXACT_LIMITS = Limits(frames=2_000_000)
"""The solver never loops, but the proof for a nearly empty board is very large."""

RETRIES = 20
MOST_LISTED = 100_000


class Search:
    """Run `scaffold` on `task`, once; its value is the model's answer, and `tried()` has the moves.

    If `checked`, each step must pass the checker and equal positions are proved once, so an answer is true.
    Otherwise the model's greedy text is taken as it comes.
    """

    def __init__(self, position: Position, *, checked: bool = True) -> None:
        self.task = notation.write_position(position)
        self.checked = checked
        self.scaffold = recursive_model(check=self._accept, memo=checked, retries=RETRIES if checked else 0)
        self._points: list[int] = []
        self._calls: defaultdict[str, list[tuple[int, str]]] = defaultdict(list)

    def _accept(self, step: Step) -> bool:
        if self.checked and not check(step):
            return False
        if step.kind == "call" and (point := notation.read_move(step.thought)) is not None:
            self._points.append(point)
            self._calls[step.task].append((point, step.body))
        return True

    def last_try(self) -> int:
        """The last move that the root frame tried: in a proved win, the winning one."""
        return self._calls[self.task][-1][0]

    def tried(self) -> list[int]:
        """The points tried, depth first.

        A proof that was used again is listed again, as if there were no memo, unless that would make more than
        `MOST_LISTED` points or the search went round in a circle.
        """
        if not self.checked:
            return self._points
        points: list[int] = []
        waiting = self._calls[self.task][::-1]
        while waiting and len(points) < MOST_LISTED:
            point, child = waiting.pop()
            points.append(point)
            waiting += self._calls[child][::-1]
        return self._points if waiting else points
