"""What keeps an agent on the rails: repeated tasks, limits that come near, and a provider that counts more."""

import json
from dataclasses import replace

import anyio
import pytest

from scaffold import (
    Document,
    FrameOverflow,
    Limits,
    Reply,
    Runtime,
    Tool,
    ToolCall,
    events,
    gather,
    recursive,
)
from scaffold.bundled import agent
from scaffold.bundled.guards import Guard
from scaffold.testing import Scripted


def page(size: int = 5) -> str:
    return "word " * size


def names(request):
    return [tool.name for tool in request.tools]


def test_a_name_is_the_frames_and_the_tools(calls):
    expert, opened = agent(name="tax_expert", using=Scripted("42")), []
    assert list(Tool(expert).schema.parameters["properties"]) == ["task"]
    script = Scripted(calls(("tax_expert", {"task": "Rate?"})), "done")
    Runtime(script, on_event=opened.append).run_sync(agent(name="boss", tools=[expert]), "Ask")
    paths = [event.frame.path for event in opened if isinstance(event, events.FrameOpened)]
    assert paths == [("boss",), ("boss", "tax_expert")]


def test_a_task_that_is_open_above_is_rejected_and_then_no_longer_invited(calls):
    down, own, roots = (calls(("delegate", {"task": task})) for task in ("Part", "part.", " the WHOLE"))
    script = Scripted(down, own, roots, "small", "big")
    result = Runtime(script).run_sync(agent(), "The whole")
    assert (result.value, result.stats.frames) == ("big", 2)
    assert script.prompts[3].count("Error: That task is already") == 2
    assert [request.tool_choice for request in script.requests[2:]] == [None, "none", None]


@pytest.mark.parametrize(("documents", "frames"), [([], 1), (["log"], 1), (["log[4:]"], 2)])
def test_the_same_task_on_a_smaller_part_is_no_repeat(calls, documents, frames):
    script = Scripted(calls(("delegate", {"task": "Count", "documents": documents})), "1", "1")
    assert (
        Runtime(script).run_sync(agent(), "Count", Document("one\ntwo\n", name="log")).stats.frames == frames
    )


@pytest.mark.parametrize("width", [1, 3])
@pytest.mark.parametrize(
    "limits",
    [Limits(depth=1), Limits(depth=3), Limits(frames=5), *(Limits(requests=n) for n in (1, 2, 9, 30))],
)
def test_a_model_that_delegates_whenever_it_may_still_answers(calls, limits, width):
    class Eager:
        async def generate(self, request):
            done = any(message["role"] == "tool" for message in request.prompt)
            if done or request.tool_choice == "none" or "delegate" not in names(request):
                return Reply("my best")
            task = request.prompt[0]["content"]
            return calls(*(("delegate", {"task": f"{task} {n}"}) for n in range(width)))

    result = Runtime(Eager(), limits=limits).run_sync(agent(), "go")
    assert result.value == "my best" and result.stats.forced >= 1


@pytest.mark.parametrize(("requests", "limit"), [(3, "requests"), (4, None)])
def test_a_second_child_is_not_given_the_request_that_the_first_is_about_to_send(requests, limit):
    @recursive
    async def first(decided, go):
        with Guard("first") as guard:
            assert guard.must_answer() is None  # so it will send one request, and then its answer
            decided.set()
            await go.wait()

    @recursive
    async def root():
        decided, go = anyio.Event(), anyio.Event()
        with Guard("root") as guard:

            async def second():
                await decided.wait()
                go.set()
                return guard.cannot_call()

            return (await gather(first(decided, go), second()))[1]

    assert Runtime(limits=Limits(requests=requests)).run_sync(root).value == limit


@pytest.mark.parametrize("requests", range(2, 14))
def test_summaries_leave_a_request_for_the_answer(calls, requests):
    class Reader:
        async def generate(self, request):
            if request.tool_choice == "none":
                assert request.schema["type"] == "integer" and "final answer now" in request.text
                return Reply("7")
            return calls(("page", {"size": 120})) if request.tools else Reply("Read some")

    limits = Limits(requests=requests, frame_tokens=2000)
    result = Runtime(Reader(), limits=limits).run_sync(agent(tools=[page], output=int), "Read")
    assert (result.value, result.stats.forced, result.stats.requests) == (7, 1, requests)


