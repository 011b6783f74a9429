"""A run's folder: an ordinary transformers model or adapter, its record, and the state that a resumed run needs."""

from __future__ import annotations

import json
import pickle
import shutil
from collections import Counter
from dataclasses import asdict
from pathlib import Path
from typing import Any, Self

import torch
from filelock import FileLock, Timeout

from scaffold_training.machine import Machine
from scaffold_training.model import Learner
from scaffold_training.recipe import Recipe
from scaffold_training.schedule import Progress, Scores
from scaffold_training.stream import Stream

STATE, RECORD = "checkpoint.pt", "training.json"


def holds_model(folder: Path) -> bool:
    """Whether there is a model or an adapter in `folder`."""
    return any((folder / name).exists() for name in ("config.json", "adapter_config.json"))


class Checkpoint:
    """Holds the recipe's folder for one run. Files are replaced whole, so a kill at any time is safe."""

    def __init__(self, recipe: Recipe, machine: Machine) -> None:
        self.recipe, self.machine, self.folder = recipe, machine, recipe.folder
        self.history: list[dict[str, Any]] = []
        self.staging = self.folder / ".saving"
        self.lock = FileLock(self.folder / ".lock", blocking=False)

    def __enter__(self) -> Self:
        if holds_model(self.folder) and not (self.folder / STATE).exists():
            raise ValueError(f"{self.folder} holds a model but no checkpoint: choose another output folder")
        self.folder.mkdir(parents=True, exist_ok=True)
        try:
            if self.machine.rank == 0:
                self.lock.acquire()
                self._finish_saving()
        except Timeout:
            raise ValueError(f"another run is training in {self.folder}") from None
        return self

    def __exit__(self, *_: object) -> None:
        self.lock.release()

    def restore(self, learner: Learner, optimizers: list[torch.optim.Optimizer], stream: Stream) -> Progress:
        """Load the last checkpoint, if there is one. Raises ValueError if it is of another model."""
        path = self.folder / STATE
        if not path.exists():
            return Progress()
        advice = "pass --fresh to start anew, or choose another output folder"
        try:
            state = torch.load(path, map_location="cpu", weights_only=True)
        except (RuntimeError, EOFError, KeyError, IndexError, OSError, pickle.UnpicklingError):
            raise ValueError(f"{path} is damaged: {advice}") from None
        if changed := [
            name for name, now in self._identity(learner).items() if state["identity"][name] != now
        ]:
            raise ValueError(f"{path} was trained with another {' and '.join(changed)}: {advice}")
        learner.load_state_dict(state["learner"], strict=False)  # the identity has matched the names
        for optimizer, saved in zip(optimizers, state["optimizers"], strict=True):
            groups = optimizer.state_dict()["param_groups"]  # the recipe's settings, not the saved ones
            optimizer.load_state_dict({"state": saved["state"], "param_groups": groups})
        if self.machine.rank < len(state["streams"]):
            stream.load_state_dict(state["streams"][self.machine.rank])
        self.history = state["history"]
        return Progress(**state["progress"])

    def save(
        self,
        learner: Learner,
        optimizers: list[torch.optim.Optimizer],
        stream: Stream,
        progress: Progress,
        scores: Scores,
    ) -> None:
        """Write the state, the model and the record. Every process must call this."""
        streams = self.machine.gather(stream.state_dict())
        if self.machine.rank:
            return
        counts = Counter[str]()
        for each in streams:
            counts.update(each["counts"])
        latest = {
            name: getattr(progress, name) for name in ("step", "seconds", "other_seconds", "level", "loss")
        }
        latest |= {**counts, "held_out": scores}
        self.history.append(latest)
        state = {
            "identity": self._identity(learner),
            "learner": learner.trained_state(),
            "optimizers": [optimizer.state_dict() for optimizer in optimizers],
            "streams": streams,
            "progress": asdict(progress),
            "history": self.history,
        }
        record = {
            "recipe": self.recipe.model_dump(mode="json", exclude={"output"}),
            "device": self.machine.device.type,
            "processes": self.machine.processes,
            **latest,
            "history": self.history,
        }
        self.staging.mkdir()
        torch.save(state, self.staging / STATE)
        learner.save(self.staging)
        (self.staging / RECORD).write_text(json.dumps(record, indent=1) + "\n", encoding="utf-8")
        (self.staging / STATE).replace(self.folder / STATE)
        self._finish_saving()

    def _finish_saving(self) -> None:
        """A save counts once its state is in place. Move the rest after it, or else drop it all."""
        if (self.staging / STATE).exists():
            (self.staging / RECORD).unlink(missing_ok=True)
        if (self.staging / RECORD).exists():
            for file in sorted(self.staging.iterdir(), key=lambda file: file.name == RECORD):
                file.replace(self.folder / file.name)
        if self.staging.exists():
            shutil.rmtree(self.staging)

    def _identity(self, learner: Learner) -> dict[str, Any]:
        """What may not change between launches. Budgets, rates, batch shapes and the task's options may."""
        # Older checkpoints lack these two keys, and must still match.
        unset = {key for key in ("chat_template", "lora") if getattr(self.recipe.model, key) is None}
        return {
            "model": self.recipe.model.model_dump(exclude={"dtype", *unset}),
            "optimizer": self.recipe.train.optimizer,
            "vocabulary": learner.tokenizer.get_vocab(),
            "set of features": {name: list(value.shape) for name, value in learner.trained_state().items()},
        }
