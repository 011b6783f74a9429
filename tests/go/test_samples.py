import json
from random import Random

import numpy as np
import pytest

from scaffold import Limits, Reply
from scaffold_generators.tasks.go import notation
from scaffold_generators.tasks.go.proofs import pack, unpack
from scaffold_training.task import record
from scaffold_training.tasks.go import Go
from scaffold_training.tasks.go_baselines import GoBaseline, GoBaselineFrames
from scaffold_training.tasks.go_frames import Pool
from scaffold_training.tasks.go_proofs import SCAFFOLDS, is_proof, measure, proof_steps, render, transcript


class Recital:
    """Writes a fixed transcript, up to the next stop each time."""

    count_tokens = staticmethod(notation.count_tokens)

    def __init__(self, text):
        self.text = text

    async def generate(self, request):
        end = min(self.text.index(stop) + len(stop) for stop in request.stop if stop in self.text)
        reply, self.text = self.text[:end], self.text[end:]
        return Reply(reply)


@pytest.fixture(scope="module")
def task():
    return Go(roots=2000, strays=2)


async def test_the_fast_path_gives_what_the_teacher_writes_in_a_run(teacher, proofs, roots):
    for root in roots:
        run = await record(teacher, SCAFFOLDS["recursive"], notation.write_position(root))
        assert run.samples == proof_steps(proofs, root)


def test_each_training_sample_is_the_start_of_the_teachers_step(task, teacher):
    rng = Random(0)
    samples = [sample for _ in range(20) for sample in task.samples(rng, 0)]
    recoveries = 0
    for user, prefix, content in samples:
        position = notation.read_position(user)
        assert teacher.write(position, notation.read_tried(prefix)).startswith(content)
        recoveries += "win" in prefix and teacher.proofs.value(position) == "win"
    assert recoveries > 0
    assert task.samples(Random(1), 0) == task.samples(Random(1), 0)


def test_held_out_and_excluded_positions_are_not_even_inner_frames(task, tmp_path):
    common = unpack(int(task.pool.states[np.diff(task.pool.weight_before).argmax()]))
    path = tmp_path / "exclude.json"
    path.write_text(json.dumps({"board": common.board, "to_move": "white" if common.white else "black"}))
    pool = Go(roots=2000, exclude_path=str(path)).pool
    assert not np.isin([pack(common), *task.test], pool.states).any()


def test_families_are_drawn_by_weight():
    states = np.array([0x0001, 0x1001, 0x0002])
    pool, rng = Pool.of(states, np.zeros(3, np.int8), np.array([1.0, 0.0, 3.0])), Random(0)
    drawn = [state for _ in range(1000) for state, _ in pool.draw(rng, 1, 2, 2)]
    assert set(drawn) == {0x0001, 0x0002}
    assert drawn.count(0x0002) == pytest.approx(750, abs=50)


@pytest.mark.parametrize("rendering", SCAFFOLDS)
async def test_a_rendering_shows_what_its_scaffold_shows(proofs, roots, rendering):
    for root in roots[:8]:
        steps = proof_steps(proofs, root)
        run = await record(Recital(transcript(steps)), SCAFFOLDS[rendering], steps[0].user)
        if rendering == "chain_of_thought":  # One sample holds all its requests.
            assert all(transcript(steps).startswith(prefix + new) for _, prefix, new in run.samples)
            assert render(steps, rendering) == [(steps[0].user, "", transcript(run.samples))]
        else:
            assert render(steps, rendering) == run.samples


async def test_the_active_context_is_smallest_for_the_recursive_model(proofs, roots):
    root = max(roots, key=proofs.size)
    text = transcript(proof_steps(proofs, root))
    rows = [await measure(proofs, root, Recital(text), rendering, Limits()) for rendering in SCAFFOLDS]
    assert all(row["answer"] and row["trace"] and row["strict"] for row in rows)
    assert rows[0]["active_context"] < rows[1]["active_context"] < rows[2]["active_context"]


async def test_a_right_guess_is_neither_strict_nor_an_exact_trace(proofs, roots):
    guess = Recital(notation.write_return(proofs.value(roots[0])))
    row = await measure(proofs, roots[0], guess, "recursive", Limits())
    assert (row["answer"], row["strict"], row["trace"]) == (True, False, False)


def test_a_transcript_with_any_step_missing_is_no_proof(proofs, roots):
    steps = proof_steps(proofs, roots[0])
    for missing in range(len(steps)):
        assert not is_proof(steps[0].user, transcript(steps[:missing] + steps[missing + 1 :]))


def test_the_length_split_tests_on_longer_proofs_than_it_trains_on(proofs):
    task = GoBaseline("pencil", "Length-OOD", roots=200)
    assert (len(task.training), len(task.test)) == (160, 40)
    assert max(map(proofs.size, task.training)) <= min(map(proofs.size, task.test))


def test_frame_by_frame_teaches_only_the_training_roots_proofs_and_tests_the_same_roots(proofs):
    split = "Length-OOD"
    whole, frames = GoBaseline("recursive", split, roots=1100), GoBaselineFrames(split, roots=1100)
    steps = {
        (user, prefix): text for root in whole.training for user, prefix, text in proof_steps(proofs, root)
    }
    samples = [sample for seed in range(10) for sample in frames.samples(Random(seed), 0)]
    assert len(samples) > 200
    assert all(steps[user, prefix].startswith(text) for user, prefix, text in samples)
    assert frames.problems()[split] == whole.problems()[split][:20]
    assert not np.isin(frames.test, frames.pool.states).any()


def test_ends_that_the_mover_wins_are_drawn_more_often_than_those_that_it_loses(proofs):
    frames = GoBaselineFrames("IID", roots=5000)
    ends = frames.pool.states[frames.pool.first_moves < 0]
    values = [proofs.value(unpack(state)) for state in ends.tolist()]
    assert set(zip(values, frames.emphasis(ends).tolist(), strict=True)) == {("win", 10), ("lose", 1)}


def test_the_overlap_counts_the_test_frames_that_training_proofs_hold(proofs):
    task = GoBaseline("pencil", "IID", roots=200)
    trained, tested = (
        {step.user for root in roots for step in proof_steps(proofs, root)}
        for roots in (task.training, task.test)
    )
    assert 0 < len(tested & trained) < len(tested)
    assert task.overlap(task.test) == {"distinct_frames": len(tested), "in_training": len(tested & trained)}
