import re
from random import Random

import pytest

from scaffold import Reply
from scaffold_generators.tasks.sat.notation import Root, read_prompt
from scaffold_generators.tasks.sat.search import Search
from scaffold_training import record
from scaffold_training.tasks.sat import Sat
from scaffold_training.tasks.sat_samples import TEACHER, trace

FORMULA = ((1, 2), (-1, 2), (-2, 3))


async def test_the_fast_path_gives_the_samples_of_a_real_run(formulas):
    for formula in formulas(60, 30):
        search = Search(formula, checked=False)
        recording = await record(TEACHER, search.scaffold, search.task)
        assert trace(Root(search.arranged.formula)) == recording.samples


def test_without_drills_every_sample_is_a_step_of_the_teacher():
    for seed in range(50):
        samples = Sat([12], drills=0).samples(Random(seed), 0)
        assert samples
        assert set(samples) <= set(trace(read_prompt(samples[0].user)[0]))


@pytest.mark.parametrize("most", [4, 30, 96])
def test_samples_keep_to_the_levels_size_and_the_vocabulary(most):
    task = Sat([most])
    for seed in range(150):
        samples = task.samples(Random(seed), 0)
        assert len(read_prompt(samples[0].user)[0].formula) <= most
        assert set(re.findall(r" [^ <]+|<[^>]+>", "".join(map("".join, samples)))) <= set(task.vocabulary())


async def test_the_teacher_scores_full_marks():
    measured = await Sat().solve(FORMULA, TEACHER)
    assert all(measured[key] for key in ("answer", "assignment", "strict", "trace", "proved"))
    assert measured["extra_requests"] == 0


async def test_a_lucky_guess_counts_as_an_answer_and_nothing_more():
    class Guesser:
        async def generate(self, request):
            if request.temperature:
                return await TEACHER.generate(request)
            return Reply("<return> sat</return>")

    measured = await Sat().solve(FORMULA, Guesser())
    assert [measured[key] for key in ("answer", "assignment", "strict", "trace")] == [
        True,
        False,
        False,
        False,
    ]
    assert measured["proved"]
    assert measured["extra_requests"] == measured["requests"] / 2
