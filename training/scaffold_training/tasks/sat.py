"""The SAT task: a curriculum of growing formulas, and the measures of a model that solves them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from glob import glob
from random import Random

from scaffold import Generator
from scaffold.bundled import Step
from scaffold_generators.tasks.sat import notation, random_formulas
from scaffold_generators.tasks.sat.checker import check
from scaffold_generators.tasks.sat.formula import Formula, arrange, satisfies
from scaffold_generators.tasks.sat.notation import MAX_CLAUSES, UNSAT, Root
from scaffold_generators.tasks.sat.readers import read_problems
from scaffold_generators.tasks.sat.search import LIMITS, RETRIES, Search, solver
from scaffold_training import Recording, Sample, Task, record
from scaffold_training.tasks.sat_samples import draw, trace

PROBLEMS = 100  # of each band
RANDOM_PROBLEMS = 20  # each takes as long as ten from a band
HELD_OUT = 8  # of each band, scored at every checkpoint


class Sat(Task):
    """Deciding formulas in the notation of `scaffold sat`.

    Args:
        clauses: The size of the largest formula at each level of the curriculum.
        draw_tokens: How much of one formula's search is drawn, the formula included.
        drills: How many of each drill go with a formula.
        plain_share: The share of formulas whose variables and labels count from 1, not drawn at random.
        files: Splits to evaluate on in place of our own: a name, and a pattern of files that `scaffold sat` reads.
    """

    def __init__(
        self,
        clauses: Sequence[int] = (8, 14, 20, 30),
        draw_tokens: int = 400,
        drills: int = 10,
        plain_share: float = 0.0,
        files: Mapping[str, str] | None = None,
    ) -> None:
        if not clauses or not all(4 <= size <= MAX_CLAUSES for size in clauses):
            raise ValueError(f"clauses must list sizes from 4 to {MAX_CLAUSES}")
        self.clauses, self.draw_tokens, self.drills = clauses, draw_tokens, drills
        self.plain_share, self.files = plain_share, files
        self.levels = len(clauses)
        self.words = notation.vocabulary()

    def vocabulary(self) -> Sequence[str]:
        return list(self.words)

    def features(self, token: str) -> Sequence[str]:
        return self.words.get(token, ())

    def gap_before(self, token: str) -> bool:
        return token.startswith(" @")  # everywhere else a word is found by its neighbour

    def samples(self, rng: Random, level: int) -> Sequence[Sample]:
        return draw(rng, self.clauses[level], self.draw_tokens, self.drills, self.plain_share)

    def held_out(self) -> Mapping[str, Sequence[Sequence[Sample]]]:
        bands = _bands(Random("held out"), HELD_OUT)
        return {band: [trace(Root(arrange(each).formula)) for each in bands[band]] for band in bands}

    def problems(self) -> Mapping[str, Sequence[Formula]]:
        if self.files:
            return {name: _read_all(pattern) for name, pattern in self.files.items()}
        rng = Random("problems")
        splits = _bands(rng, PROBLEMS)
        if max(self.clauses) >= 91:
            splits["random 3-SAT"] = [random_formulas.uniform(rng, 91, 20) for _ in range(RANDOM_PROBLEMS)]
        return splits

    async def solve(self, problem: Formula, model: Generator) -> Mapping[str, float]:
        """Measure a raw run. `proved`, `requests` and `extra_requests` are those of checked mode.

        `answer` is the verdict; `assignment` also needs a `sat` to carry values that satisfy the formula;
        `strict` needs every step to be sound, and `trace` every step to be the teacher's.
        """
        search = Search(problem)
        expected = trace(Root(search.arranged.formula))
        satisfiable = not expected[-1].assistant_content.endswith(f"{UNSAT}</return>")
        raw, unsound = await _run(search, model, checked=False)
        try:
            assignment = search.assignment(raw.value or "")
            right = (assignment is not None) == satisfiable
        except ValueError:
            assignment, right = None, False
        strict = right and not unsound
        # With nothing to reject, a checked run would be the same run again.
        checked, rejected = (raw, 0) if strict else await _run(search, model, checked=True)
        return {
            "answer": right,
            "assignment": right and (assignment is None or satisfies(assignment, problem)),
            "strict": strict,
            "trace": raw.samples == expected,
            "active_context": raw.stats.local_space,
            "trajectory": raw.stats.output_tokens,
            "proved": checked.error is None,
            "requests": checked.stats.requests,
            "extra_requests": rejected,
        }


async def _run(search: Search, model: Generator, *, checked: bool) -> tuple[Recording, int]:
    """A run, and how many of its replies were not sound steps. Only if `checked` are those asked again."""
    sound = 0

    def judge(step: Step) -> bool:
        nonlocal sound
        sound += (accepted := check(step))
        return accepted or not checked

    scaffold = solver(judge, RETRIES if checked else 0)
    run = await record(model, scaffold, search.task, limits=LIMITS, keep_failed=True)
    return run, run.stats.requests - sound


def _bands(rng: Random, count: int) -> dict[str, list[Formula]]:
    return {
        band: [random_formulas.puzzle(rng, rng.randint(*sizes)) for _ in range(count)]
        for band, sizes in random_formulas.BANDS.items()
    }


def _read_all(pattern: str) -> list[Formula]:
    if not (paths := sorted(glob(pattern))):
        raise ValueError(f"no file matches {pattern}")
    return [problem.formula for path in paths for problem in read_problems(path)]
