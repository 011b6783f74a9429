"""Canonical proofs, read from the solver's table. Needs Numba.

A win is proved by the first move, in the order of the points, that leaves the opponent lost. A loss is
proved by every legal move. Taking the first winning move can lead round in a circle, so a proof may be endless.
"""

import numpy as np
from numba import njit
from numpy.typing import NDArray

from scaffold_generators.tasks.go.bitboards import POINTS, count, play, without_liberties
from scaffold_generators.tasks.go.rules import Position, Value
from scaffold_generators.tasks.go.solver import DECIDED, KEYS, Codes, key_of

Sizes = NDArray[np.uint16]
States = NDArray[np.int64]

ENDLESS = 65_535
_UNSEEN, _LARGEST = 0, ENDLESS - 1


def pack(position: Position) -> int:
    """A position as one integer, for arrays."""
    return position.own | position.other << 16 | position.ko << 32 | position.white << 48


def unpack(state: int) -> Position:
    """The position that `pack` made `state` from."""
    return Position(state & 0xFFFF, state >> 16 & 0xFFFF, state >> 32 & 0xFFFF, bool(state >> 48))


class Proofs:
    """Values, moves and sizes of proofs for every legal position."""

    def __init__(self, table: Codes) -> None:
        self._table = table
        self._sizes: Sizes = np.zeros(KEYS, np.uint16)  # Filled on demand; untouched pages cost nothing.

    def value(self, position: Position) -> Value | None:
        """The mover's outcome under best play, or None if neither side can force an end."""
        code = self._code(position)
        return None if code < DECIDED else "win" if code & 1 else "lose"

    def size(self, position: Position) -> int | None:
        """The frames in the canonical proof, up to 65,534; None if it is endless or there is no value."""
        size = int(self.sizes(np.array([pack(position)]))[0])
        return None if size == ENDLESS else size

    def sizes(self, states: States) -> Sizes:
        """`size` for many packed positions, with `ENDLESS` for None."""
        return _measure_all(self._table, self._sizes, states)

    def first_move(self, position: Position) -> int:
        """The move that the canonical proof tries first; -1 if there is no legal one."""
        return int(self.first_moves(np.array([pack(position)]))[0])

    def first_moves(self, states: States) -> NDArray[np.int8]:
        """`first_move` for many packed positions."""
        return _first_moves(self._table, states)

    def choice_matters(self, states: States) -> NDArray[np.bool_]:
        """For each packed position, whether some of its moves win and others do not."""
        return _choice_matters(self._table, states)

    def quickest_win(self, position: Position) -> int:
        """The winning move that ends the game soonest. Following it can never lead round in a circle."""
        wins = {point: child for point, child in position.moves().items() if self.value(child) == "lose"}
        return min(wins, key=lambda point: self._code(wins[point]))

    def frames(self, roots: States) -> tuple[States, NDArray[np.float32]]:
        """The distinct positions in the finite proofs of `roots`, and how many frames each has in them."""
        self.sizes(roots)
        return _count_frames(self._table, self._sizes, roots)

    def _code(self, position: Position) -> int:
        return int(self._table[key_of(*position)])


@njit(cache=True)
def legal_states(boards: States) -> States:
    """Pack the legal ones among `boards`, each 16 base-3 digits, doubled, plus one if White is to move."""
    states = []
    for board in boards:
        own = other = 0
        digits = board >> 1
        for point in range(POINTS):
            own |= (digits % 3 == 1) << point
            other |= (digits % 3 == 2) << point
            digits //= 3
        if not without_liberties(own, other) and not without_liberties(other, own):
            states.append(own | other << 16 | (board & 1) << 48)
    return np.array(states)


@njit(cache=True)
def _key(state: int) -> int:
    return key_of(state & 0xFFFF, state >> 16 & 0xFFFF, state >> 32 & 0xFFFF, state >> 48)


