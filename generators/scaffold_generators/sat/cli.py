"""`scaffold sat`."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import click

from scaffold import GeneratorLike, Limits
from scaffold.extend import InputError, RunOptions, run_options, warn
from scaffold_generators.problems import Answer, Job, raw_option, solve_all
from scaffold_generators.sat import prose
from scaffold_generators.sat.prose_teacher import ProseTeacher
from scaffold_generators.sat.readers import Problem, read_problems
from scaffold_generators.sat.search import EXACT_LIMITS, LIMITS, Search

BUNDLED = "bundled:sat"
EXACT = "exact:sat"
PROSE_LIMITS = Limits(depth=200, requests=2_000)

T = TypeVar("T")


@click.command()
@click.argument("files", metavar="FILE...", nargs=-1, required=True)
@raw_option
@click.option(
    "--prose", "in_prose", is_flag=True, help="Put each SATBench record's story to --model, unchecked."
)
@run_options
def sat(files: tuple[str, ...], raw: bool, in_prose: bool, options: RunOptions) -> None:
    """Decide whether formulas can be satisfied.

    A FILE holds DIMACS CNF or SATBench records; "-" is standard input. The model is bundled:sat unless
    --model names another, such as exact:sat. Each step is checked, so an answer is proved or unknown.
    Limits apply to each formula.
    """
    problems = [problem for file in files for problem in read_problems(file)]
    for problem in problems:
        for warning in problem.warnings:
            warn(f"warning: {InputError(warning, path=problem.path, line=problem.line)}")
    if in_prose:
        _solve_stories(problems, options)
        return
    model = options.model or BUNDLED
    jobs = [_formula_job(problem, model, checked=not raw) for problem in problems]
    limits = EXACT_LIMITS if model == EXACT else LIMITS
    solve_all(jobs, options, model=model, limits=limits, key="answer", checked=not raw)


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


def _solve_stories(problems: list[Problem], options: RunOptions) -> None:
    model: GeneratorLike | None = options.model or os.environ.get("SCAFFOLD_MODEL")
    if model in (None, "", BUNDLED):
        raise click.UsageError("The bundled model reads clauses, not prose: name another with --model")
    jobs = [Job(each.name, prose.decide, _from_record(prose.story, each), _yes_or_no) for each in problems]
    if model == EXACT:
        model = _teacher_of([_from_record(prose.from_record, problem) for problem in problems])
    solve_all(
        jobs, replace(options, model=None), model=model, limits=PROSE_LIMITS, key="answer", checked=False
    )


def _from_record(read: Callable[[Mapping[str, Any]], T], problem: Problem) -> T:
    try:
        if problem.record is None:
            raise ValueError("--prose needs SATBench records, and DIMACS has no story")
        return read(problem.record)
    except ValueError as error:
        raise InputError(str(error), path=problem.path, line=problem.line) from None


def _yes_or_no(satisfiable: bool) -> Answer:
    return Answer("sat" if satisfiable else "unsat")


def _teacher_of(puzzles: list[prose.Puzzle]) -> GeneratorLike:
    """One generator for all the puzzles: it tells them apart by the story in the prompt."""
    teachers = {puzzle.story: ProseTeacher(puzzle) for puzzle in puzzles}

    async def prose_teacher(context: str) -> str:
        return teachers[max((story for story in teachers if story in context), key=len)](context)

    return prose_teacher
