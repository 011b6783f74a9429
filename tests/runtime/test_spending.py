"""What is spent in parallel, by losers of races, and under a rate limit."""

import threading

import anyio
import pytest
import trio.testing

from scaffold import (
    BudgetExceeded,
    GeneratorError,
    Limits,
    Reply,
    Runtime,
    ToolCall,
    Usage,
    any_of,
    fallback,
    gather,
    gen,
    recursive,
)
from scaffold.runtime import pace
from scaffold.testing import Scripted


@recursive
async def ask(prompt="p", **options):
    return await gen(prompt, **options)


class Wide:
    """A model with a large cap. It writes as many tokens as the prompt says, once `together` requests are in."""

    price, max_output_tokens = (1e-6, 5e-6), 64_000

    def __init__(self, together=1):
        self.together, self.caps, self.tokens = together, [], 0
        self.all_in = anyio.Event()

    async def generate(self, request):
        self.caps.append(request.max_tokens)
        if len(self.caps) >= self.together:
            self.all_in.set()
        await self.all_in.wait()
        wanted = int(request.prompt)
        written = min(wanted, request.max_tokens)
        self.tokens += written
        return Reply("x", "stop" if written == wanted else "length", usage=Usage(1, written))


@pytest.mark.parametrize("limits", [Limits(cost=0.5), Limits(output_tokens=70_000)])
async def test_a_limit_that_is_far_from_spent_lets_sixteen_requests_fly_together(limits):
    async def fan():
        return await gather(*(ask("5") for _ in range(16)))

    model = Wide(together=16)
    assert (await Runtime(model, limits=limits).run(fan)).stats.requests == 16
    assert sum(model.caps) <= (limits.output_tokens or limits.cost / 5e-6)


async def test_a_reply_that_outgrows_its_share_is_asked_for_again_with_all_that_is_left():
    async def fan():
        return await gather(*map(ask, ["9000", "5", "5", "5"]))

    model = Wide()
    result = await Runtime(model, limits=Limits(output_tokens=20_000)).run(fan)
    assert not any(text.truncated for text in result.value)
    assert (result.stats.requests, result.stats.output_tokens) == (5, model.tokens)
    assert model.tokens == 9015 + model.caps[0]


async def test_shares_do_not_waste_a_budget_that_covers_the_work():
    async def fan():
        return await gather(*(ask("1500") for _ in range(8)))

    stats = (await Runtime(Wide(), limits=Limits(output_tokens=13_000)).run(fan)).stats
    assert (stats.requests, stats.output_tokens) == (8, 12_000)


async def test_a_request_on_its_own_gets_the_whole_budget():
    assert (await Runtime(Wide(), limits=Limits(output_tokens=10_000)).run(ask, "9000")).stats.requests == 1


@pytest.mark.parametrize(("reported", "charged"), [(None, 100), (Usage(1, 7), 7)])
async def test_a_cancelled_request_is_charged_its_cap_unless_its_generator_knows_better(reported, charged):
    started = anyio.Event()

    class Slow:
        async def generate(self, request):
            started.set()
            try:
                await anyio.sleep_forever()
            except BaseException as cancelled:
                cancelled.usage = reported
                raise

    async def winner():
        await started.wait()
        return True

    async def race():
        await any_of([ask(max_tokens=100), winner()])

    assert (await Runtime(Slow()).run(race)).stats.output_tokens == charged


async def test_an_abandoned_thread_keeps_its_slot():
    started, finish, order = threading.Event(), threading.Event(), []

    def model(prompt):
        if prompt == "slow":
            started.set()
            finish.wait()
        order.append(prompt)
        return prompt

    async def lets_go():
        await anyio.wait_all_tasks_blocked()
        await anyio.sleep(0.05)  # time for a second thread to overtake, if one was started
        finish.set()

    async def root():
        await any_of([ask("slow"), anyio.to_thread.run_sync(started.wait)])
        await gather(ask("next"), lets_go())

    await Runtime(model, limits=Limits(concurrency=1)).run(root)
    assert order == ["slow", "next"]


async def test_a_function_is_not_asked_for_a_reply_that_the_budget_cannot_cover():
    written = []

    async def model(prompt):
        written.append(100)
        return "x" * 100

    async def forever():
        while True:
            await gen("p", max_tokens=100)

    with pytest.raises(BudgetExceeded):
        await Runtime(model, limits=Limits(output_tokens=250)).run(forever)
    assert sum(written) == 200


@pytest.mark.parametrize(
    "reply",
    [Reply("", tool_calls=(ToolCall("1", "f", "x" * 59),)), Reply("", extra={"reasoning_content": "x" * 60})],
)
async def test_tool_calls_and_reasoning_are_output(reply):
    assert (await Runtime(Scripted(reply)).run(ask)).stats.output_tokens == 60
    with pytest.raises(BudgetExceeded):
        await Runtime(Scripted(reply), limits=Limits(output_tokens=50)).run(ask)


class Limited:
    """Serves four requests a second."""

    def __init__(self):
        self.served, self.refused = [], 0

    async def generate(self, request):
        now = anyio.current_time()
        full = sum(now - then < 1 for then in self.served) >= 4
        self.refused += full
        if not full:
            self.served.append(now)
        await anyio.sleep(0.05)
        if full:
            raise GeneratorError("slow down", retryable=True, retry_after=1, rate_limited=True)
        return Reply("ok")


@pytest.mark.parametrize("concurrency", [16, None])
def test_a_wide_tree_slows_down_together_and_finishes(monkeypatch, concurrency):
    monkeypatch.setattr(pace, "monotonic", anyio.current_time)
    model = Limited()

    async def fan():
        return await gather(*(ask() for _ in range(100)))

    runtime = Runtime(model, limits=Limits(concurrency=concurrency))
    assert len(trio.run(runtime.run, fan, clock=trio.testing.MockClock(autojump_threshold=0)).value) == 100
    assert model.refused < (concurrency or 100) + 20
    assert model.served[-1] < 45  # 25 s at the very limit


async def test_one_generators_rate_limit_holds_up_neither_another_nor_its_fallback():
    def refusing(retries):
        model = Scripted(*[GeneratorError("slow", retryable=True, retry_after=999, rate_limited=True)] * 9)
        model.retries = retries
        return model

    limited, backed_up = refusing(3), fallback(refusing(0), str.upper)

    async def others():
        while not limited.requests:
            await anyio.sleep(0.001)
        return await gather(ask(using=backed_up), ask(using=backed_up)) == ["P", "P"]

    async def root():
        return await any_of([ask(), ask(), others()])

    assert (await Runtime(limited, limits=Limits(concurrency=1)).run(root)).value


async def test_a_limit_that_never_lifts_ends_in_an_error():
    refusal = GeneratorError("slow down", retryable=True, retry_after=0, rate_limited=True)
    with pytest.raises(GeneratorError, match="slow down") as caught:
        await Runtime(Scripted(*[refusal] * 9)).run(ask)
    assert caught.value.stats.requests == 4
