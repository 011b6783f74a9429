"""Solves every state of 4x4 Go by working back from the ends of games. Needs Numba.

A state's key is its board in base 3, doubled, plus one if White is to move. A ko is written as a stone of
the mover's on the forbidden point: that stone has no liberties, so no legal board has the same key.
"""

from collections.abc import Callable

import numpy as np
from numba import njit
from numba.extending import register_jitable
from numpy.typing import NDArray

from scaffold_generators.tasks.go import bitboards
from scaffold_generators.tasks.go.bitboards import BOARD, POINTS, SIDE, play, wins_at_end, without_liberties

for _rule in ("around", "touching", "without_liberties", "count", "play", "lead", "wins_at_end"):
    register_jitable(getattr(bitboards, _rule))

Codes = NDArray[np.uint8]
Integers = NDArray[np.int32]

BOARDS = 3**POINTS
KEYS = 2 * BOARDS
NO_STATE, UNDECIDED, DECIDED = 0, 1, 2
"""A decided state's code is `DECIDED + 2 * (moves to the end under best play) + (1 if the mover wins)`."""

STAGES = 4
_MOST_CLASSES = 3_500_000  # Room for the boards that differ under symmetry, with or without a ko.
_MOST_MOVES = 20_000_000

_BITS = np.arange(BOARD + 1)[:, None] >> np.arange(POINTS) & 1
TERNARY = (_BITS @ 3 ** np.arange(POINTS)).astype(np.int32)


@njit(cache=True)
def key_of(own: int, other: int, ko: int, white: int) -> int:
    """A state's place in the table."""
    return int(2 * (TERNARY[own | ko] + 2 * TERNARY[other]) + white)


def solve(advance: Callable[[], object] = lambda: None) -> Codes:
    """The code of every key. Calls `advance` after each of the `STAGES` stages."""
    images = _symmetries()
    class_of = np.full(BOARDS, -1, np.int32)
    members = np.zeros((_MOST_CLASSES, 3), np.int32)
    classes = _find_boards(images, class_of, members)
    advance()
    starts, children = _find_moves(images, class_of, members, classes)
    advance()
    codes = _work_back(members, starts, children)
    advance()
    # Class -1, of the boards that are no state, picks the row added here.
    table: Codes = np.vstack([codes, np.full((1, 2), NO_STATE, np.uint8)]).take(class_of, axis=0).ravel()
    advance()
    return table


def _symmetries() -> Integers:
    """For each set of points, the base-3 number of each of its eight images."""
    grid = np.arange(POINTS).reshape(SIDE, SIDE)
    turns = [np.rot90(side, turn).ravel() for side in (grid, grid.T) for turn in range(4)]
    return np.stack([_BITS @ 3**turn for turn in turns], axis=1).astype(np.int32)


@njit(cache=True)
def _add_class(
    images: Integers, class_of: Integers, members: Integers, index: int, state: tuple[int, int, int]
) -> None:
    own, other, ko = state
    members[index, 0], members[index, 1], members[index, 2] = own, other, ko
    for turn in range(8):
        class_of[images[own | ko, turn] + 2 * images[other, turn]] = index


@njit(cache=True)
def _find_boards(images: Integers, class_of: Integers, members: Integers) -> int:
    """Sort the legal boards into classes under symmetry, and give the number of classes."""
    classes = 0
    for own in range(BOARD + 1):
        free = BOARD & ~own
        other = free
        for _ in range(1 << bitboards.count(free)):
            is_new = class_of[TERNARY[own] + 2 * TERNARY[other]] < 0
            if is_new and not without_liberties(own, other) and not without_liberties(other, own):
                _add_class(images, class_of, members, classes, (own, other, 0))
                classes += 1
            other = (other - 1) & free
    return classes


@njit(cache=True)
def _find_moves(
    images: Integers, class_of: Integers, members: Integers, classes: int
) -> tuple[Integers, Integers]:
    """The graph of moves between classes, as sparse rows. Boards with a ko are added as they turn up."""
    starts = np.zeros(_MOST_CLASSES + 1, np.int32)
    children = np.empty(_MOST_MOVES, np.int32)
    index = moves = 0
    while index < classes:
        for point in range(POINTS):
            own, other, ko = play(members[index, 0], members[index, 1], members[index, 2], point)
            if other:
                board = TERNARY[own | ko] + 2 * TERNARY[other]
                if class_of[board] < 0:
                    _add_class(images, class_of, members, classes, (own, other, ko))
                    classes += 1
                children[moves] = class_of[board]
                moves += 1
        index += 1
        starts[index] = moves
    return starts[: classes + 1], children[:moves]


@njit(cache=True)
def _work_back(members: Integers, starts: Integers, children: Integers) -> Codes:
    """Round n decides the states that are n moves from the end; what no round decides stays undecided."""
    codes = np.full((len(starts) - 1, 2), UNDECIDED, np.uint8)
    base, changed = DECIDED, True
    while changed:
        changed = False
        for index in range(len(codes)):
            for white in range(2):
                if codes[index, white] != UNDECIDED:
                    continue
                if starts[index] == starts[index + 1]:
                    codes[index, white] = DECIDED + wins_at_end(members[index, 0], members[index, 1], white)
                    changed = True
                    continue
                wins, loses = False, True
                for move in range(starts[index], starts[index + 1]):
                    code = codes[children[move], 1 - white]
                    known = (code >= DECIDED) & (code < base)
                    wins |= known & (code & 1 == 0)
                    loses &= known & (code & 1 == 1)
                if wins or loses:
                    codes[index, white] = base + wins
                    changed = True
        base += 2
    return codes
