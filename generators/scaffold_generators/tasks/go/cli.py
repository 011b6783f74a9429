"""`scaffold go`."""

import os
import re
import warnings

import click

from scaffold.extend import InputError, RunOptions, run_options, warn
from scaffold_generators.tasks.go.boards import read_board, read_positions, read_side
from scaffold_generators.tasks.go.notation import VALUES
from scaffold_generators.tasks.go.rules import Position
from scaffold_generators.tasks.go.search import BUNDLED_LIMITS, EXACT_LIMITS, LIMITS, Search
from scaffold_generators.tasks.problems import UNKNOWN, Answer, Job, raw_option, solve_all

BUNDLED = "bundled:go"
EXACT = "exact:go"
ADVICE = f"The bundled model proves only crowded boards: use --model {EXACT}"


def _is_white(_context: click.Context, _parameter: click.Parameter, name: str) -> bool:
    try:
        return read_side(name)
    except ValueError as error:
        raise click.BadParameter(str(error)) from None


@click.command()
@click.argument("sources", metavar="BOARD_OR_FILE...", nargs=-1, required=True)
@click.option(
    "--to-move",
    "white",
    default="black",
    metavar="black|white",
    callback=_is_white,
    help="The side to move, where the input does not say. The default is black.",
)
@raw_option
@run_options
def go(sources: tuple[str, ...], white: bool, raw: bool, options: RunOptions) -> None:
    """Decide whether the side to move wins at 4x4 Go.

    A BOARD is its rows from the top, with X for Black and O for White: .XOX/.O../XXOX/O.XX. A FILE holds such
    boards, JSON records or SGF; "-" is standard input. The model is bundled:go, which proves crowded boards,
    unless --model names another, such as exact:go. Each step is checked, so an answer is proved or unknown.
    Limits apply to each position.
    """
    model = options.model or BUNDLED
    advice = ADVICE if model == BUNDLED else ""
    jobs = [_job(*named, not raw, advice) for source in sources for named in _read(source, white)]
    limits = {EXACT: EXACT_LIMITS, BUNDLED: BUNDLED_LIMITS}.get(model, LIMITS)
    solve_all(jobs, options, model=model, limits=limits, key="value", checked=not raw)


def _read(source: str, white: bool) -> list[tuple[str, Position]]:
    """The positions that one argument gives, each with a name."""
    if _is_board(source):
        try:
            position = read_board(source, white)
        except ValueError as error:
            raise InputError(f"{source[:60]}: {error}") from None
        return [(position.board, position)]
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always", UserWarning)
        found = read_positions(source, white)
    for note in dict.fromkeys(str(note.message) for note in notes):
        warn(f"warning: {InputError(note, path=source)}")
    if len(found) == 1:
        return [(source, found[0][1])]
    return [(f"{source}:{line or number}", position) for number, (line, position) in enumerate(found, 1)]


def _is_board(source: str) -> bool:
    """Whether an argument was meant as a board, even a mistyped one, and not as a file."""
    marks = len(re.findall(r"[XO./\s]", source, re.IGNORECASE))
    return marks > 0.75 * len(source) and not os.path.isfile(source)


def _job(name: str, position: Position, checked: bool, advice: str) -> Job:
    search = Search(position, checked=checked)

    def read(value: str) -> Answer:
        if value not in VALUES:
            raise ValueError(f"the model returned {value[:40]!r}")
        tried = search.tried()
        side = "White" if position.white else "Black"
        by = f", by playing point {search.last_try()}" if checked and value == "win" and tried else ""
        return Answer(value, f"for {side}{by}", {"tried": tried})

    def so_far() -> Answer:
        return Answer(UNKNOWN, fields={"tried": search.tried()})

    return Job(name, search.scaffold, search.task, read, so_far, advice)