def test_a_frame_out_of_room_answers_without_its_schemas(calls):
    essay = "word " * 250
    script = Scripted(calls(("page", {})), essay, "Read it", essay, essay)
    tool = Tool(page, description="x" * 500)
    result = Runtime(script, limits=Limits(frame_tokens=2000)).run_sync(agent(tools=[tool]), "Write")
    assert (result.value, result.stats.forced, names(script.requests[-1])) == (essay.strip(), 1, [])


def test_a_second_bad_typed_answer_brings_the_schema():
    script = Scripted("Let me see", "About seven", "7")
    assert Runtime(script).run_sync(agent(output=int), "How many?").value == 7
    assert [(request.tool_choice, request.schema) for request in script.requests] == [
        (None, None),
        (None, None),
        ("none", {"type": "integer"}),
    ]


@pytest.mark.parametrize("window", [None, 6000])
@pytest.mark.parametrize("size", [100, 3000])
def test_a_provider_that_counts_more_is_answered_with_a_summary(calls, window, size):
    class Provider:
        steps = refusals = 0

        async def generate(self, request):
            if (used := 2 * len(request.text)) > 6000:
                self.refusals += 1
                raise FrameOverflow("Too long", allowed=6000, used=used)
            self.steps += bool(request.tools)
            return calls(("page", {"size": size})) if request.tools and self.steps < 30 else Reply("Read")

    provider = Provider()
    provider.window = window
    assert Runtime(provider).run_sync(agent(tools=[page]), "Read").value == "Read"
    assert provider.steps == 30 and 1 <= provider.refusals <= 3


def test_a_summary_that_stays_too_long_is_cut(calls):
    script = Scripted(*[calls(("page", {"size": 150}))] * 2, *["long " * 900] * 3, "done")
    result = Runtime(script, limits=Limits(frame_tokens=2200)).run_sync(agent(tools=[page]), "Read")
    assert result.value == "done" and 10 < script.prompts[-1].count("long") < 100


def test_a_frame_answers_from_a_summary_when_the_tools_for_a_long_result_do_not_fit(calls):
    script = Scripted(calls(("page", {"size": 400})), "It is all one word.", "done")
    result = Runtime(script, limits=Limits(frame_tokens=900)).run_sync(agent(tools=[page]), "Read")
    assert (result.value, result.stats.forced) == ("done", 1)
    assert "It is all one word." in script.prompts[-1] and not script.requests[-1].tools


def test_old_reasoning_goes_before_anything_is_summarized(calls):
    thinking = replace(calls(("page", {})), extra={"reasoning_content": "hm " * 150})
    script = Scripted(*[thinking] * 6, "done")
    Runtime(script, limits=Limits(frame_tokens=2000)).run_sync(agent(tools=[page]), "Read")
    assert all(request.tools for request in script.requests)
    assert script.requests[-1].prompt[-2]["reasoning_content"] == "hm " * 150


class Signer:
    """Signs each reply's reasoning with all that came before it, and notes what comes back."""

    def __init__(self, name, size):
        self.name, self.size, self.steps, self.valid, self.missing = name, size, 0, [], 0

    async def generate(self, request):
        def signature(upto):
            return str(hash(repr((request.tools, request.prompt[:upto]))))

        for index, message in enumerate(request.prompt):
            self.valid += [
                block["signature"] == signature(index) for block in message.get("thinking_blocks", ())
            ]
        if self.steps and request.tools:
            assert request.prompt[-2]["tool_calls"][0]["extra_content"] == {"signature": "kept"}
            self.missing += "thinking_blocks" not in request.prompt[-2]
        self.steps += bool(request.tools)
        if self.steps > 8 or not request.tools:
            return Reply("Read")
        call = ToolCall(
            "same", "page", json.dumps({"size": self.size}), {"extra_content": {"signature": "kept"}}
        )
        blocks = [{"type": "thinking", "thinking": "next", "signature": signature(len(request.prompt))}]
        return Reply("", tool_calls=(call,), extra={"thinking_blocks": blocks})


@pytest.mark.parametrize("size", [2, 180, 2000], ids=["unchanged", "summarized", "shelved"])
def test_signed_reasoning_goes_back_as_the_model_needs_it(size):
    new, old = Signer("anthropic/claude-fable-5-1", size), Signer("anthropic/claude-sonnet-4-5", size)
    for signer in new, old:
        Runtime(signer, limits=Limits(frame_tokens=4000)).run_sync(agent(tools=[page]), "Read")
    assert new.valid and all(new.valid) and bool(new.missing) == (size > 2)
    assert not old.missing
