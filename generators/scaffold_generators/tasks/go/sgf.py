"""The position at the end of each game in an SGF file."""

from typing import Any

from scaffold.extend import InputError, Source, needs
from scaffold_generators.tasks.go.bitboards import SIDE
from scaffold_generators.tasks.go.rules import Position, check_comment, check_komi

with needs("local", "Reading SGF"):
    from sgfmill import sgf, sgf_grammar


def read_games(text: str, path: Source, white: bool) -> list[Position]:
    """Play out the main line of each game. `white` is the side to move where a game does not say.

    Raises InputError if the text is not SGF, a board is not 4x4, or a move or a setup is illegal.
    """
    try:
        trees = sgf_grammar.parse_sgf_collection(text.encode())
    except ValueError as error:
        raise InputError(f"is not valid SGF: {str(error).partition(': ')[2] or error}", path=path) from None
    positions = []
    for number, tree in enumerate(trees, 1):
        try:
            positions.append(_play_out(sgf.Sgf_game.from_coarse_game_tree(tree, "UTF-8"), white))
        except ValueError as error:
            raise InputError(f"game {number}: {error}" if len(trees) > 1 else str(error), path=path) from None
    return positions


def _play_out(game: Any, white: bool) -> Position:
    root, size = game.get_root(), game.get_size()
    if _property(root, "GM") not in (None, 1):
        raise ValueError("GM says that the game is not Go")
    if size != SIDE:
        assumed = "" if root.has_property("SZ") else ", which is what SGF means without SZ"
        raise ValueError(f"the board must be 4x4, but is {size}x{size}{assumed}")
    check_komi(_property(root, "KM"))
    position, moves = Position(0, 0, white=white or (_property(root, "HA") or 0) > 1), 0
    for node in game.main_sequence_iter():
        if node.has_setup_stones():
            position = _set_up(position, node)
        if player := _property(node, "PL"):
            position = _turn(position, player == "w")
        for colour in filter(node.has_property, "BW"):
            moves += 1
            after = _move(_turn(position, colour == "W"), _property(node, colour))
            if after is None:
                raise ValueError(f"move {moves}, {colour}[{node.get_raw(colour).decode()}], is illegal")
            position = after
    check_comment(_property(game.get_last_node(), "C") or "", position.white)
    return position


def _property(node: Any, name: str) -> Any:
    """A property's value, or None. sgfmill's own errors do not say which property is broken."""
    if not node.has_property(name) or (name in ("KM", "HA") and not node.get_raw(name).strip()):
        return None
    try:
        return node.get(name)
    except ValueError:
        raise ValueError(f"{name}[{node.get_raw(name).decode()[:20]}] is not valid on a 4x4 board") from None


def _point(vertex: tuple[int, int]) -> int:
    row, column = vertex  # sgfmill counts rows from the bottom.
    return (SIDE - 1 - row) * SIDE + column


def _turn(position: Position, white: bool) -> Position:
    return position if position.white == white else Position(position.other, position.own, 0, white)


def _move(position: Position, vertex: tuple[int, int] | None) -> Position | None:
    """A proof has no passes, but the game that led to its root may."""
    return _turn(position, not position.white) if vertex is None else position.play(_point(vertex))


def _set_up(position: Position, node: Any) -> Position:
    black, white, empty = (
        sum(1 << _point(vertex) for vertex in _property(node, name) or ()) for name in ("AB", "AW", "AE")
    )
    if black & white or empty & (black | white):
        raise ValueError("AB, AW and AE give one point twice")
    before, kept = _turn(position, False), ~(black | white | empty)
    after = Position(before.own & kept | black, before.other & kept | white)
    if flaw := after.flaw():
        raise ValueError(f"the setup is illegal: {flaw}")
    return _turn(after, position.white)
