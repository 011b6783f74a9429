import anyio
import pytest

from scaffold import (
    BudgetExceeded,
    GeneratorError,
    Limits,
    Reply,
    Runtime,
    Usage,
    any_of,
    budget,
    gather,
    gen,
    recursive,
    self_call,
)
from scaffold.testing import Scripted


class Greedy:
    """Uses `wants` tokens, or all that it is allowed."""

    price = (0.01, 0.1)

    def __init__(self, wants=10, hosted=False):
        self.wants, self.hosted = wants, hosted
        self.requests = self.tokens = 0

    async def generate(self, request):
        self.requests += 1
        await anyio.sleep(0.005)
        tokens = min(self.wants, request.max_tokens or self.wants)
        self.tokens += tokens
        return Reply("x" * tokens, "stop" if tokens == self.wants else "length", usage=Usage(1, tokens))


@recursive
async def child(max_tokens):
    return await gen("p", max_tokens=max_tokens)


@recursive
async def eight(max_tokens=None):
    return await gather(*(child(max_tokens) for _ in range(8)))


@pytest.mark.parametrize(
    ("limit", "amount", "requests", "tokens"),
    [
        ("requests", 5, 5, 50),
        ("hosted_requests", 5, 5, 50),
        ("output_tokens", 35, 4, 35),
        ("cost", 2.535, 3, 25),
    ],
)
async def test_parallel_children_cannot_overspend(limit, amount, requests, tokens):
    model = Greedy(hosted=True)
    with pytest.raises(BudgetExceeded) as caught:
        await Runtime(model, limits=Limits(**{limit: amount})).run(eight, 10)
    error = caught.value
    assert (error.limit, error.allowed, error.path) == (limit, amount, ("eight", "child"))
    assert (
        (model.requests, model.tokens)
        == (requests, tokens)
        == (error.stats.requests, error.stats.output_tokens)
    )


async def test_a_request_waits_for_reservations_that_turn_out_smaller():
    assert len((await Runtime(Greedy(), limits=Limits(output_tokens=100)).run(eight, 60)).value) == 8


async def test_hosted_requests_do_not_limit_other_generators():
    assert (await Runtime(Greedy(), limits=Limits(hosted_requests=1)).run(eight)).stats.requests == 8


async def test_a_cost_limit_needs_a_price():
    with pytest.raises(GeneratorError, match="price"):
        await Runtime(str.upper, limits=Limits(cost=1)).run(child, None)


async def test_limits_reach_the_depths_and_name_the_frame():
    @recursive
    async def down(n):
        await gen("p")
        await gather(self_call(n + 1))

    for limits, depth in ((Limits(requests=2), 3), (Limits(frames=3), 4)):
        with pytest.raises(BudgetExceeded, match="down > down > down") as caught:
            await Runtime(Greedy(), limits=limits).run(down, 0)
        assert len(caught.value.path) == depth


async def test_no_spend_is_lost_to_a_failure_or_a_cancellation():
    @recursive
    async def spends_then_fails():
        await child(None)
        raise KeyError

    slow = Scripted("never", delay=999, price=(1, 1))

    async def overtakes():
        while not slow.requests:
            await anyio.sleep(0.001)
        return await child(None)

    @recursive
    async def root():
        with pytest.raises(KeyError):
            await spends_then_fails()
        await any_of([gen("slow", using=slow), overtakes()])

    stats = (await Runtime(Greedy()).run(root)).stats
    assert (stats.requests, stats.estimated, stats.input_tokens, stats.output_tokens) == (3, 1, 6, 20)
    assert stats.cost == pytest.approx(2.02 + 4)


@pytest.mark.parametrize("part", [{"requests": 3}, {"share": 0.3}, {"output_tokens": 30}, {"frames": 3}])
async def test_a_parent_survives_a_subtree_that_spends_its_share(part):
    @recursive
    async def root():
        with pytest.raises(BudgetExceeded), budget(**part):
            while True:
                await child(10)
        return await child(10)

    assert (await Runtime(Greedy(), limits=Limits(requests=10)).run(root)).stats.requests == 4


async def test_a_share_of_time_and_an_outer_limit_both_hold():
    @recursive
    async def root():
        with pytest.raises(BudgetExceeded, match="seconds"), budget(seconds=0.01):
            await anyio.sleep_forever()
        with budget(requests=99):
            await eight()

    with pytest.raises(BudgetExceeded, match="requests=2 "):
        await Runtime(Greedy(), limits=Limits(requests=2)).run(root)
