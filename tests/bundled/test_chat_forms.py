import itertools
import json

import pytest

from scaffold import FrameOverflow, Limits, ProtocolError, Runtime
from scaffold.bundled import PAPER_INSTRUCTIONS, prover_verifier, recursive_model, summarization
from scaffold.bundled.replies import BRIEFLY, is_looping
from scaffold.testing import Scripted

LOOP = "It is 4. " + "Let me check that once more. " * 400
LONG = " ".join(f"w{n}" for n in range(300))


def solve(model, task="What is 2+2?", limits=None, **options):
    return Runtime(model, limits=limits).run_sync(recursive_model(instructions=True, **options), task)


@pytest.mark.parametrize(
    "reply",
    [
        "Four",
        "<return> Four </return>",
        "<think><call>x</call></think>Four",
        "<call>x</call>\n</think>\nFour",
    ],
)
def test_a_chat_model_answers_with_or_without_a_block(reply):
    result = solve(Scripted(reply))
    assert (result.value, result.stats.requests, result.stats.forced) == ("Four", 1, 0)


def test_a_call_and_its_answer_are_turns_and_the_child_sees_the_root():
    model = Scripted("First <call>1+1?</call> It is 9.", "2", "4")
    assert solve(model).value == "4"
    _, child, resumed = ([message["content"] for message in request.prompt[1:]] for request in model.requests)
    assert child[0].endswith("1+1?") and "What is 2+2?" in child[0]
    assert resumed[1:] == [
        "First <call>1+1?</call>",
        "The answer is: 2\n\nNow answer my question: What is 2+2?",
    ]


@pytest.mark.parametrize(
    ("replies", "frames"),
    [
        (["<call>what is 2+2</call>"], 1),
        (["<call>a smaller task</call>"], 1),
        (["<call> </call>"], 1),
        (["<call>A</call>", "<call>B</call>", "<call>What is 2+2?</call>", "b", "a"], 3),
        (["<call>A</call>", "a", "<call>A</call>"], 2),
    ],
)
def test_a_call_that_gets_nowhere_is_rejected(replies, frames):
    result = solve(Scripted(*replies, "4"))
    assert (result.value, result.stats.frames, result.stats.forced) == ("4", frames, 0)


def test_a_model_that_keeps_calling_itself_is_at_last_offered_no_call():
    assert solve(lambda text: "<call>What is 2+2?</call>" if "<call>" in text else "4").value == "4"
    with pytest.raises(ProtocolError, match="being worked on"):
        solve(lambda _: "<call>What is 2+2?</call>")


def test_a_tail_call_is_a_call_to_the_guards():
    replies = "<call>A</call>", "<return><call>A</return>", "<return><call>B</return>", "b", "4"
    result = solve(Scripted(*replies), tail_calls=True)
    assert (result.value, result.stats.frames, result.stats.depth) == ("4", 3, 2)


@pytest.mark.parametrize("strict", [False, True])
@pytest.mark.parametrize(
    "limits",
    [{"requests": 1}, {"requests": 2}, {"requests": 12}, {"frames": 5}, {"depth": 2, "frame_tokens": 900}],
)
def test_a_model_that_never_returns_is_made_to_answer_within_the_limits(limits, strict):
    numbers = itertools.count()

    def model(text):
        return "So far" if BRIEFLY in text else f"<call>Part {next(numbers)}</call>"

    result = solve(model, limits=Limits(**limits, strict=strict))
    assert result.value == "So far"
    assert result.stats.forced >= 1


def test_a_forced_answer_sees_what_the_children_found():
    model = Scripted("<call>1+1?</call>", "two", "four")
    assert solve(model, limits=Limits(requests=3)).stats.forced == 2
    assert "two" in model.prompts[-1] and "<call>" not in model.prompts[-1]


def test_a_loop_is_cut_short_and_its_start_is_kept():
    model = Scripted(LOOP, LOOP)
    result = solve(model, limits=Limits(frame_tokens=8000))
    assert (result.value, result.stats.forced) == ("It is 4. Let me check that once more.", 1)
    assert result.stats.output_tokens == 1000
    assert model.prompts[1].count("once more") == 1


def test_a_long_answer_that_is_no_loop_gets_all_the_room():
    result = solve(lambda _: LONG, limits=Limits(frame_tokens=4000))
    assert (result.value, result.stats.forced) == (LONG, 0)


def test_a_cut_reply_is_never_the_answer():
    assert solve(Scripted(LONG, "Brief"), limits=Limits(frame_tokens=600)).value == "Brief"
    with pytest.raises(FrameOverflow):
        solve(lambda _: LONG, limits=Limits(frame_tokens=600))


