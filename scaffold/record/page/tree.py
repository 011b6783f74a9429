"""A run's frames as a tree, and where in it errors began."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable

from ..journal import FrameRecord

_COMPARED = 300  # characters of an error that tell it from another; the root's is kept longer than the rest


class Tree:
    """Frames in depth-first order, so that each subtree is one stretch of the list.

    Attributes:
        parents: The place of each frame's parent, or -1. A frame whose parent is not on record has none.
    """

    def __init__(self, records: Iterable[FrameRecord]) -> None:
        self.frames: list[FrameRecord] = []
        self.parents: list[int] = []
        self._places: dict[bytes, int] = {}
        frames = sorted(records, key=lambda frame: frame.opened)
        children = defaultdict(list)
        for frame in frames:
            children[frame.parent].append(frame)
        keys = {frame.key for frame in frames}
        orphans = [frame for frame in frames if frame.parent is not None and frame.parent not in keys]
        # Memoized frames change parents when a run resumes, so the last resort also finds those in a circle.
        for top in (*children[None], *orphans, *frames):
            pending = [(top, -1)]
            while pending:
                frame, parent = pending.pop()
                if frame.key not in self._places:
                    place = self._add(frame, parent)
                    pending.extend((child, place) for child in reversed(children.get(frame.key, ())))

    def place(self, key: bytes, time: float) -> int:
        """Where a step's frame is. One that is not on record gets a stand-in, so that the step is still shown."""
        if key not in self._places:
            self._add(FrameRecord(key, None, "(not recorded)", "", None, 0, "open", None, time, None), -1)
        return self._places[key]

    def find(self, key: bytes) -> int:
        return self._places.get(key, -1)

    def failures(self) -> list[int]:
        """The frames in which an error began, and not those that it only passed through."""
        failed = [place for place, frame in enumerate(self.frames) if frame.status == "failed"]
        passed = {self.parents[place] for place in failed if self._passes_up(place)}
        return [place for place in failed if place not in passed]

    def ended_with(self, place: int, error: str | None) -> bool:
        return (self.frames[place].outcome or "")[:_COMPARED] == (error or "")[:_COMPARED]

    def last_at_work(self) -> int:
        """The frame that ended the run, or was at work when it stopped."""
        last_child: dict[int, int] = {}
        for place in sorted(range(len(self.frames)), key=self._last_seen):
            if self._passes_up(place):
                last_child[self.parents[place]] = place
        place = 0
        while place in last_child:
            place = last_child[place]
        return place

    def _passes_up(self, place: int) -> bool:
        """Whether its parent is in the same state: both open, both cancelled, or failed with one error."""
        if self.parents[place] < 0:
            return False
        frame, parent = self.frames[place], self.frames[self.parents[place]]
        return frame.status == parent.status and self.ended_with(place, parent.outcome)

    def _last_seen(self, place: int) -> float:
        return self.frames[place].closed or self.frames[place].opened

    def _add(self, frame: FrameRecord, parent: int) -> int:
        place = self._places[frame.key] = len(self.frames)
        self.frames.append(frame)
        self.parents.append(parent)
        return place
