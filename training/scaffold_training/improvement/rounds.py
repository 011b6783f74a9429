"""The loop: sample, score, train, and score again."""

from __future__ import annotations

import gc
import os
import re
from collections.abc import Awaitable, Callable, Iterator, Sequence
from dataclasses import dataclass
from hashlib import sha256
from itertools import chain, count, islice
from pathlib import Path
from random import Random
from statistics import fmean
from typing import Any

from transformers import AutoConfig

from scaffold import Runtime, ScaffoldError
from scaffold.evaluation import Report, evaluate, read_steps, record_ids
from scaffold.extend import InputError, Source, from_spec
from scaffold_training.adapter import base_of
from scaffold_training.improvement.folder import Folder
from scaffold_training.improvement.sampler import Sampler
from scaffold_training.improvement.settings import Settings
from scaffold_training.improvement.update import update

_COSTS = "cost", "scorer_cost"
_SPEC = re.compile(r"hf:(.+?)((?:,\s*[\w.]+=.*)?)")
_UNTRAINABLE = re.compile(r",\s*(adapter|revision|reasoning)=")


@dataclass(frozen=True)
class Problem:
    """A scaffold and its records, as `evaluate` takes them."""

    scaffold: Callable[..., Awaitable[Any]]
    data: str
    expected: str
    score: str
    limit: int | None


class Improvement:
    """Making one checks all the input.

    Attributes:
        latest: The last scoring of the held-out records by this object, or None.
    """

    def __init__(self, problem: Problem, spec: str, settings: Settings, output: Path) -> None:
        self.problem, self.spec, self.settings = problem, spec, settings
        self.latest: Report | None = None
        self._asked: dict[str, Any] = {
            name: getattr(problem, name) for name in ("expected", "score", "limit")
        }
        ids = record_ids(problem.scaffold, problem.data, **self._asked)
        self.training, self.held_out = split(ids, settings.held_out, settings.seed)
        self._base, self._options = _parse(spec)
        identity = {
            "model": self._load(0).fingerprint,
            "scaffold": getattr(problem.scaffold, "__qualname__", ""),
            "set of records": sha256(repr([self.training, self.held_out]).encode()).hexdigest()[:16],
            "--expected": problem.expected,
            "--score": Path(problem.score).name,
            "--rank": settings.rank,
        }
        self.folder = Folder(output, identity)
        if AutoConfig.from_pretrained(base_of(self._base) or self._base).is_encoder_decoder:
            raise InputError(f"{spec} is an encoder-decoder model, and only a causal one can be improved")

    @property
    def result(self) -> str:
        """The spec of the best round's model."""
        return f"hf:{self.folder.path}{self._options}" if self.folder.best["round"] else self.spec

    def run(self, runtime: Runtime, cost: float | None, **job: Any) -> Iterator[dict[str, Any]]:
        """Each new round's figures. Hold the folder first.

        Args:
            cost: The most US dollars for all rounds.
            job: Further options of `evaluate`.
        """
        folder, settings = self.folder, self.settings
        self._asked |= job
        model = self._load(len(folder.rounds) - 1)
        for number in range(len(folder.rounds), settings.rounds + 1):
            figures: dict[str, Any] = {"round": number, "cost": 0.0, "scorer_cost": 0.0}
            if number:
                model = Sampler(model, settings.temperature, settings.seed)
                sampling = _with(runtime, model, f"round{number}-sampled")
                sampled = self._score(sampling, self._batch(number), settings.samples, figures, cost)
                self._train(number, model, sampled, runtime.settings["journal"])
                figures["sampled_score"], model = sampled.score, self._load(number)
                del sampling
                gc.collect()  # or the models of several rounds stay in memory
            report = self._score(
                _with(runtime, model, f"round{number}-held-out"), self.held_out, 1, figures, cost
            )
            self.latest = report
            figures |= {name: getattr(report, name) for name in ("score", "interval", "errors")}
            figures |= {
                name: fmean(getattr(row, name) for row in report.rows) for name in ("requests", "depth")
            }
            folder.rounds.append(figures)
            folder.save()
            yield figures

    def _score(
        self, runtime: Runtime, only: Sequence[str], samples: int, figures: dict[str, Any], cost: float | None
    ) -> Report:
        """Run some records on what is left of `cost`, and add their cost to the round's `figures`."""
        spent = max(sum(each[key] for each in [*self.folder.rounds, figures]) for key in _COSTS)
        budget = None if cost is None else {"cost": max(cost - spent, 0)}
        scaffold, data = self.problem.scaffold, self.problem.data
        report = evaluate(
            runtime, scaffold, data, only=set(only), samples=samples, budget=budget, **self._asked
        )
        for key in _COSTS:
            figures[key] += getattr(report, key)
        return report

    def _train(self, number: int, sampler: Sampler, sampled: Report, journal: Source) -> None:
        steps = list(read_steps(journal, sampled, sampler.name))
        # Later, a round may well have nothing to learn from. In the first it is a mistake.
        if number == 1 and sampled.errors == len(sampled.rows):
            raise ScaffoldError(f"Every run failed. The first: {sampled.rows[0].error}")
        if number == 1 and not steps:
            raise ScaffoldError(
                "The scaffold sent no request to the model in --model, so there is nothing to train"
            )
        if not self.folder.adapter(number).exists():
            with self.folder.writing(number) as staging:
                seed = self.settings.seed + number
                update(self._location(number - 1), sampler, steps, self.settings, seed, staging)

    def _location(self, number: int) -> str:
        return str(self.folder.adapter(number).resolve()) if number > 0 else self._base

    def _load(self, number: int) -> Any:
        return from_spec(f"hf:{self._location(number)}{self._options}")

    def _batch(self, number: int) -> list[str]:
        """Every record comes up once before any comes again."""
        ids, size = self.training, min(self.settings.batch, len(self.training))
        epochs = (Random(f"{self.settings.seed} {epoch}").sample(ids, len(ids)) for epoch in count())
        return list(islice(chain.from_iterable(epochs), (number - 1) * size, number * size))


def _with(runtime: Runtime, model: Any, run_id: str) -> Runtime:
    """Not `runtime.options`, whose copies keep each other's models loaded."""
    return Runtime(**{**runtime.settings, "model": model, "run_id": run_id})


def split(ids: Sequence[str], share: float, seed: int) -> tuple[list[str], list[str]]:
    """The records to train on, and those held out. Copies of a record stay on one side."""
    distinct = [each for each in ids if "-" not in each]
    if len(distinct) < 2:
        raise InputError(
            "Improving needs at least two different records: one to train on, and one to hold out"
        )
    aside = set(Random(seed).sample(distinct, min(max(round(share * len(distinct)), 1), len(distinct) - 1)))
    return [each for each in ids if each.partition("-")[0] not in aside], [
        each for each in ids if each in aside
    ]


def _parse(spec: str) -> tuple[str, str]:
    """Where the model is, and the spec's options."""
    if not (found := _SPEC.fullmatch(spec)):
        raise InputError(f"Only a local model can be trained: give --model hf:NAME_OR_FOLDER, and not {spec}")
    location, options = (spec[3:], "") if os.path.isdir(spec[3:]) else found.groups()
    if option := _UNTRAINABLE.search(options):
        advice = "use --reasoning" if option[1] == "reasoning" else f"name a folder with that {option[1]}"
        raise InputError(f"The model to improve cannot have {option[1]}= in its spec; {advice}")
    location = os.path.expanduser(location)
    return os.path.abspath(location) if os.path.isdir(location) else location, options