def test_a_list_that_only_counts_on_is_a_loop_and_a_table_is_not():
    assert is_looping("".join(f"{n}. Stir the pot well.\n" for n in range(40)))
    assert not is_looping("".join(f"{n} times 7 is {n * 7}\n" for n in range(40)))


def test_the_check_and_a_system_message_of_one_s_own_apply():
    model = Scripted("5", "4")
    scaffold = recursive_model(instructions="Be exact.", chat=True, check=lambda step: step.body == "4")
    assert Runtime(model).run_sync(scaffold, "2+2?").value == "4"
    assert (model.requests[1].temperature, model.requests[1].prompt[0]["content"]) == (1.0, "Be exact.")


def test_the_paper_s_template_is_kept_and_has_no_guards():
    model = Scripted("<call>T</call>", "<return>a</return>", "<return>b</return>")
    assert Runtime(model).run_sync(recursive_model(instructions=PAPER_INSTRUCTIONS), "T").stats.frames == 2
    assert model.prompts[0] == (
        "[Instructions]\nSolve problems recursively. Use <call> </call> to decompose the problem and "
        "<return> </return> to return the answer.\n\n[Root Problem]\nT\n\n[Current Task]\nT"
    )


def summarize(*replies, **limits):
    model = Scripted(*replies)
    runtime = Runtime(model, limits=Limits(frame_tokens=900, **limits))
    return runtime.run_sync(summarization(instructions=True), "The task"), model


@pytest.mark.parametrize("strict", [False, True])
def test_summarization_keeps_the_task_and_ends_with_the_model_s_turn(strict):
    result, model = summarize(LONG, "Reached w99", "It is 7", strict=strict)
    assert (result.value, result.stats.forced) == ("It is 7", 0)
    assert "w0 w1" in model.prompts[1]
    assert (
        "The task" in model.prompts[2] and "Reached w99" in model.prompts[2] and "w0" not in model.prompts[2]
    )


@pytest.mark.parametrize(
    ("replies", "limits"),
    [((LOOP,), {}), ((LONG, "Notes", LONG), {}), ((LONG,), {"requests": 2}), (("",), {})],
)
@pytest.mark.parametrize("strict", [False, True])
def test_summarization_answers_when_it_stalls_or_is_near_a_limit(replies, limits, strict):
    result, model = summarize(*replies, "About 7", **limits, strict=strict)
    assert (result.value, result.stats.forced) == ("About 7", 1)
    assert BRIEFLY in model.prompts[-1]


def status(word):
    return json.dumps({"status": word})


def needs(*subgoals):
    return status("incomplete"), json.dumps({"subgoals": subgoals})


def prove(*replies, seeds=1):
    return Runtime(Scripted(*replies)).run_sync(prover_verifier(instructions=True, seeds=seeds), "A holds")


def test_the_prover_in_chat_builds_a_proof_from_its_subgoals():
    result = prove("by B", *needs("B"), "given", status("correct"))
    assert str(result.value.proof) == "A holds  <-  by B\n  B  <-  given"


@pytest.mark.parametrize(
    "replies",
    [
        ['The claim "A holds" is false. It fails for 2.'],
        ["False."],
        ["by itself", *needs("a holds.")],
        ["by nothing", *needs()],
        ["somehow", "no JSON", "no JSON", "no JSON"],
    ],
)
def test_the_prover_in_chat_proves_nothing_from_a_refutation_a_circle_or_a_bad_review(replies):
    result = prove(*replies)
    assert (result.value.correct, result.stats.requests) == (False, len(replies))


def test_a_proof_by_contradiction_is_no_refutation():
    assert prove("Suppose that the claim is false. Then 0 = 1.", status("correct")).value.correct


@pytest.mark.parametrize(
    "limits", [{"requests": 1}, {"requests": 25}, {"depth": 4}, {"depth": 5}, {"frames": 9}]
)
def test_a_proof_that_never_ends_is_unproved_and_no_error(limits):
    numbers = itertools.count()

    def model(text):
        if "subgoals" in text:
            return json.dumps({"subgoals": [f"Lemma {next(numbers)}"]})
        return status("incomplete") if "status" in text else "by a lemma"

    result = Runtime(model, limits=Limits(**limits)).run_sync(prover_verifier(instructions=True), "A")
    assert not result.value and result.stats.forced


@pytest.mark.parametrize(("version", "stretch"), [(1, 145), (2, 200 - len("Add it up."))])
def test_a_stretch_is_what_the_request_leaves_except_in_a_run_of_25b499b(version, stretch, monkeypatch):
    monkeypatch.setattr("scaffold.bundled.replies.prompt_version", lambda: version)
    model = Scripted("done")
    Runtime(model).run_sync(summarization(instructions=True, max_length=200), "Add it up.")
    assert model.requests[0].max_tokens == stretch
