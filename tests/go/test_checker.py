from collections import Counter
from random import Random

import pytest

from scaffold import CycleError, Limits, ProtocolError, Reply, Runtime, ScaffoldError
from scaffold.bundled import Step
from scaffold_generators.tasks.go import notation
from scaffold_generators.tasks.go.boards import read_board
from scaffold_generators.tasks.go.checker import check, next_try, proved_value
from scaffold_generators.tasks.go.search import LIMITS, Search

TASK = "b[.xo./xxoo/.xo./xxoo]"  # Points 0 and 8 are legal; 3 and 11 are suicide.
AFTER_0 = "w[oox./ooxx/.ox./ooxx]"


@pytest.mark.parametrize(
    ("prefix", "thought", "kind", "body", "accepted"),
    [
        ("", " 0=", "call", AFTER_0, True),
        (" 8=win", " 0=", "call", AFTER_0, True),
        (" 8=lose", "", "return", "win", True),
        (" 0=win 8=win", "", "return", "lose", True),
        ("", " 8=", "call", AFTER_0, False),
        ("", " 0=", "call", AFTER_0.replace("w", "b"), False),
        ("", " 3=", "call", "w[.oxo/ooxx/.ox./ooxx]", False),
        ("", "", "call", AFTER_0, False),
        ("", " 8=lose 0=", "call", AFTER_0, False),
        (" 0=win", " 0=", "call", AFTER_0, False),
        ("", "", "return", "win", False),
        ("", " 0=lose", "return", "win", False),
        (" 0=lose", "", "return", "lose", False),
        (" 0=win", "", "return", "lose", False),
    ],
)
def test_only_steps_that_the_rules_justify_are_accepted(prefix, thought, kind, body, accepted):
    assert check(Step(TASK, TASK, prefix, thought, kind, body)) is accepted


class Liar:
    """The teacher, except that a fifth of its steps are made up."""

    def __init__(self, teacher, seed):
        self.teacher, self.rng = teacher, Random(seed)

    async def generate(self, request):
        rng, position = self.rng, notation.read_position(request.prompt)
        truth = self.teacher.write(position, notation.read_tried(request.prefill))
        point, value = rng.randrange(16), rng.choice(notation.VALUES)
        child = rng.choice([position, *position.moves().values()])
        lies = [
            notation.write_return(value),
            f" {point}=lose{truth}",
            f" {point}=lose<return>win</return>",
            notation.write_call(point, child),
            notation.write_call(point, child._replace(white=position.white)),
        ]
        return Reply(rng.choice(lies) if rng.random() < 0.2 else truth)


async def test_a_liar_fools_raw_mode_but_never_checked_mode(teacher, proofs, roots):
    outcomes = Counter()
    for seed, root in enumerate(roots):
        for checked in (True, False):
            search = Search(root, checked=checked)
            runtime = Runtime(Liar(teacher, seed), limits=Limits(frames=150))
            try:
                result = await runtime.run(search.scaffold, search.task)
            except (ScaffoldError, ValueError):
                continue
            outcomes[checked, result.value == proofs.value(root)] += 1
    assert outcomes[True, False] == 0
    assert outcomes[True, True] > 0.8 * len(roots)
    assert outcomes[False, False] > 0


def test_a_model_that_never_proves_anything_gets_no_answer():
    search = Search(notation.read_position(TASK))
    with pytest.raises(ProtocolError):
        Runtime(lambda text: "<return>win</return>").run_sync(search.scaffold, search.task)


def first_legal_move(text):
    end = text.index("]") + 1
    position, tried = notation.read_position(text[:end]), notation.read_tried(text[end:])
    moves = position.moves()
    if value := proved_value(position, moves, tried):
        return notation.write_return(value)
    return notation.write_call(point := next_try(moves, tried), moves[point])


def test_legal_moves_that_go_round_in_a_circle_end_the_search():
    search = Search(read_board("." * 16))
    with pytest.raises(CycleError):
        Runtime(first_legal_move, limits=LIMITS).run_sync(search.scaffold, search.task)
    assert 0 < len(search.tried()) < LIMITS.frames
