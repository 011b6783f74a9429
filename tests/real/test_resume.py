import pytest

from scaffold import BudgetExceeded, Limits, Paused, Runtime, events, gather, gen, pause, recursive


@recursive
async def review(animal):
    draft = await gen([{"role": "user", "content": f"Describe a {animal}."}], max_tokens=6, temperature=1)
    return draft, await pause(draft, output=bool)


@recursive
async def zoo():
    drafts = await gather(review("cat"), review("fox"))
    return drafts, await gen([{"role": "user", "content": "Say goodbye."}], max_tokens=6)


def test_sampled_drafts_are_approved_as_they_were_shown_and_stay_paid_for(chat_model, tmp_path):
    runtime = Runtime(chat_model, journal=tmp_path / "runs.db")
    with pytest.raises(Paused) as caught:
        runtime.run_sync(zoo)
    paused, seen = caught.value, []
    runtime = runtime.options(answers={each.id: True for each in paused.questions}, on_event=seen.append)
    with pytest.raises(BudgetExceeded):
        runtime.options(limits=Limits(output_tokens=paused.stats.output_tokens)).run_sync(zoo)
    drafts, _ = runtime.run_sync(zoo).value
    assert sorted(drafts) == sorted((each.value, True) for each in paused.questions)
    assert sum(isinstance(event, events.RequestSent) for event in seen) == 1
