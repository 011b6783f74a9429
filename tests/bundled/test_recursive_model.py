import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from scaffold import (
    CycleError,
    FrameOverflow,
    GeneratorError,
    Limits,
    ProtocolError,
    Reply,
    Runtime,
    fallback,
    find_stop,
)
from scaffold.bundled import chain_of_thought, pencil, recursive_model
from scaffold.bundled.tags import STOPS, first_block
from scaffold.testing import Scripted


def program(seed):
    """A random generator that always ends: tasks get shorter, and a long context returns."""

    def step(context):
        rng = random.Random(f"{seed}{context}")
        level = int(min(filter(str.isdigit, context)))
        thought = "".join(rng.choices("ab \n", k=rng.randrange(3))) + "."
        if level and context.rpartition("#")[2].count(".") < 2 and len(context) < 60 and rng.random() < 0.8:
            return thought, "call", f"#{level - 1}{rng.choice('xy')}"
        return thought, "return", "".join(rng.choices("AB ", k=rng.randrange(3)))

    return step


def stack_rule(step, root, prefix_root, keep_question):
    """Equations 1 and 2 of the paper, with its variants: the answer, each context, and the peak space and depth."""
    stack, contexts, local, depth = [root], [], 0, 0
    while True:
        contexts.append((root if prefix_root and len(stack) > 1 else "") + stack[-1])
        thought, kind, body = step(contexts[-1])
        local, depth = max(local, len(f"{contexts[-1]}{thought}<{kind}>{body}")), max(depth, len(stack))
        if kind == "call":
            stack[-1:] = stack[-1] + thought + (body if keep_question else ""), body
        elif len(stack) == 1:
            return body, contexts, local, depth
        else:
            stack[-2:] = [stack[-2] + body]


@settings(max_examples=60)
@given(st.integers(), st.booleans(), st.booleans(), st.booleans(), st.booleans())
def test_it_follows_the_paper_s_stack_rule(seed, prefix_root, keep_question, memo, tail_calls):
    step, seen = program(seed), []

    async def model(context):
        seen.append(context)
        thought, kind, body = step(context)
        return f"{thought}<{kind}>{body}</{kind}> and then <return>something invented</return>"

    scaffold = recursive_model(
        prefix_root=prefix_root, keep_question=keep_question, memo=memo, tail_calls=tail_calls
    )
    result = Runtime(model).run_sync(scaffold, "#3")
    answer, contexts, local, depth = stack_rule(step, "#3", prefix_root, keep_question)
    assert (result.value, result.stats.local_space, result.stats.depth) == (answer, local, depth)
    assert set(seen) == set(contexts) if memo else seen == contexts


PIECES = [
    "<call>",
    "</call>",
    "<return>",
    "</return>",
    "```",
    "`",
    "\n~~~",
    "<think>",
    "</think>",
    "<",
    ">",
    "a",
    "\n",
]


@settings(max_examples=300)
@given(st.lists(st.sampled_from(PIECES) | st.text(max_size=2), max_size=12).map("".join))
def test_a_block_is_a_piece_of_the_text_and_the_stops_agree_with_it(text):
    block, stop = first_block(text), find_stop(text, STOPS)
    if block is None:
        assert stop is None
        return
    head = f"{block.thought}<{block.kind}>{block.body}"
    assert text.startswith(f"{head}</{block.kind}>") if block.closed else text == head
    assert stop == ((len(head), f"</{block.kind}>") if block.closed else None)


def solve(*replies, task="task", limits=None, **options):
    model = Scripted(*replies)
    return Runtime(model, limits=limits).run_sync(recursive_model(**options), task), model


@pytest.mark.parametrize(
    ("reply", "answer"),
    [
        ("```\n<call>quoted</call>\n```\n<return>real</return>", "real"),
        ("~~~\n<return>quoted</return>\n~~~<return>real</return>", "real"),
        ("<think><call>quoted</call></think><return>real</return>", "real"),
        ("End with `<return>x</return>` or ``<call>`y`</call>``. <return>real</return>", "real"),
        ("It`s a lone ` mark, and `another\n<return>real</return>", "real"),
        ("Qwen opens with <think>, so <return>real</return>", "real"),
        ("Maybe <return>1</return>. No.\n</think>\n<return>real</return>", "real"),
        ("<return>end with `</return>`</return>", "end with `</return>`"),
        ("<return>use <call>x</call> here</return>", "use <call>x</call> here"),
        ("<return>```\n</return>\n```</return>", "```\n</return>\n```"),
        ("</call><return></return>", ""),
        ("<return>the server stripped the stop", "the server stripped the stop"),
    ],
)
def test_quoted_tags_stay_text(reply, answer):
    result, _ = solve(reply, task="<return>in the task</return>")
    assert (result.value, result.stats.frames, result.stats.requests) == (answer, 1, 1)


