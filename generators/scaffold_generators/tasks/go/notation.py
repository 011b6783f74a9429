"""How a proof is written as calls and returns, in few tokens: one for each row of the board.

A frame's task is a position, such as `w[xo../..../..../...x]`: White is to move, `x` marks the mover's
stones and `o` the opponent's. `ko5:` in front forbids point 5. The frame tries a move by writing
` 5=<call>POSITION</call>`. The child's answer takes the call's place, which leaves ` 5=win` or ` 5=lose`,
and the frame ends with `<return>win</return>` or `<return>lose</return>`.
"""

import re
from collections.abc import Mapping
from itertools import product

from scaffold_generators.tasks.go.bitboards import POINTS, SIDE
from scaffold_generators.tasks.go.rules import Position, Value, points_marked

VALUES: tuple[Value, Value] = ("win", "lose")
Tried = Mapping[int, Value]
"""The moves that a frame has tried, in order, each with the opponent's outcome."""

_POINT = r"(?:1[0-5]|[0-9])"
_POSITION = re.compile(rf"(?:ko({_POINT}):)?([bw])\[((?:[.xo]{{4}}/){{3}}[.xo]{{4}})\]")
_TRIED = re.compile(rf" ({_POINT})=(win|lose)")
_MOVE = re.compile(rf" ({_POINT})=")

# By the mover's four bits and then the opponent's: training writes millions of positions.
_ROWS = [
    [
        "".join("x" if own >> i & 1 else "o" if other >> i & 1 else "." for i in range(SIDE))
        for other in range(16)
    ]
    for own in range(16)
]


def write_position(position: Position) -> str:
    """The task of the frame that proves `position`."""
    own, other, ko, white = position
    rows = "/".join([_ROWS[own >> start & 15][other >> start & 15] for start in range(0, POINTS, SIDE)])
    return f"{f'ko{ko.bit_length() - 1}:' if ko else ''}{'w' if white else 'b'}[{rows}]"


def read_position(text: str) -> Position:
    """The position that `text` writes. Raises ValueError if it writes none, or an illegal one."""
    match = _POSITION.fullmatch(text)
    if not match:
        raise ValueError(f"{text[:60]!r} is not a position such as b[xo../..../..../...x]")
    ko = 1 << int(match[1]) if match[1] else 0
    position = Position(points_marked(match[3], "x"), points_marked(match[3], "o"), ko, match[2] == "w")
    if flaw := position.flaw():
        raise ValueError(f"in {text}, {flaw}")
    return position


def open_call(point: int) -> str:
    """The first token of a try."""
    return f" {point}=<call>"


def write_call(point: int, child: Position) -> str:
    """The step that tries a move."""
    return f"{open_call(point)}{write_position(child)}</call>"


def write_return(value: Value) -> str:
    """The step that ends a frame."""
    return f"<return>{value}</return>"


def read_move(thought: str) -> int | None:
    """The point named by the text before a call, or None if it names none."""
    match = _MOVE.fullmatch(thought)
    return int(match[1]) if match else None


def write_tried(tried: Tried) -> str:
    """A frame's text after these tries."""
    return "".join([f" {point}={value}" for point, value in tried.items()])


def read_tried(prefix: str) -> dict[int, Value]:
    """The tries in a frame's text. Raises ValueError if it holds anything else, or a move twice."""
    tried: dict[int, Value] = {int(point): value for point, value in _TRIED.findall(prefix)}
    if write_tried(tried) != prefix:
        raise ValueError(f"{prefix[:60]!r} is not a list of tries such as ' 3=win 5=lose'")
    return tried


def count_tokens(text: str) -> int:
    """How many tokens of `vocabulary` make up a text in this notation."""
    return SIDE * text.count("[") + text.count("ko") + text.count("=") + text.count("<return>")


def vocabulary() -> dict[str, tuple[str, ...]]:
    """Every token, with the features that it shares with others. Cutting text by longest match gives them."""
    tokens: dict[str, tuple[str, ...]] = {write_return(value): ("return",) for value in VALUES}
    for point in range(POINTS):
        tokens[f"ko{point}:"] = ("ko",)
        tokens[open_call(point)] = ("call", f"move {point}")
        tokens |= {write_tried({point: value}): (value, f"tried {point}") for value in VALUES}
    # The punctuation round a row tells which row it is.
    shapes = [(0, "b[{}/"), (0, "w[{}/"), (1, "{}"), (2, "/{}/"), (3, "{}]"), (3, "{}]</call>")]
    for (row, shape), marks in product(shapes, product(".xo", repeat=SIDE)):
        points = (f"{mark} at {row * SIDE + column}" for column, mark in enumerate(marks))
        tokens[shape.format("".join(marks))] = (shape, *points)
    return tokens
