"""`scaffold sat`."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import click

from scaffold import GeneratorLike, Limits
from scaffold.extend import InputError, RunOptions, run_options, warn
from scaffold_generators.tasks.problems import UNKNOWN, Answer, Job, raw_option, solve_all
from scaffold_generators.tasks.sat import prose
from scaffold_generators.tasks.sat.formula import Clause
from scaffold_generators.tasks.sat.prose_teacher import ProseTeacher
from scaffold_generators.tasks.sat.readers import Problem
from scaffold_generators.tasks.sat.search import EXACT_LIMITS, LIMITS, Search
from scaffold_generators.tasks.sat.stories.files import Story, read_puzzles
from scaffold_generators.tasks.sat.stories.reading import READER
from scaffold_generators.tasks.sat.stories.search import StorySearch

BUNDLED = "bundled:sat"
EXACT = "exact:sat"
PROSE_LIMITS = Limits(depth=200, requests=2_000)
READING_CONCURRENCY = 64  # the conditions of a puzzle are read in one batch
STORIES_AT_ONCE = 8  # enough to keep that batch full; more would only delay the first answer

T = TypeVar("T")
CAVEAT = "The answer is for this reading. Nothing proves that the reading is right."


@click.command()
@click.argument("files", metavar="FILE...", nargs=-1, required=True)
@raw_option
@click.option(
    "--prose",
    "in_prose",
    is_flag=True,
    help="Read a record's story though it has clauses. With --model, that model does it all, unchecked.",
)
@click.option("--reader", metavar="SPEC", help=f"The model that reads conditions. The default is {READER}.")
@run_options
def sat(files: tuple[str, ...], raw: bool, in_prose: bool, reader: str | None, options: RunOptions) -> None:
    """Decide whether formulas, or puzzles in words, can be satisfied.

    A FILE holds DIMACS CNF, SATBench records or typed conditions; "-" is standard input. The model that
    searches is bundled:sat unless --model names another, such as exact:sat. Each step of the search is checked,
    so an answer is proved or unknown; but nothing proves that words were read rightly. Limits apply to each
    problem.
    """
    puzzles = [puzzle for file in files for puzzle in read_puzzles(file, prose=in_prose)]
    for puzzle in puzzles:
        for warning in puzzle.warnings if isinstance(puzzle, Problem) else ():
            warn(f"warning: {InputError(warning, path=puzzle.path, line=puzzle.line)}")
    sole_model = options.model or os.environ.get("SCAFFOLD_MODEL")
    if in_prose and sole_model and sole_model != BUNDLED and not reader:
        _solve_with_one_model([each for each in puzzles if isinstance(each, Story)], sole_model, options)
        return
    model = options.model or BUNDLED
    jobs = [
        _formula_job(each, model, checked=not raw)
        if isinstance(each, Problem)
        else _story_job(each, model, reader or READER, checked=not raw)
        for each in puzzles
    ]
    limits = EXACT_LIMITS if model == EXACT else LIMITS
    at_once = None
    if any(isinstance(each, Story) for each in puzzles):
        limits, at_once = replace(limits, concurrency=READING_CONCURRENCY), STORIES_AT_ONCE
    solve_all(jobs, options, model=model, limits=limits, key="answer", checked=not raw, at_once=at_once)


def _story_job(story: Story, model: str, reader: str, *, checked: bool) -> Job:
    search = StorySearch(story, reader=reader, checked=checked, bounded=model == BUNDLED)
    read, so_far = partial(_story_answer, search), partial(_story_so_far, search)
    return Job(story.name, search.scaffold, search.task, read, so_far)


def _formula_job(problem: Problem, model: str, *, checked: bool) -> Job:
    search = Search(problem.formula, checked=checked)
    if model == BUNDLED and (excess := search.excess()):
        message = f"too large for {BUNDLED}: {excess}. Use --model {EXACT}"
        raise InputError(message, path=problem.path, line=problem.line)

    def read(value: str) -> Answer:
        assignment = search.assignment(value)
        if assignment is None:
            return Answer("unsat")
        return Answer("sat", " ".join(map(str, assignment)), {"assignment": assignment})

    return Job(problem.name, search.scaffold, search.task, read)


def _solve_with_one_model(stories: list[Story], spec: str, options: RunOptions) -> None:
    """The paper's form."""
    jobs = [Job(each.name, prose.decide, _from_record(prose.story, each), _yes_or_no) for each in stories]
    model = (
        _teacher_of([_from_record(prose.from_record, each) for each in stories]) if spec == EXACT else spec
    )
    solve_all(
        jobs, replace(options, model=None), model=model, limits=PROSE_LIMITS, key="answer", checked=False
    )


def _from_record(read: Callable[[Mapping[str, Any]], T], story: Story) -> T:
    try:
        if story.record is None:
            raise ValueError("--prose with --model needs SATBench records; for typed text, leave out --prose")
        return read(story.record)
    except ValueError as error:
        raise InputError(str(error), path=story.path, line=story.line) from None


def _yes_or_no(satisfiable: bool) -> Answer:
    return Answer("sat" if satisfiable else "unsat")


def _teacher_of(puzzles: list[prose.Puzzle]) -> GeneratorLike:
    """One generator for all the puzzles: it tells them apart by the story in the prompt."""
    teachers = {puzzle.story: ProseTeacher(puzzle) for puzzle in puzzles}

    async def prose_teacher(context: str) -> str:
        return teachers[max((story for story in teachers if story in context), key=len)](context)

    return prose_teacher


def _story_answer(search: StorySearch, value: str) -> Answer:
    """The verdict, after a run that gave `value`. Raises ValueError if that is no answer."""
    assignment, shown = search.assignment(value), _story_so_far(search)
    fields, lines = {**shown.fields, "note": CAVEAT}, list(shown.lines)
    if assignment is not None:
        fields["assignment"] = [[holds, name] for name, holds in assignment.items()]
        lines += [
            "Assignment:",
            *(f"  {'yes' if holds else 'no ':3}  {name}" for name, holds in assignment.items()),
        ]
    return Answer("unsat" if assignment is None else "sat", "", fields, [*lines, CAVEAT])


def _story_so_far(search: StorySearch) -> Answer:
    """An unknown answer, with how each condition was read."""
    reading = search.reading
    if reading is None:
        return Answer(UNKNOWN)

    def spell(clause: Clause) -> list[Any]:
        return [[literal > 0, reading.names[abs(literal) - 1]] for literal in clause]

    story = [*search.story.aside, *reading.story]
    lines = ["Not taken as conditions:", *(f"  {sentence}" for sentence in story)] if story else []
    fields: dict[str, Any] = {"conditions": [], "reading": [], "clauses": [], "story": story}
    lines.append("Reading:")
    for number, (condition, formula) in enumerate(zip(reading.conditions, reading.formulas, strict=True), 1):
        clauses = list(map(spell, formula))
        fields["conditions"].append(condition.text)
        fields["clauses"].append(None if condition.fault else clauses)
        fields["reading"].append(None if condition.fault else spell(tuple(dict.fromkeys(sum(formula, ())))))
        written = [" or ".join(f"{'' if sign else 'not '}[{name}]" for sign, name in c) for c in clauses]
        lines.append(f"{number:3}. {condition.text}")
        lines += [
            f"       {text}"
            for text in written or [f"not read: {condition.fault}" if condition.fault else "always true"]
        ]
    return Answer(UNKNOWN, "", fields, lines)