def test_tags_in_a_child_s_answer_stay_text():
    result, model = solve("<call>q</call>", "<return><call>x</call>```</return>", "<return>end</return>")
    assert (result.value, model.prompts[-1]) == ("end", "task<call>x</call>```")


@pytest.mark.parametrize(
    "cut",
    [
        "```\n<call>quoted",
        "Use `<return>x",
        "<think>I could <call>this",
        Reply("<return>a <call>b", stop="</call>"),
    ],
)
def test_a_server_that_stops_at_a_quoted_tag_is_asked_again_without_stops(cut):
    result, model = solve(cut, "<return>real</return>", retries=0)
    assert (result.value, model.requests[1].stop) == ("real", ())


@pytest.mark.parametrize("reply", ["It is four.", "", "<return>"])
def test_a_reply_without_a_block_gets_bounded_retries_that_say_so(reply):
    result, model = solve(reply, "<return>4</return>")
    assert result.value == "4"
    assert "<return>" in model.prompts[1]
    with pytest.raises(ProtocolError, match="no <call> or <return>") as caught:
        solve(*[reply] * 9)
    assert caught.value.stats.requests == 3


def test_a_cut_return_is_never_an_answer():
    with pytest.raises(GeneratorError):
        solve(Reply("<return>12", "length"))
    with pytest.raises(FrameOverflow):
        solve("<return>123456789</return>", limits=Limits(frame_tokens=15))


def test_the_paper_s_template():
    _, model = solve(
        "Try.\n<call>part</call>", "<return>No</return>", "<return>Yes</return>", instructions="Do it."
    )
    head = "[Instructions]\nDo it.\n\n[Root Problem]\ntask\n\n[Current Task]\n"
    assert [(request.prompt, request.prefill) for request in model.requests] == [
        (head + "task", ""),
        (head + "part", ""),
        (head + "task", "Try.\npart. The answer is: No.\n"),
    ]


def test_tail_calls_take_the_place_of_their_frame():
    def count_down(context):
        if context == "start":
            return "<call>50</call>"
        if not context.isdigit():
            return f"<return>{context}</return>"
        return f"<return><call>{int(context) - 1}</return>" if int(context) else "<return>!</return>"

    for task, answer, frames in (("start", "start!", 52), ("50", "!", 51)):
        result = Runtime(count_down).run_sync(recursive_model(tail_calls=True), task)
        assert (result.value, result.stats.depth, result.stats.frames) == (answer, 2, frames)
    with pytest.raises(CycleError):
        solve(*(f"<return><call>{task}</return>" for task in "aba"), tail_calls=True, memo=True)


def test_a_rejected_step_is_sampled_again_and_never_acts():
    steps = []

    def check(step):
        steps.append(step)
        return step.body != "bad"

    replies = "<call>bad</call>", "t<call>ok</call>", "<return>r</return>", "<return>end</return>"
    result, model = solve(*replies, check=check)
    assert (result.value, result.stats.frames) == ("end", 2)
    assert [request.temperature for request in model.requests] == [None, 1.0, None, None]
    assert [(step.root, step.task, step.prefix, step.text) for step in steps[2:]] == [
        ("task", "ok", "", "<return>r</return>"),
        ("task", "task", "tr", "<return>end</return>"),
    ]
    with pytest.raises(ProtocolError, match="rejected"):
        solve(*["<return>bad</return>"] * 3, check=check)


def test_a_rejected_step_escalates_to_the_next_generator():
    using = fallback(Scripted("<return>weak</return>"), Scripted("<return>strong</return>"))
    scaffold = recursive_model(using=using, check=lambda step: step.body == "strong")
    assert Runtime().run_sync(scaffold, "task").value == "strong"


def test_strict_mode_leaves_the_recursive_model_about_the_same_room():
    replies = ["x" * 30 + "<call>q</call>", "<return>a</return>"] * 3 + ["<return>end</return>"]
    loose, strict = (
        solve(*replies, limits=Limits(strict=mode))[0].stats.local_space for mode in (False, True)
    )
    assert loose <= strict < loose * 1.3


@pytest.mark.parametrize(
    ("baseline", "last"),
    [
        (chain_of_thought, "Q a<call>b</call>c<call>d</call><return>D</return>e<return>B</return>"),
        (pencil, "Q aB"),
    ],
)
def test_the_baselines_keep_one_context(baseline, last):
    model = Scripted(
        "a<call>b</call>c<call>d</call><return>D</return>", "e<return>B</return>", "<return>end</return>"
    )
    result = Runtime(model).run_sync(baseline(), "Q ")
    assert (result.value, result.stats.frames, model.prompts[-1]) == ("end", 1, last)
    assert Runtime(Scripted("```\n</return>\n```<return>x</return>")).run_sync(baseline(), "Q").value == "x"
    with pytest.raises(ProtocolError):
        Runtime(Scripted("prose")).run_sync(baseline(), "Q")
