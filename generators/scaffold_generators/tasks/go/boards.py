"""Reading positions: a board as text, a file of boards, JSON records, or SGF."""

import re
from collections.abc import Iterator
from typing import Any

from scaffold.extend import InputError, Source, parse_records, read_text
from scaffold_generators.tasks.go.bitboards import POINTS, SIDE
from scaffold_generators.tasks.go.rules import Position, check_comment, check_komi, points_marked

LIMIT = 16 * 2**20
"""The most characters in a file: some 800,000 boards."""

EXAMPLE = "XO../..../..../...X"
_SIDES = {"black": False, "b": False, "x": False, "white": True, "w": True, "o": True}
_SIDE_KEY = re.compile(
    r"(side|player|colou?r)?(to(move|play))|(next|current|active|whose)?(turn|player|side|colou?r)|next|mover"
)
_FLAG_KEY = re.compile(r"(?:is)?(black|white)s?(?:to(?:move|play)|turn|first)")
_FLAGS = {"true": True, "1": True, "yes": True, "false": False, "0": False, "no": False}


def read_side(name: object) -> bool:
    """Whether `name` is White's. Raises ValueError if it is neither side's."""
    if not isinstance(name, str) or name.strip().lower() not in _SIDES:
        raise ValueError(f"the side to move must be black or white, not {str(name)[:20]!r}")
    return _SIDES[name.strip().lower()]


def read_board(text: str, white: bool = False, ko: int | None = None) -> Position:
    """A board such as `XO../..../..../...X`, with `X` for Black. `ko` is a point that the mover may not take.

    Raises ValueError if it is not a 4x4 board, or not a legal one.
    """
    rows = ["".join(row.split()) for row in re.split(r"[/\n]", text.strip().upper())]
    if len(rows) == 1 and len(rows[0]) == POINTS:
        rows = [rows[0][start : start + SIDE] for start in range(0, POINTS, SIDE)]
    for number, row in enumerate(rows, 1):
        if stray := re.search(r"[^XO.]", row):
            raise ValueError(f"row {number} has {stray[0]!r}; a board is X, O and dots, as in {EXAMPLE}")
    if len(rows) != SIDE:
        raise ValueError(f"the board must be 4x4, but has {len(rows)} row{'s' * (len(rows) != 1)}")
    for number, row in enumerate(rows, 1):
        if len(row) != SIDE:
            raise ValueError(f"the board must be 4x4, but row {number} is {len(row)} wide")
    own, other = (points_marked("".join(rows), letter) for letter in ("OX" if white else "XO"))
    position = Position(own, other, 0 if ko is None else 1 << ko, white)
    if flaw := position.flaw():
        raise ValueError(f"the position is illegal: {flaw}")
    return position


def read_positions(path: Source, white: bool = False) -> list[tuple[int | None, Position]]:
    """The positions in a file ("-" is standard input), each with its line; None for the games of an SGF file.

    `white` is the side to move where the file does not say. The format is told from the content.
    Raises InputError, with the place and the cause, if any position is broken.
    """
    text = read_text(path, limit=LIMIT)
    found: list[tuple[int | None, Position]]
    if not text.lstrip().startswith(("{", "[")) and re.search(r"(?m)^(?!#).*?\(\s*;", text):
        from scaffold_generators.tasks.go.sgf import read_games  # Only SGF needs sgfmill.

        found = [(None, position) for position in read_games(text, path, white)]
    elif re.search(r"(?m)^[ \t]*[{\[]", text):
        found = list(_from_records(text, path, white))
    else:
        found = list(_from_lines(text, path, white))
    if not found:
        raise InputError("holds no position", path=path)
    return found


def _from_records(text: str, path: Source, white: bool) -> Iterator[tuple[int, Position]]:
    for line, record in parse_records(text, path):
        try:
            yield line, _from_record(record, white)
        except ValueError as error:
            raise InputError(str(error), path=path, line=line) from None


def _from_record(record: Any, white: bool) -> Position:
    fields = record if isinstance(record, dict) else {"board": record}
    fields = {re.sub(r"[\s_-]", "", name).lower(): value for name, value in fields.items()}
    board, ko = fields.get("board"), fields.get("ko", fields.get("kopoint"))
    if isinstance(board, list) and all(isinstance(row, str) for row in board):
        board = "/".join(board)
    if not isinstance(board, str):
        raise ValueError(f'a record needs a "board", such as "{EXAMPLE}"')
    if ko is not None and (type(ko) is not int or not 0 <= ko < POINTS):
        raise ValueError(f'"ko" must be a point from 0 to 15, not {str(ko)[:20]!r}')
    check_komi(fields.get("komi"))
    return read_board(board, _side_of(fields, white), ko)


def _side_of(fields: dict[str, Any], white: bool) -> bool:
    """Whether White is to move. To pass over a key that says so would be to solve another problem."""
    said = {}
    for name, value in fields.items():
        if value is not None and _SIDE_KEY.fullmatch(name):
            if not (name == "turn" and "tomove" in fields and type(value) is int):  # that counts the moves
                said[name] = read_side(value)
        elif value is not None and (flag := _FLAG_KEY.fullmatch(name)):
            if (is_set := _FLAGS.get(str(value).lower())) is None:
                raise ValueError(f'"{name}" must be true or false, not {str(value)[:20]!r}')
            said[name] = is_set == (flag[1] == "white")
        elif name in ("black", "white") and isinstance(value, bool):  # as text, it is a player's name
            said[name] = value == (name == "white")
    if len(set(said.values())) > 1:
        raise ValueError(f"{' and '.join(said)} disagree on the side to move")
    for name, value in () if said else fields.items():
        names_a_side = str(value).lower() in ("black", "white", "b", "w")
        if names_a_side and name not in ("winner", "result", "value", "id"):
            raise ValueError(f'the key "{name[:20]}" is not known. For the side to move, write "to_move"')
    return next(iter(said.values()), white)


def _from_lines(text: str, path: Source, white: bool) -> Iterator[tuple[int, Position]]:
    """A board is one line, or four lines of a row each. Lines that start with # are comments."""
    check_comment(text, white)
    lines = ((number, line.strip()) for number, line in enumerate(text.split("\n"), 1))
    lines = ((number, line) for number, line in lines if line and not line.startswith("#"))
    for number, line in lines:
        is_row = "/" not in line and len("".join(line.split())) == SIDE
        rest = [row for _, (_, row) in zip(range(SIDE - 1), lines, strict=False)] if is_row else []
        try:
            yield number, read_board("/".join([line, *rest]), white)
        except ValueError as error:
            raise InputError(str(error), path=path, line=number) from None
