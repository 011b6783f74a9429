import pytest

from scaffold import BudgetExceeded, Limits, ProtocolError, Runtime, gen, recursive, vote
from scaffold.testing import Scripted


@recursive
async def sample(question):
    return int(await gen(question))


async def voted(replies, limits=None, **options):
    @recursive
    async def root():
        return await vote(sample, "q", **options)

    result = await Runtime(Scripted(*replies), limits=limits).run(root)
    return result.value, result.stats.requests


@pytest.mark.parametrize("concurrent", [False, True])
async def test_sampling_ends_when_one_answer_leads_all_others(concurrent):
    assert await voted("1112", ahead=3, concurrent=concurrent) == (1, 3)
    assert await voted("123222", ahead=2, concurrent=concurrent) == (2, 5)
    assert await voted("x1y13", ahead=2, concurrent=concurrent) == (1, 4)


async def test_a_key_decides_which_answers_are_the_same():
    assert (await voted("135", ahead=3, key=lambda n: n % 2))[1] == 3


async def test_the_cap_ends_a_vote_that_nobody_wins():
    with pytest.raises(ProtocolError, match="1 failed") as caught:
        await voted("12x12", ahead=2, max_samples=5)
    assert isinstance(caught.value.__cause__, ValueError)


async def test_a_spent_budget_is_not_a_failed_sample():
    with pytest.raises(BudgetExceeded):
        await voted("111", Limits(requests=2), ahead=3)


async def test_a_memoized_scaffold_cannot_vote():
    with pytest.raises(ValueError, match="memo"):
        await vote(recursive(memo=True)(sample.__wrapped__), "q")


async def test_wrong_arguments_are_not_failed_samples():
    with pytest.raises(TypeError):
        await vote(sample, "q", "one too many")
