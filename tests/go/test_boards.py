import gzip
import json
from contextlib import suppress
from random import Random

import pytest

from scaffold.files import InputError
from scaffold_generators.tasks.go.boards import LIMIT, read_board, read_positions

BOARD = "XO../..../.O../...X"
SETUP = "(;SZ[4]AB[aa][dd]AW[ba][bc])"


@pytest.fixture
def read(tmp_path):
    def read(content, white=False):
        path = tmp_path / "my boards"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return [position for _, position in read_positions(path, white)]

    return read


@pytest.mark.parametrize(
    "content",
    [
        BOARD,
        f"# a comment\r\n\r\n\t{BOARD.lower()} \r\n",
        BOARD.replace("/", ""),
        BOARD.replace("/", "\n"),
        " ".join(BOARD).replace("/", "\n"),
        BOARD.encode("utf-16"),
        gzip.compress(BOARD.encode("utf-8-sig"), mtime=0),
        json.dumps({"board": BOARD}),
        json.dumps([{"Board": BOARD.split("/"), "To Move": "Black"}], indent=2),
        json.dumps([BOARD]),
        SETUP,
        "(;SZ[4]CA[Windows-1252]PB[Zoë];B[aa];W[ba](;B[dd];W[bc])(;B[cc]))".encode("cp1252"),
        "(;SZ[4]AB[aa:ab][dd];AE[ab];W[ba];B[];W[bc])",
    ],
    ids=range(13),
)
def test_one_position_in_the_forms_that_people_save(read, content):
    (position,) = read(content)
    assert (position.board, position.white, position.ko) == (BOARD, False, 0)


@pytest.mark.parametrize(
    ("content", "default", "white"),
    [
        (BOARD, True, True),
        (SETUP, True, True),
        (json.dumps({"board": BOARD, "to_move": "black"}), True, False),
        ("(;SZ[4]AB[aa]PL[W])", False, True),
        ("(;SZ[4]HA[2]AB[bb][cc])", False, True),
        ("(;SZ[4];B[aa])", False, True),
    ],
)
def test_the_default_side_holds_only_where_the_file_names_none(read, content, default, white):
    assert read(content, default)[0].white is white


def test_a_ko_is_kept_from_a_game_and_from_a_record(read):
    (played,) = read("(;SZ[4]AB[ca][bb]AW[ba][ab];B[aa])")
    assert played == read(json.dumps({"board": "X.X./OX../..../....", "to_move": "white", "ko": 1}))[0]
    assert played.play(1) is None
    assert played._replace(ko=0).play(1)


def test_each_game_of_a_collection_is_a_position(read):
    assert [each.board[:4] for each in read("(;SZ[4];B[aa])\n(;SZ[4];B[ba])")] == ["X...", ".X.."]


def test_another_komi_is_a_warning(read):
    with pytest.warns(UserWarning, match="komi is 6.5"):
        read("(;SZ[4]KM[6.5])")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "holds no position"),
        (f"{BOARD}\n\nXO./.../...", "line 3: the board must be 4x4, but has 3 rows"),
        ("XO../...../..../....", "row 2 is 5 wide"),
        ("XO../..../..B./....", "row 3 has 'B'"),
        ("XO../O.../..../....", "point 0 has no liberties"),
        (f'// boards\n{{"board": "{BOARD}"}}', "line 1: not valid JSON"),
        ('{"to_move": "black"}', 'needs a "board"'),
        (f'\n{{"board": "{BOARD}", "to_move": "red"}}', "line 2: the side to move"),
        (f'{{"board": "{BOARD}", "ko": 99}}', "from 0 to 15"),
        (f'{{"board": "{BOARD}", "ko": 2}}', "no ko can have been taken at point 2"),
        ("(;SZ[9])", "is 9x9"),
        ("(;B[aa])", "without SZ"),
        ("(;SZ[4];B[aa];W[aa])", r"move 2, W\[aa\], is illegal"),
        ("(;SZ[4])(;SZ[4];B[ee])", r"game 2: B\[ee\]"),
        ("(;SZ[4]AB[aa]AW[ab][ba])", "setup is illegal"),
        ("(;SZ[4];B[aa]", "not valid SGF"),
    ],
)
def test_a_broken_file_is_refused_with_its_cause_and_place(read, content, message):
    with pytest.raises(InputError, match=f"my boards.*{message}"):
        read(content)


def test_a_file_past_the_limit_is_refused(read):
    with pytest.raises(InputError, match="larger than the limit"):
        read(gzip.compress(b"\n" * (LIMIT + 1), 1))


def test_deeply_nested_variations_are_read(read):
    assert read("(;SZ[4]" + "(;C[x]" * 5000 + ")" * 5001) == [read_board("." * 16)]


@pytest.mark.filterwarnings("ignore:the game's komi")
def test_damaged_files_give_legal_positions_or_an_input_error(read):
    rng = Random(0)
    seeds = [
        BOARD,
        json.dumps({"board": BOARD, "ko": 2}),
        "(;GM[1]SZ[4]KM[0.5]HA[0]AB[aa:ab]PL[W];W[cc];B[])",
    ]
    for _ in range(1000):
        text = list(rng.choice(seeds))
        for _ in range(rng.randint(1, 3)):
            text[rng.randrange(len(text))] = rng.choice([*text, "", "é", "-1", "\n"])
        with suppress(InputError):
            assert not any(position.flaw() for position in read("".join(text)))


def test_real_sgf_files(data):
    ((_, position),) = read_positions(data / "go" / "gnugo-4x4a.sgf")
    assert (position.board, position.white) == (".X.X/XOX./XOXO/.OO.", True)
    with pytest.raises(InputError, match="must be 4x4, but is 3x3"):
        read_positions(data / "go" / "gnugo-3x3a.sgf")


@pytest.mark.parametrize(
    "fields",
    [{"turn": "white"}, {"Player": "W"}, {"to_play": "O"}, {"next player": "w"}, {"black_to_move": False},
     {"to_move": "white", "turn": 12, "winner": "black"}, {"white_to_move": 1}, {"black_to_move": "False"},
     {"white": True, "black": "Honinbo"}, {"active_player": "O"}],
)  # fmt: skip
def test_the_side_to_move_under_its_other_names(read, fields):
    assert read(json.dumps({"board": BOARD, **fields}))[0].white


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"am_zug": "white"}, "amzug"),
        ({"turn": 2}, "black or white"),
        ({"white_to_move": "ja"}, "true or false"),
        ({"turn": "b", "to_move": "w"}, "disagree"),
    ],
)
def test_a_side_that_is_in_doubt_is_refused(read, fields, message):
    with pytest.raises(InputError, match=f"line 1: .*{message}"):
        read(json.dumps({"board": BOARD, **fields}))


@pytest.mark.parametrize(
    "content",
    [
        f"# White to play\n{BOARD}",
        "(;SZ[4]AB[aa]C[White to move])",
        json.dumps({"board": BOARD, "komi": 6.5}),
    ],
)
def test_what_is_said_but_not_heeded_gets_a_warning(read, content):
    with pytest.warns(UserWarning, match=r"Black is to move|komi is 6\.5"):
        read(content)
