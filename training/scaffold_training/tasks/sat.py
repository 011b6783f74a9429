"""The SAT task: steps of the teacher's searches, on formulas that grow with the curriculum."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from itertools import islice
from random import Random

from scaffold_generators.sat import notation, random_formulas
from scaffold_generators.sat.formula import Formula, arrange, rename, tidy, variables
from scaffold_generators.sat.notation import MAX_CLAUSES, MAX_VARIABLES, Root
from scaffold_generators.sat.teacher import Step, Teacher
from scaffold_training.task import Sample, Task

TEACHER = Teacher(lookahead=False)
MOST_STEPS = 300  # of one search; later steps are much like the earlier ones
HELD_OUT = 8  # formulas of each band that are scored at a checkpoint
_LITERAL = re.compile(r"x\d+")


class Sat(Task):
    """`clauses` is the size of the largest formula at each level of the curriculum.

    A draw is one formula, as many of its steps, picked at random, as fit in `draw_tokens`, and up to
    `drills` questions about which clause a literal is in.
    """

    def __init__(
        self, clauses: Sequence[int] = (6, 12, 20, 30), draw_tokens: int = 400, drills: int = 10
    ) -> None:
        if not clauses or not all(4 <= size <= MAX_CLAUSES for size in clauses):
            raise ValueError(f"clauses must list sizes from 4 to {MAX_CLAUSES}")
        self.clauses, self.draw_tokens, self.drills = clauses, draw_tokens, drills
        self.levels = len(clauses)
        self.words = notation.vocabulary()

    def vocabulary(self) -> Sequence[str]:
        return list(self.words)

    def features(self, token: str) -> Sequence[str]:
        return self.words.get(token, ())

    def gap_before(self, token: str) -> bool:
        return token.startswith(" @")  # everywhere else a word is found by its neighbour

    def samples(self, rng: Random, level: int) -> Sequence[Sample]:
        root = _disguise(rng, _draw_formula(rng, self.clauses[level]))
        steps = list(islice(TEACHER.steps(root), MOST_STEPS))
        text = notation.write_root(root)
        room = self.draw_tokens - TEACHER.count_tokens(text)
        samples: list[Sample] = []
        for step in _in_random_order(rng, steps):
            sample = _sample(root, text, step)
            room -= TEACHER.count_tokens("".join(sample)[len(text) :])
            if room < 0 and samples:
                break
            samples.append(sample)
        return samples + _drills(rng, text, self.drills)

    def held_out(self) -> Mapping[str, Sequence[Sequence[Sample]]]:
        rng = Random("held out")
        return {
            band: [
                trace(Root(arrange(random_formulas.puzzle(rng, rng.randint(*sizes))).formula))
                for _ in range(HELD_OUT)
            ]
            for band, sizes in random_formulas.BANDS.items()
        }


def trace(root: Root) -> list[Sample]:
    """Every step of the teacher's search, as a run through the runtime would record them."""
    text = notation.write_root(root)
    return [_sample(root, text, step) for step in TEACHER.steps(root)]


def _sample(root: Root, root_text: str, step: Step) -> Sample:
    task = notation.write_state(step.state) if step.state.trail else ""
    thought = TEACHER.write(root, Step(step.state)).partition("<")[0] if step.answer else ""
    return Sample(root_text + task, thought + step.answer, TEACHER.write(root, step))


def _drills(rng: Random, root_text: str, count: int) -> list[Sample]:
    """Cut the formula after a literal, and ask for its clause's label. The steps compute that prefix anyway.

    Without these the model finds a clause by its last few words, and confuses clauses that are alike.
    """
    places = [
        (literal.end(), clause[1])
        for clause in re.finditer(r"( \d+:)(?: -?x\d+)+", root_text)
        for literal in _LITERAL.finditer(root_text, *clause.span())
    ]
    return [Sample(root_text[:end], "", label) for end, label in rng.sample(places, min(count, len(places)))]


def _in_random_order(rng: Random, steps: list[Step]) -> list[Step]:
    """Shuffle, but favour the two steps that a search of any length has once: its start and its solution."""
    solution = [step for step in steps if not step.answer][-1]
    favoured = [step for step in (steps[0], solution) if rng.random() < 0.4]
    return list(dict.fromkeys(favoured + rng.sample(steps, len(steps))))


def _draw_formula(rng: Random, most: int) -> Formula:
    clauses = max(rng.randint(4, most), rng.randint(4, most))
    kind = rng.random()
    if kind < 0.02:  # no clauses, or an empty one
        return random_formulas.uniform(rng, rng.randint(0, 4), 4, (0, 1, 2, 3))
    if kind < 0.4:
        puzzle = random_formulas.puzzle(rng, clauses, most_variables=MAX_VARIABLES)
        return random_formulas.scramble(rng, puzzle) if rng.random() < 0.6 else puzzle
    if kind < 0.6:  # near the ratio at which random 3-SAT is hardest
        return random_formulas.uniform(rng, clauses, max(3, round(clauses / rng.uniform(3, 5))))
    if kind < 0.7:  # clauses that differ in little but their signs
        width = rng.randint(3, 6)
        return random_formulas.uniform(rng, min(clauses, 40), width + rng.randint(0, 1), (width,))
    if kind < 0.8:
        return random_formulas.scramble(rng, _wide_and_mostly_false(rng, clauses))
    widths = rng.choice([(2,), (3,), (2, 3), (1, 2, 2, 3), (1, 2, 3, 4, 5), (2, 2, 2, 3, 9)])
    return random_formulas.uniform(rng, clauses, rng.randint(3, min(3 * clauses, MAX_VARIABLES)), widths)


def _wide_and_mostly_false(rng: Random, clauses: int) -> Formula:
    """Units that deny most variables, and three wide clauses that need one of them."""
    count = rng.randint(2, min(clauses - 2, rng.choice((12, 12, 40))))
    names = range(1, count + 1)
    denials = [(-name,) for name in rng.sample(names, count - rng.randint(1, 2))]
    wide = [
        tuple(name if rng.random() > 0.5 / count else -name for name in names if rng.random() < 0.85)
        for _ in range(3)
    ]
    return (*denials, *filter(None, wide))


def _disguise(rng: Random, formula: Formula) -> Root:
    """Draw names and labels from the whole vocabulary, so that small formulas teach every word.

    A quarter are left unarranged: in arranged ones a literal's place gives away much about its value.
    """
    formula = arrange(formula).formula if rng.random() < 0.75 else tidy(formula)
    used = variables(formula)
    names = dict(zip(used, rng.sample(range(1, MAX_VARIABLES + 1), len(used)), strict=True))
    last = MAX_CLAUSES + 1 - len(formula)
    return Root(rename(formula, names), min(max(1, rng.randint(-10, last + 10)), last))
