"""The paper's SAT experiment: DPLL traces on puzzles in prose, for fine-tuning a pretrained model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from random import Random

from scaffold import Generator, Limits
from scaffold.extend import InputError, read_records
from scaffold_generators.tasks.sat import prose, random_formulas
from scaffold_generators.tasks.sat.prose import Puzzle
from scaffold_generators.tasks.sat.prose_teacher import ProseTeacher
from scaffold_training.task import Sample, Task, record, record_sync

SCORED = 8  # traces of each band that are scored at a checkpoint


class Prose(Task):
    """Puzzles from the SATBench file at `path`, or from templates if it is None.

    `bands` gives each split's least and most clauses. Training takes puzzles in `train_bands` that use at
    most `variables` variables: `puzzles` of them from templates (None: no end). Up to `tests` of each band
    are held out, and never more than half of a file's.
    """

    def __init__(
        self,
        path: str | None = None,
        bands: Mapping[str, Sequence[int]] = random_formulas.BANDS,
        train_bands: Sequence[str] = ("easy", "medium"),
        variables: int = 15,
        puzzles: int | None = None,
        tests: int = 100,
    ) -> None:
        if not train_bands or not set(train_bands) <= set(bands):
            raise ValueError(f"train_bands must name some of {', '.join(bands)}")
        if not all(len(band) == 2 and 1 <= band[0] <= band[1] for band in bands.values()):
            raise ValueError("each band must be [least, most] clauses")
        if not 2 <= variables <= len(prose.NAMES) and not path:
            raise ValueError(f"variables must be from 2 to {len(prose.NAMES)}")
        self.bands, self.train_bands, self.variables = bands, train_bands, variables
        rng = Random("prose")
        if path:
            self.tests, self.training = self._split(read_puzzles(path), rng, tests)
            if not self.training:
                raise InputError(f"no puzzle of at most {variables} variables is left to train on", path=path)
        else:
            self.tests = {band: [self._write(rng, band) for _ in range(tests)] for band in bands}
            self.training = [self._write(rng, rng.choice(train_bands)) for _ in range(puzzles or 0)]
        self.size = sum(len(trace(puzzle)) for puzzle in self.training) or None

    def _split(
        self, puzzles: list[Puzzle], rng: Random, tests: int
    ) -> tuple[dict[str, list[Puzzle]], list[Puzzle]]:
        rng.shuffle(puzzles)
        held_out, training = {}, []
        for band, (least, most) in self.bands.items():
            within = [puzzle for puzzle in puzzles if least <= len(puzzle.formula) <= most]
            if count := min(tests, len(within) // 2):
                held_out[band] = within[:count]
            if band in self.train_bands:
                training += [puzzle for puzzle in within[count:] if len(puzzle.names) <= self.variables]
        return held_out, training

    def _write(self, rng: Random, band: str) -> Puzzle:
        """A puzzle from templates. Its answer is drawn first, so that guessing gets half right."""
        wanted = rng.random() < 0.5
        for _ in range(200):
            clauses = rng.randint(*self.bands[band])
            if clauses >= 4 and self.variables >= 4 and rng.random() < 0.5:
                formula = random_formulas.puzzle(rng, clauses, most_variables=self.variables)
            else:
                count = rng.randint(2, min(self.variables, clauses + 1))
                formula = random_formulas.uniform(rng, clauses, count, (1, 2, 2, 2, 2, 3))
            puzzle = prose.write(rng, random_formulas.scramble(rng, formula))
            if ProseTeacher(puzzle).satisfiable() == wanted:
                break
        return puzzle

    def samples(self, rng: Random, level: int) -> Sequence[Sample]:
        return trace(
            rng.choice(self.training) if self.training else self._write(rng, rng.choice(self.train_bands))
        )

    def held_out(self) -> Mapping[str, Sequence[Sequence[Sample]]]:
        return {band: [trace(puzzle) for puzzle in puzzles[:SCORED]] for band, puzzles in self.tests.items()}

    def problems(self) -> Mapping[str, Sequence[Puzzle]]:
        return self.tests

    async def solve(self, problem: Puzzle, model: Generator) -> Mapping[str, float]:
        exact = await record(ProseTeacher(problem), prose.decide, problem.story)
        limits = Limits(requests=4 * len(exact.samples) + 8)  # so that a model that loops still ends
        run = await record(model, prose.decide, problem.story, limits=limits, keep_failed=True)
        return {
            "answer": run.value == exact.value,
            "trace": run.samples == exact.samples,
            "finished": run.error is None,
            "active_context": run.stats.local_space,
            "trajectory": run.stats.output_tokens,
        }


def trace(puzzle: Puzzle) -> list[Sample]:
    """The teacher's steps on a puzzle."""
    return record_sync(ProseTeacher(puzzle), prose.decide, puzzle.story).samples


def read_puzzles(path: str) -> list[Puzzle]:
    """The distinct puzzles of a SATBench file. Raises InputError."""
    puzzles = []
    for line, fields in read_records(path):
        try:
            if not isinstance(fields, dict):
                raise ValueError("a SATBench record must be a JSON object")
            puzzles.append(prose.from_record(fields))
        except ValueError as error:
            raise InputError(str(error), path=path, line=line) from None
    return list(dict.fromkeys(puzzles))
