"""Training samples for SAT: random formulas, steps of the teacher's search on them, and two drills."""

from __future__ import annotations

import re
from itertools import islice
from random import Random

from scaffold_generators.tasks.sat import notation, random_formulas
from scaffold_generators.tasks.sat.formula import Formula, arrange, rename, tidy, variables
from scaffold_generators.tasks.sat.notation import MAX_CLAUSES, MAX_VARIABLES, Root, State
from scaffold_generators.tasks.sat.teacher import Step, Teacher
from scaffold_training.task import Sample

TEACHER = Teacher(lookahead=False)
MOST_STEPS = 300  # of one search; later steps are much like the earlier ones
_LITERAL = re.compile(r"x\d+")


def draw(rng: Random, most_clauses: int, tokens: int, drills: int, plain_share: float) -> list[Sample]:
    """One formula, as many of its steps as fit in `tokens` with it, and up to `drills` of each drill.

    With the chance `plain_share` the formula is named and ordered just as `scaffold sat` would show it.
    Without the drills a model finds its place in a clause by the last few words, not by the label, and so
    confuses clauses that are alike.
    """
    formula = _draw_formula(rng, most_clauses)
    plain = plain_share and rng.random() < plain_share
    root = Root(arrange(formula).formula) if plain else _disguise(rng, formula)
    steps = _in_random_order(rng, list(islice(TEACHER.steps(root), MOST_STEPS)))
    text = notation.write_root(root)
    room = tokens - TEACHER.count_tokens(text)
    samples: list[Sample] = []
    for step in steps:
        sample = _sample(root, text, step)
        room -= TEACHER.count_tokens("".join(sample)[len(text) :])
        if room < 0 and samples:
            break
        samples.append(sample)
    states = [step.state for step in steps[: len(samples)]]
    return samples + _reading_drills(rng, root, text, states, drills) + _label_drills(rng, text, drills)


def trace(root: Root) -> list[Sample]:
    """Every step of the teacher's search, as a run through the runtime would record them."""
    text = notation.write_root(root)
    return [_sample(root, text, step) for step in TEACHER.steps(root)]


def _task(state: State) -> str:
    return notation.write_state(state) if state.trail else ""  # the root's task is the formula alone


def _sample(root: Root, root_text: str, step: Step) -> Sample:
    thought = TEACHER.write(root, Step(step.state)).partition("<")[0] if step.answer else ""
    return Sample(root_text + _task(step.state), thought + step.answer, TEACHER.write(root, step))


def _reading_drills(rng: Random, root: Root, root_text: str, states: list[State], count: int) -> list[Sample]:
    """Ask for the reading of a clause of three literals or more, out of turn, in one of these frames."""
    labels = [label for label, clause in enumerate(root.formula, root.first) if len(clause) >= 3]
    drills = []
    for label in rng.sample(labels, min(count, len(labels))):
        readings = {state: notation.write_reading(root, label, state.trail) for state in states}
        state, start = max(readings, key=lambda state: len(readings[state])), f" @{label}"
        drills.append(Sample(root_text + _task(state), start, readings[state].removeprefix(start)))
    return drills


def _label_drills(rng: Random, root_text: str, count: int) -> list[Sample]:
    """Cut the formula after a literal, and ask for its clause's label. The steps compute that prefix anyway."""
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
    if kind < 0.35:
        puzzle = random_formulas.puzzle(rng, clauses, most_variables=MAX_VARIABLES)
        return random_formulas.scramble(rng, puzzle) if rng.random() < 0.6 else puzzle
    if kind < 0.55:  # near the ratio at which random 3-SAT is hardest
        return random_formulas.uniform(rng, clauses, max(3, round(clauses / rng.uniform(3, 5))))
    if kind < 0.73:  # clauses that differ in little but their signs
        width = rng.randint(3, 6)
        return random_formulas.uniform(rng, min(clauses, 40), width + rng.randint(0, 1), (width,))
    if kind < 0.82:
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
