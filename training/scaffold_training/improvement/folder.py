"""An improvement's folder: the best adapter, the scores so far, and the rounds that may yet be needed."""

from __future__ import annotations

import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from scaffold.extend import InputError
from scaffold_training.adapter import TEMPLATE
from scaffold_training.checkpoint import holds_model
from scaffold_training.plots import plot_rounds

RECORD, PLOT = "improvement.json", "scores.png"
_ADAPTER = TEMPLATE, "adapter_model.safetensors", "adapter_config.json"


class Folder:
    """A round counts once the record has it. All else follows from the record, so a kill at any time is safe.

    Attributes:
        identity: What may not change between launches.
        rounds: The figures of each round. Round 0 is the model as it came.
    """

    def __init__(self, path: Path, identity: dict[str, Any]) -> None:
        self.path, self.identity = path, identity
        self.rounds: list[dict[str, Any]] = []

    @property
    def best(self) -> dict[str, Any]:
        """Of rounds with equal scores, the one that learned longest. But a round must beat the first to count."""
        return max([self.rounds[0], *self.rounds[:0:-1]], key=lambda figures: figures["score"])

    def adapter(self, number: int) -> Path:
        return self.path / "rounds" / str(number)

    @contextmanager
    def held(self, *, fresh: bool) -> Iterator[None]:
        """Raises InputError if the folder is in use, or holds other work."""
        record = self.path / RECORD
        if not record.exists() and (holds_model(self.path) or (self.path / "rounds").exists()):
            raise InputError("holds other work; choose another --output", path=self.path)
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            lock = FileLock(self.path / ".lock", blocking=False).acquire()
        except Timeout:
            raise InputError("is in use by another command", path=self.path) from None
        with lock:
            self.rounds = self._read() if record.exists() and not fresh else []
            self.save()
            yield

    @contextmanager
    def writing(self, number: int) -> Iterator[Path]:
        """An empty folder, which becomes that round's adapter if the block ends well."""
        (staging := self.path / "rounds" / ".saving").mkdir(parents=True)
        yield staging
        staging.rename(self.adapter(number))

    def save(self) -> None:
        """Write the record, and make the rest agree with it."""
        best, done = self.best["round"] if self.rounds else 0, len(self.rounds)
        with self._replacing(RECORD) as file:
            record = {"identity": self.identity, "best": best, "rounds": self.rounds}
            file.write_text(json.dumps(record, indent=1) + "\n", encoding="utf-8")
        for name in _ADAPTER:
            if best and (source := self.adapter(best) / name).exists():
                with self._replacing(name) as file:
                    shutil.copyfile(source, file)
            else:
                (self.path / name).unlink(missing_ok=True)
        # The last may have been trained, and not yet scored.
        needed = {self.adapter(number) for number in (best, done - 1, done) if done}
        for each in set(self.path.glob("rounds/*")) - needed:
            shutil.rmtree(each)
        if self.rounds:
            plot_rounds(self.rounds, self.path / PLOT)

    def _read(self) -> list[dict[str, Any]]:
        advice = "pass --fresh to start anew, or choose another --output"
        try:
            record = json.loads((self.path / RECORD).read_bytes())
            changed = [name for name, now in self.identity.items() if record["identity"][name] != now]
            rounds = [
                {"round": each["round"], "score": float(each["score"]), **each} for each in record["rounds"]
            ]
        except (ValueError, KeyError, TypeError):
            raise InputError(f"is damaged; {advice}", path=self.path / RECORD) from None
        if changed and rounds:
            raise InputError(f"was begun with a different {' and '.join(changed)}; {advice}", path=self.path)
        return rounds

    @contextmanager
    def _replacing(self, name: str) -> Iterator[Path]:
        yield (file := self.path / ".saving")
        file.replace(self.path / name)
