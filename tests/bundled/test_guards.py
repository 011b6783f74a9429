import anyio
import pytest

from scaffold import Limits, Runtime, gather, gen, recursive, self_call
from scaffold.bundled.guards import Guard


def test_a_task_repeats_if_it_is_open_above_at_any_distance():
    @recursive
    async def descend(n):
        with Guard(f"Task {n}") as guard:
            if n < 300:
                found = await self_call(n + 1)
                assert not guard.repeats(f"Task {n + 1}")
                return found
            return [k for k in range(-5, 305) if guard.repeats(f" task  {k}?")]

    assert Runtime().run_sync(descend, 0).value == list(range(301))


def test_what_a_task_is_about_tells_it_apart():
    @recursive
    async def read():
        with Guard("Count", ("log", 0, 100)) as guard:
            return guard.repeats("Count", ("log", 0, 100)), guard.repeats("Count", ("log", 0, 50))

    assert Runtime().run_sync(read).value == (True, False)


def test_the_task_of_an_open_sibling_is_no_repeat():
    @recursive
    async def root():
        opened, asked = anyio.Event(), anyio.Event()

        @recursive
        async def left():
            with Guard("left"):
                opened.set()
                await asked.wait()

        @recursive
        async def right():
            with Guard("right") as guard:
                await opened.wait()
                asked.set()
                return [guard.repeats(task) for task in ("root", "left", "right")]

        with Guard("root"):
            return (await gather(left(), right()))[1]

    assert Runtime().run_sync(root).value == [True, False, True]


@pytest.mark.parametrize("width", [1, 3])
@pytest.mark.parametrize("requests", [1, 2, 3, 7, 40])
def test_a_tree_that_never_ends_by_itself_answers_within_its_requests(width, requests):
    async def model(prompt):
        await anyio.lowlevel.checkpoint()
        return "more"

    @recursive
    async def greedy():
        async def child():
            if not guard.cannot_call():
                with guard.calling():
                    await anyio.lowlevel.checkpoint()  # as opening a frame may
                    await greedy()

        with Guard("task") as guard:
            while not (limit := guard.must_answer()):
                await gen("next")
                await gather(*(child() for _ in range(width)))
            guard.force(limit)
            guard.force(limit)
            return await gen("answer")

    stats = Runtime(model, limits=Limits(requests=requests)).run_sync(greedy).stats
    assert stats.forced == stats.frames
    assert stats.requests == requests


@pytest.mark.parametrize("limit", ["depth", "frames"])
def test_the_last_frame_is_told_that_it_cannot_call(limit):
    @recursive
    async def descend():
        with Guard("task") as guard:
            return guard.cannot_call() or await self_call()

    result = Runtime(limits=Limits(**{limit: 4})).run_sync(descend)
    assert (result.value, result.stats.depth) == (limit, 4)


def test_concurrent_calls_do_not_share_the_last_frame():
    @recursive
    async def leaf():
        with Guard("leaf"):
            return 1

    @recursive
    async def root():
        async def child():
            if guard.cannot_call():
                return 0
            with guard.calling():
                await anyio.lowlevel.checkpoint()
                return await leaf()

        with Guard("root") as guard:
            return sum(await gather(*(child() for _ in range(9))))

    assert Runtime(limits=Limits(frames=4)).run_sync(root).value == 3
