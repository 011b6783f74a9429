import numpy as np
import pytest

from scaffold import GeneratorError, Runtime
from scaffold_generators.tasks.go import solver
from scaffold_generators.tasks.go.boards import read_board
from scaffold_generators.tasks.go.proofs import ENDLESS, legal_states, unpack
from scaffold_generators.tasks.go.search import Search
from scaffold_generators.tasks.go.table import load_table, table_path


@pytest.fixture(scope="module")
def table(proofs):
    return load_table(table_path())


def has_liberties():
    """For each board in the table's order, whether it is legal: worked out apart from the solver."""
    legal = np.zeros(solver.BOARDS, bool)
    masks = np.arange(1 << 16, dtype=np.uint16)

    def breathing(stones, empty):
        reach = empty
        for _ in range(12):
            near = (reach & 0xEEEE) >> 1 | (reach & 0x7777) << 1 | reach >> 4 | reach << 4
            reach = reach | near & stones
        return reach & stones == stones

    halves = np.array([(a, b) for a in range(256) for b in range(256) if not a & b], np.uint16)
    for top in np.array_split(halves, 729):
        own, other = ((top[:, side, None] | halves[:, side] << 8).ravel() for side in (0, 1))
        empty = masks[-1] ^ (own | other)
        legal[solver.TERNARY[own] + 2 * solver.TERNARY[other]] = breathing(own, empty) & breathing(
            other, empty
        )
    return legal


def test_the_counts_of_boards_states_and_values(table):
    legal = has_liberties()
    assert legal.sum() == 24_318_165  # Tromp and Farnebäck, "Combinatorics of Go"
    assert np.count_nonzero(table) == 50_758_842
    for side, expected in enumerate([(15_771_032, 8_458_368, 88_765), (15_800_224, 8_429_212, 88_729)]):
        codes = np.bincount(table[side::2][legal])
        assert (codes[3::2].sum(), codes[2::2].sum(), codes[solver.UNDECIDED]) == expected


def test_each_value_follows_from_the_childrens(proofs):
    for position in map(
        unpack, legal_states(np.random.default_rng(0).integers(solver.KEYS, size=3000)).tolist()
    ):
        below = {proofs.value(child) for child in position.moves().values()}
        expected = "win" if "lose" in below else None if None in below else "lose"
        assert proofs.value(position) == (expected if below else position.score())


def test_values_and_sizes_match_an_independent_solver(proofs, reference):
    for position, record in reference:
        assert (proofs.value(position), proofs.size(position)) == (record["value"], len(record["tried"]) + 1)


def test_a_win_whose_canonical_proof_is_endless_is_still_proved(teacher, proofs):
    states = legal_states(np.random.default_rng(1).integers(solver.KEYS, size=3000))
    endless = [unpack(state) for state in states[proofs.sizes(states) == ENDLESS].tolist()]
    won = [position for position in endless if proofs.value(position) == "win"]
    position = min(
        won, key=lambda position: proofs.size(position.play(proofs.quickest_win(position))) or ENDLESS
    )
    search = Search(position)
    assert Runtime(teacher).run_sync(search.scaffold, search.task).value == "win"


def test_the_teacher_says_when_neither_side_can_win(teacher, proofs):
    states = legal_states(np.random.default_rng(2).integers(solver.KEYS, size=5000))
    search = Search(next(each for each in map(unpack, states.tolist()) if proofs.value(each) is None))
    with pytest.raises(GeneratorError, match="Neither side"):
        Runtime(teacher).run_sync(search.scaffold, search.task)


def test_the_teacher_refuses_a_task_that_is_no_position(teacher):
    with pytest.raises(GeneratorError, match="not a position"):
        Runtime(teacher).run_sync(Search(read_board("." * 16)).scaffold, "What is 2 + 2?")


def test_a_damaged_table_is_built_again_and_then_kept(table, tmp_path):
    path, builds = tmp_path / "table", []
    path.write_bytes(table[:1000].tobytes())
    for _ in range(2):
        assert np.array_equal(load_table(path, lambda advance: builds.append(1) or table), table)
    assert builds == [1]
    path.unlink()


def test_a_cache_that_cannot_be_written_is_only_a_warning(table, tmp_path, capsys):
    (tmp_path / "file").touch()
    assert load_table(tmp_path / "file" / "table", lambda advance: table) is table
    assert "cannot be kept" in capsys.readouterr().err
