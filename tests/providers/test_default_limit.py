from contextlib import nullcontext, suppress

import pytest

from scaffold import BudgetExceeded, Limits, Reply, Runtime, budget, current_frame, gen


class Remote:
    hosted = True

    async def generate(self, request):
        return Reply("ok")


async def answers_in_time():
    while current_frame().left("requests") > 1:
        await gen("more")
    current_frame().note_forced("requests")


async def catches_the_error():
    with suppress(BudgetExceeded):
        while True:
            await gen("more")


@pytest.mark.parametrize("work", [answers_in_time, catches_the_error])
@pytest.mark.parametrize(
    ("limits", "block", "warns"),
    [
        ({}, None, True),
        ({"requests": 900}, {"share": 0.1}, True),
        ({"requests": 20}, None, False),
        ({"hosted_requests": 20}, None, False),
        ({}, {"hosted_requests": 5}, False),
        ({}, {"requests": 5}, False),
    ],
)
async def test_a_run_that_the_default_limit_ended_early_says_so(work, limits, block, warns, warnings):
    async def main():
        with budget(**block) if block else nullcontext():
            await work()

    await Runtime(Remote(), limits=Limits(**limits)).run(main)
    assert ["default limit hosted_requests=500" in each for each in warnings()] == [True] * warns