@njit(cache=True)
def _child(state: int, point: int) -> int:
    """The packed position after a move, or -1 if it is illegal."""
    own, other, ko = play(state & 0xFFFF, state >> 16 & 0xFFFF, state >> 32 & 0xFFFF, point)
    return own | other << 16 | ko << 32 | (1 - (state >> 48)) << 48 if other else -1


@njit(cache=True)
def _is_lost(table: Codes, state: int) -> bool:
    code = table[_key(state)]
    return bool((code >= DECIDED) & (code & 1 == 0))


@njit(cache=True)
def _choice_matters(table: Codes, states: States) -> NDArray[np.bool_]:
    matters = np.empty(len(states), np.bool_)
    for index, state in enumerate(states):
        moves = wins = 0
        for point in range(POINTS):
            child = _child(state, point)
            if child >= 0:
                moves += 1
                wins += _is_lost(table, child)
        matters[index] = wins > 0 and wins < moves
    return matters


@njit(cache=True)
def _proof_moves(table: Codes, state: int) -> int:
    """The set of points that a state's canonical proof tries."""
    code = table[_key(state)]
    won = code >= DECIDED and code & 1
    points = 0
    for point in range(POINTS):
        child = _child(state, point)
        if child < 0:
            continue
        if not won:
            points |= 1 << point
        elif _is_lost(table, child):
            return 1 << point
    return points


@njit(cache=True)
def _lowest(points: int) -> int:
    return count(points ^ (points - 1)) - 1 if points else -1


@njit(cache=True)
def _first_moves(table: Codes, states: States) -> NDArray[np.int8]:
    return np.array([_lowest(_proof_moves(table, state)) for state in states]).astype(np.int8)


@njit(cache=True)
def _measure_all(table: Codes, sizes: Sizes, states: States) -> Sizes:
    found = np.empty(len(states), np.uint16)
    for index, state in enumerate(states):
        if table[_key(state)] < DECIDED:
            sizes[_key(state)] = ENDLESS
        if sizes[_key(state)] == _UNSEEN:
            _measure(table, sizes, state)
        found[index] = sizes[_key(state)]
    return found


@njit(cache=True)
def _measure(table: Codes, sizes: Sizes, root: int) -> None:
    """Fill in `sizes` depth first. An open state reads as endless, which it is if the walk meets it again."""
    sizes[_key(root)] = ENDLESS
    stack = [(root, _proof_moves(table, root), 1)]
    while stack:
        state, untried, size = stack.pop()
        if not untried:
            sizes[_key(state)] = min(size, _LARGEST)
            continue
        child = _child(state, _lowest(untried))
        below = int(sizes[_key(child)])
        if below == ENDLESS:
            return
        if below == _UNSEEN:
            sizes[_key(child)] = ENDLESS
            stack.append((state, untried, size))
            stack.append((child, _proof_moves(table, child), 1))
        else:
            stack.append((state, untried & (untried - 1), size + below))


@njit(cache=True)
def _count_frames(table: Codes, sizes: Sizes, roots: States) -> tuple[States, NDArray[np.float32]]:
    """Pass counts down from large proofs to small ones: a child's proof is smaller than its parent's."""
    counts = np.zeros(KEYS, np.float32)
    largest = max([sizes[_key(root)] for root in roots])
    by_size = [[0][:0] for _ in range(largest + 1)]  # Numba must be able to tell an empty list's type.
    for root in roots:
        if not counts[_key(root)]:
            by_size[sizes[_key(root)]].append(root)
        counts[_key(root)] += 1
    states = []
    for size in range(largest, 0, -1):
        for state in by_size[size]:
            states.append(state)
            points = _proof_moves(table, state)
            for point in range(POINTS):
                if points >> point & 1:
                    child = _child(state, point)
                    if not counts[_key(child)]:
                        by_size[sizes[_key(child)]].append(child)
                    counts[_key(child)] += counts[_key(state)]
    return np.array(states), np.array([counts[_key(state)] for state in states])
