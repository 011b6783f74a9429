import json
import random
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from scaffold import GeneratorError, Limits, ProtocolError, Runtime, ScaffoldError
from scaffold.bundled import diffusion, prover_verifier, summarization
from scaffold.testing import Scripted


async def count_on(text):
    return f" {int(text.split()[-1]) + 1};"[:-1]


async def last_number(request):
    return re.findall(r"\d+(?= |\n)", request)[-2]


def counting(summarizer):
    return summarization(
        using=count_on, summarizer=summarizer, stop=lambda text: text.endswith(" 300"), prompt="{text}\n"
    )


def test_summarization_works_far_past_the_bound():
    result = Runtime(limits=Limits(frame_tokens=60)).run_sync(counting(last_number), "0")
    assert result.value.endswith("299 300")
    assert result.stats.local_space <= 60 < result.stats.output_tokens / 10
    assert result.stats.depth == 1


def test_a_failed_summary_leaves_the_history_intact():
    summarizer = Scripted(GeneratorError("429 slow down", retryable=True, retry_after=0), "299")
    result = Runtime(limits=Limits(frame_tokens=60)).run_sync(counting(summarizer), "0")
    assert summarizer.prompts[0] == summarizer.prompts[1]
    assert result.value == "299 300"


def test_summarization_refuses_what_cannot_end():
    with pytest.raises(ScaffoldError, match="frame_tokens"):
        Runtime().run_sync(counting(last_number), "0")
    with pytest.raises(ProtocolError, match="summary"):
        Runtime(limits=Limits(frame_tokens=60)).run_sync(counting(Scripted("")), "0")
    with pytest.raises(ProtocolError, match="nothing"):
        Runtime(Scripted("")).run_sync(summarization(max_length=9), "0")


def test_diffusion_reveals_one_mask_at_a_time():
    model = Scripted("the red big dog", "the red old dog", "the red old cat")
    assert Runtime(model).run_sync(diffusion(), "the [MASK] [MASK] [MASK]").value == "the red old cat"
    assert model.prompts[1:] == ["the red [MASK] [MASK]", "the red old [MASK]"]
    assert Runtime(lambda _: "1234").run_sync(diffusion(mask="_"), "1__4").value == "1234"


def test_diffusion_ends_when_the_denoiser_or_the_rule_is_at_fault():
    with pytest.raises(ProtocolError, match="keep the rest"):
        Runtime(Scripted("something else")).run_sync(diffusion(), "the [MASK] dog")
    with pytest.raises(ProtocolError, match="max_steps=3"):
        Runtime(str.lower).run_sync(diffusion(transition=lambda x, _: x, max_steps=3), "[MASK]")


def horn_prover(rules):
    async def prover(request):
        goal, seed = request.split()
        return " ".join(rules[goal][int(seed)])

    async def verifier(request):
        subgoals = request.partition(";")[0].split()
        return json.dumps({"status": "incomplete" if subgoals else "correct", "subgoals": subgoals})

    return prover_verifier(
        prover=prover,
        verifier=verifier,
        seeds=lambda goal: len(rules[goal]),
        prove=lambda goal, seed: f"{goal} {seed}",
        verify=lambda _, proof: f"{proof};",
    )


@given(st.integers())
def test_the_prover_finds_the_least_fixpoint_of_circular_rules(seed):
    rng, goals = random.Random(seed), "abcdefg"
    rules = {
        goal: [rng.sample(goals, rng.choice([0, 1, 1, 1, 2, 2, 2, 2, 3])) for _ in range(rng.randrange(4))]
        for goal in goals
    }
    true = set()
    for _ in goals:
        true |= {goal for goal in goals if any(true >= set(body) for body in rules[goal])}
    verdict = Runtime().run_sync(horn_prover(rules), "a").value
    assert bool(verdict) == ("a" in true)
    for _, proof in verdict.proof.walk() if verdict else ():
        assert [part.goal for part in proof.parts] in rules[proof.goal]


def test_densely_circular_rules_take_one_frame_a_goal_and_rule():
    goals = [f"g{n}" for n in range(12)]
    result = Runtime().run_sync(horn_prover({goal: [[other] for other in goals] for goal in goals}), "g0")
    assert (result.value.correct, result.stats.frames) == (False, 12 + 12 * 12)


def test_a_proof_tree_takes_no_room():
    rules = {str(n): [[str(n - 1)] if n else []] for n in range(1500)}
    result = Runtime(limits=Limits(frame_tokens=700)).run_sync(horn_prover(rules), "1499")
    assert (len(list(result.value.proof.walk())), result.stats.depth) == (1500, 3000)


def test_a_tag_in_the_task_does_not_finish_a_summarization():
    scaffold = summarization(using=Scripted(" Hm.", " <return>4</return>"), max_length=99)
    assert Runtime().run_sync(scaffold, "2+2 in <return></return>?").value.endswith("Hm. <return>4</return>")
