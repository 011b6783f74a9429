from random import Random

import pytest
from sgfmill.boards import Board

from scaffold_generators.tasks.go import bitboards, notation
from scaffold_generators.tasks.go.boards import read_board
from scaffold_generators.tasks.go.rules import Position
from scaffold_training.encoding import build_tokenizer


def random_games(count):
    rng = Random(0)
    for _ in range(count):
        position = Position(0, 0)
        for _ in range(60):
            yield position
            if not (moves := position.moves()):
                break
            position = rng.choice(list(moves.values()))


def as_sgfmill(position):
    board = Board(4)
    for point, mark in enumerate(position.board.replace("/", "")):
        board.board[point // 4][point % 4] = {"X": "b", "O": "w", ".": None}[mark]
    return board


def test_captures_suicide_ko_and_area_agree_with_sgfmill():
    kos = 0
    for position in random_games(40):
        board = as_sgfmill(position)
        assert bitboards.lead(position.own, position.other) == board.area_score() * (
            -1 if position.white else 1
        )
        for point in range(16):
            child, vertex, after = position.play(point), divmod(point, 4), board.copy()
            if board.get(*vertex) or position.ko >> point & 1:
                assert child is None
                continue
            ko = after.play(*vertex, "w" if position.white else "b")
            if after.get(*vertex) is None:
                assert child is None
                continue
            assert as_sgfmill(child).board == after.board
            assert child.ko == (1 << 4 * ko[0] + ko[1] if ko else 0)
            kos += bool(ko)
    assert kos > 10


@pytest.mark.parametrize(("white", "value"), [(False, "lose"), (True, "win")])
def test_white_wins_a_tie(white, value):
    assert read_board(".XO./.XO./.XO./.XO.", white).score() == value


def test_every_position_of_a_game_reads_back_from_its_notation():
    for position in random_games(20):
        assert notation.read_position(notation.write_position(position)) == position


@pytest.mark.parametrize(
    "text",
    [
        "",
        "b[..../..../....]",
        "b[xo../o.../..../....]",
        "ko5:b[..../..../..../....]",
        "B[..../..../..../....]",
    ],
)
def test_text_that_is_no_legal_position_is_refused(text):
    with pytest.raises(ValueError, match=r"position|liberties|ko"):
        notation.read_position(text)


def test_a_board_is_four_tokens_and_they_are_counted_as_the_tokenizer_does():
    tokenizer = build_tokenizer(list(notation.vocabulary()))
    for position in random_games(3):
        task = notation.write_position(position)
        assert len(tokenizer.encode(task)) == 4 + bool(position.ko)
        for point, child in position.moves().items():
            text = task + " 1=win 15=lose" + notation.write_call(point, child) + notation.write_return("win")
            ids = tokenizer.encode(text)
            assert (tokenizer.decode(ids), len(ids)) == (text, notation.count_tokens(text))
