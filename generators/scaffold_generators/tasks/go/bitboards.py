"""The rules of 4x4 Go on sets of points, each a 16-bit integer with point 0 in the lowest bit.

`own` holds the stones of the player to move and `other` the opponent's. The functions use integers alone,
so the solver compiles these very functions with Numba, and the checker runs them without it.
"""

SIDE = 4
POINTS = SIDE * SIDE
BOARD = (1 << POINTS) - 1
_NOT_LEFT, _NOT_RIGHT = 0xEEEE, 0x7777


def around(points: int) -> int:
    """The points next to any of `points`."""
    sideways = (points & _NOT_LEFT) >> 1 | (points & _NOT_RIGHT) << 1
    return (sideways | points >> SIDE | points << SIDE) & BOARD


def touching(points: int, targets: int) -> int:
    """The connected parts of `points` that lie next to one of `targets`."""
    found = around(targets) & points
    while True:
        grown = found | around(found) & points
        if grown == found:
            return found
        found = grown


def without_liberties(stones: int, rivals: int) -> int:
    """Those of `stones` whose group touches no empty point."""
    return stones & ~touching(stones, BOARD & ~(stones | rivals))


def count(points: int) -> int:
    """How many points there are. Numba has no `int.bit_count`."""
    total = 0
    while points:
        points &= points - 1
        total += 1
    return total


def play(own: int, other: int, ko: int, point: int) -> tuple[int, int, int]:
    """The opponent's `(own, other, ko)` after a move at `point`. Its `other` is 0 if the move is illegal."""
    stone = 1 << point
    if stone & (own | other | ko):
        return 0, 0, 0
    placed = own | stone
    captured = without_liberties(other, placed)
    left = other & ~captured
    if not captured and without_liberties(placed, left):
        return 0, 0, 0
    takes_one = captured & (captured - 1) == 0
    stands_alone_in_atari = around(stone) & ~left == captured
    return left, placed, captured if takes_one and stands_alone_in_atari else 0


def lead(own: int, other: int) -> int:
    """The mover's area less the opponent's, before komi."""
    empty = BOARD & ~(own | other)
    # A region that touches both sides counts for both, which cancels.
    return count(own | touching(empty, own)) - count(other | touching(empty, other))


def wins_at_end(own: int, other: int, white: int) -> bool:
    """Whether the mover wins a game that ends here. White's half point decides a tie."""
    return lead(own, other) + white > 0
