"""Which version of a file each frame has seen."""

from __future__ import annotations

from collections.abc import Mapping
from hashlib import sha256
from weakref import WeakKeyDictionary

from ...runtime.calls.live import LIVE

_runs: WeakKeyDictionary[object, Versions] = WeakKeyDictionary()


class Versions:
    """What each frame of a run has seen of each file, so that none overwrites a change that it does not know.

    It is built from the tools' results, replayed ones too, and so it is the same after a resume.
    """

    def __init__(self) -> None:
        self._seen: dict[tuple[int, str], str] = {}
        self._written: set[tuple[str, str]] = set()

    @classmethod
    def of_run(cls) -> Versions:
        frame = LIVE.get()
        return cls() if frame is None else _runs.setdefault(frame.run, cls())

    def note(self, details: Mapping[str, str]) -> None:
        if "seen" in details:
            self._seen[_frame_id(), details["file"]] = details["seen"]
        if "written" in details:
            self._written.add((details["file"], details["written"]))

    def is_known(self, file: str, version: str) -> bool:
        """A file that the frame has not read is fair to replace, unless another frame wrote it."""
        seen = self._seen.get((_frame_id(), file))
        return (file, version) not in self._written if seen is None else seen == version


def _frame_id() -> int:
    return frame.id if (frame := LIVE.get()) else 0


def version(data: bytes) -> str:
    return sha256(data).hexdigest()[:16]
