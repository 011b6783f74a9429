import json
import re
from dataclasses import replace

import anyio
import pytest
from pydantic import BaseModel

from scaffold import (
    BudgetExceeded,
    DepthExceeded,
    Document,
    FrameOverflow,
    GeneratorError,
    Limits,
    ProtocolError,
    Reply,
    Runtime,
    Tool,
    ToolCall,
)
from scaffold.bundled import agent
from scaffold.testing import Scripted


def add(a: int, b: int) -> int:
    return a + b


def fill(size: int, mark: str = "x") -> str:
    return mark * size


def results(request):
    return [message["content"] for message in request.prompt if message["role"] == "tool"]


async def test_results_go_back_in_the_order_of_the_calls(calls):
    script = Scripted(calls(("add", {"a": 1, "b": 2}), ("add", {"a": "x"})), "<think>so</think> three")
    result = await Runtime().run(agent(tools=[add], using=script, instructions="Be brief"), "Sum")
    system, task, said, first, second = script.requests[1].prompt
    assert result.value == "three"
    assert (system["content"], task["content"]) == ("Be brief", "Sum")
    assert [tool.name for tool in script.requests[0].tools] == ["add", "delegate"]
    assert [call["id"] for call in said["tool_calls"]] == [first["tool_call_id"], second["tool_call_id"]]
    assert first["content"] == "3" and second["content"].startswith("Error: Invalid arguments")


async def test_calls_without_ids_or_with_broken_json_are_mended_for_the_provider():
    bad = (
        ToolCall("", "add", '{"a": 1, "b"'),
        ToolCall("", "add", '{"a":1,"b":1}'),
        ToolCall("1", "a.b", ""),
    )
    script = Scripted(Reply("", tool_calls=bad), Reply("", tool_calls=bad), "done")
    await Runtime(script).run(agent(tools=[add]), "Sum")
    prompt = script.requests[-1].prompt
    sent = [call for message in prompt for call in message.get("tool_calls", ())]
    ids = [call["id"] for call in sent]
    assert all(ids) and len(set(ids)) == 6
    assert ids == [message["tool_call_id"] for message in prompt if message["role"] == "tool"]
    assert [json.loads(call["function"]["arguments"]) for call in sent[:3]] == [{}, {"a": 1, "b": 1}, {}]
    assert sent[2]["function"]["name"] == "a_b"
    assert results(script.requests[-1])[0].endswith('{"a": 1, "b"')


async def test_useless_replies_are_bounded_and_a_working_call_starts_the_count_again(calls):
    bad, good = calls(("add", {})), calls(("add", {"a": 1, "b": 1}))
    assert await agent(tools=[add], using=Scripted(bad, "", good, bad, bad, "ok"), retries=2)("Sum") == "ok"
    for useless in bad, "", "<think>hm":
        script = Scripted(*[useless] * 9)
        with pytest.raises(ProtocolError, match="retries=2"):
            await agent(tools=[add], using=script, retries=2)("Sum")
        assert len(script.requests) == 3


async def test_only_the_root_answers_in_the_output_type(calls):
    class Count(BaseModel):
        sheep: int

    script = Scripted(
        calls(("delegate", {"task": "count"})), "a dozen", '{"sheep": "a dozen"}', '{"sheep": 12}'
    )
    assert await agent(using=script, output=Count)("How many?") == Count(sheep=12)
    assert "sheep" in script.prompts[0] and script.prompts[1] == "user: count"
    assert "sheep: Input should be a valid integer" in script.prompts[3]


async def test_one_agent_can_be_anothers_tool(calls):
    expert = Tool(agent(using=Scripted("42")), name="expert", description="Knows things")
    script = Scripted(calls(("expert", {"task": "Meaning?"})), "done")
    result = await Runtime(script).run(agent(tools=[expert]), "Ask")
    assert (results(script.requests[1]), result.stats.depth) == (["42"], 2)


def test_a_clash_of_names_fails_at_once():
    for name in "delegate", "read_document":
        with pytest.raises(ValueError, match=name):
            agent(tools=[Tool(add, name=name)])


async def test_delegations_in_one_reply_run_together_and_share_nothing(model, calls):
    arrived, everyone = [], anyio.Event()

    async def meet():
        arrived.append(1)
        if len(arrived) == 3:
            everyone.set()
        await everyone.wait()

    def respond(seen):
        if seen.task == "root":
            return " ".join(seen.results) or calls(*(("delegate", {"task": f"mark{n}"}) for n in range(3)))
        return seen.task.upper() if seen.results else calls(("meet", {}))

    generator = model(respond)
    result = await Runtime(generator).run(agent(tools=[meet]), "root")
    assert (result.value, result.stats.frames) == ("MARK0 MARK1 MARK2", 4)
    children = [request.text for request in generator.requests if request.frame.depth == 2]
    assert all(len(re.findall("mark|root", text)) == 1 for text in children)


@pytest.mark.parametrize("beside", [(), (("add", {"a": 1, "b": 1}),)], ids=["alone", "beside a tool"])
async def test_delegation_goes_deeper_than_pythons_stack(model, calls, beside):
    def respond(seen):
        if seen.results:
            return str(int(seen.results[0]) + 1)
        return calls(("delegate", {"task": str(int(seen.task) - 1)}), *beside) if int(seen.task) else "0"

    async def add(a: int, b: int): ...

    result = await Runtime(model(respond), limits=Limits(frame_tokens=1000)).run(agent(tools=[add]), "1200")
    assert (result.value, result.stats.depth) == ("1200", 1201)


@pytest.mark.parametrize(
    ("limits", "error", "requests"),
    [(Limits(depth=20), DepthExceeded, 21), (Limits(requests=20), BudgetExceeded, 20)],
)
async def test_a_model_that_insists_on_delegating_meets_the_hard_limit(model, calls, limits, error, requests):
    generator = model(lambda seen: calls(("delegate", {"task": seen.task + "!"})))
    with pytest.raises(error):
        await Runtime(generator, limits=limits).run(agent(), "go")
    assert len(generator.requests) == requests


@pytest.mark.parametrize(
    ("reply", "error"), [("", "ProtocolError"), ("word " * 500, "FrameOverflow")], ids=range(2)
)
async def test_a_childs_failure_reaches_its_parent_as_an_error(model, calls, reply, error):
    def respond(seen):
        return reply if seen.task == "sub" else "".join(seen.results) or calls(("delegate", {"task": "sub"}))

    result = await Runtime(model(respond), limits=Limits(frame_tokens=2000)).run(agent(), "root")
    assert result.value.startswith(f"Error: {error}: ") and "word" not in result.value


async def test_schemas_count_against_the_bound():
    script = Scripted("never")
    with pytest.raises(FrameOverflow):
        await Runtime(script, limits=Limits(frame_tokens=900)).run(
            agent(tools=[Tool(add, description="x" * 900)]), "?"
        )
    assert not script.requests


@pytest.mark.parametrize(("bound", "size"), [(4000, 2500), (None, 10**6)])
async def test_a_result_that_fits_goes_as_it_is(calls, bound, size):
    script = Scripted(calls(("fill", {"size": size})), "ok")
    await Runtime(script, limits=Limits(frame_tokens=bound)).run(agent(tools=[fill]), "Fill")
    assert results(script.requests[1]) == ["x" * size]


async def test_an_oversized_result_becomes_a_document_that_can_be_searched_and_read(model, calls):
    def fetch():
        return "hay\n" * 50_000 + "the needle is blue\n" + "hay\n" * 50_000

    def respond(seen):
        if seen.is_summary:
            return "Looking"
        last = "".join(seen.results[-1:])
        if "Too long" in last:
            assert "document result1, 400019 characters]\nhay\n" in last
            return calls(("search_document", {"name": "result1", "terms": ["NEEDLE"]}))
        if last.startswith("200004: "):
            return calls(("read_document", {"name": "result1", "start": 200_000}))
        return last[:22] or calls(("fetch", {}))

    result = await Runtime(model(respond), limits=Limits(frame_tokens=3000)).run(agent(tools=[fetch]), "Find")
    assert result.value == "the needle is blue\nhay"


async def test_results_do_not_flood_the_parent(model, calls):
    def respond(seen):
        if seen.task.isdigit():
            return seen.task * 2000
        if seen.is_summary:
            return "Seven answers came"
        if not seen.results:
            return calls(*(("delegate", {"task": str(n)}) for n in range(7)))
        if len(seen.results) == 7:
            assert all(f"document result{n + 1}," in text for n, text in enumerate(seen.results))
            return calls(("read_document", {"name": "result7", "start": 1990}))
        return seen.results[-1]

    result = await Runtime(model(respond), limits=Limits(frame_tokens=4000)).run(agent(), "root")
    assert result.value == "6" * 10 and result.stats.local_space <= 4000


@pytest.mark.parametrize("strict", [False, True])
@pytest.mark.parametrize("bound", [2000, 3000, 10_000])
async def test_a_model_can_read_every_page_of_a_document_under_any_bound(model, calls, bound, strict):
    text = "".join(f"line {number}\n" for number in range(3000))
    pages = []

    def respond(seen):
        if seen.is_summary:
            return "Reading on"
        if not seen.results:
            return calls(("read_document", {"name": "text"}))
        page, _, more = seen.results[-1].partition("\n[More from start=")
        pages.append(page)
        return calls(("read_document", {"name": "text", "start": int(more[:-1])})) if more else "done"

    await Runtime(model(respond), limits=Limits(frame_tokens=bound, strict=strict)).run(
        agent(), "Read", Document(text)
    )
    assert "".join(pages) == text


async def test_a_child_gets_only_the_part_that_it_is_handed(model, calls):
    def respond(seen):
        if seen.results:
            return "|".join(seen.results)
        if seen.task.startswith("root"):
            parts = "log[:9]", "log[9:]", "other"
            return calls(*(("delegate", {"task": "read", "documents": [part]}) for part in parts))
        return calls(("read_document", {"name": "log"}))

    answer = await agent(using=model(respond))("root", Document("one\ntwo\nthree\n", name="log"))
    assert answer.startswith("one\ntwo|three|Error: ValueError: There is no document 'other'")


@pytest.fixture
def counting(model, calls):
    """A model that calls `fill` 40 times, and knows how far it is only from what its frame holds."""

    def make(summarize=lambda done: f"<think>hm</think>Reached step{done}."):
        def respond(seen):
            done = max(map(int, re.findall(r"step(\d+)\.", seen.text)), default=0)
            if seen.is_summary:
                return summarize(done)
            reply = calls(("fill", {"size": 30, "mark": f"step{done + 1}."}))
            return "finished" if done == 40 else replace(reply, extra={"thinking_blocks": [done + 1]})

        return model(respond)

    return make


@pytest.mark.parametrize("strict", [False, True])
async def test_a_full_frame_summarizes_itself_and_keeps_its_latest_turn(counting, strict):
    generator = counting()
    result = await Runtime(generator, limits=Limits(frame_tokens=2000, strict=strict)).run(
        agent(tools=[fill]), "Go"
    )
    steps = [request for request in generator.requests if request.tools]
    assert (result.value, len(steps)) == ("finished", 41)
    assert 5 < len(generator.requests) - len(steps) < 20
    for done, request in enumerate(steps[1:], 1):
        assert request.prompt[0]["content"].startswith("Go") and "<think>" not in request.text
        assert request.prompt[-2]["thinking_blocks"] == [done]
        assert request.prompt[-1]["content"] == f"step{done}." * 30


async def test_a_summary_that_fails_is_asked_again_from_the_same_history(counting):
    troubles = [GeneratorError("429 slow down", retryable=True, retry_after=0), "", "long " * 2000]

    def summarize(done):
        trouble = troubles.pop(0) if troubles else f"Reached step{done}."
        if isinstance(trouble, Exception):
            raise trouble
        return trouble

    generator = counting(summarize)
    result = await Runtime(generator, limits=Limits(frame_tokens=2000)).run(agent(tools=[fill]), "Go")
    tries = [request.text.partition("Summarize")[0] for request in generator.requests if not request.tools]
    assert result.value == "finished" and len(set(tries[:4])) == 1
    assert not any("429" in request.text or "long" in request.text for request in generator.requests)


async def test_summaries_that_never_come_are_an_error(counting):
    with pytest.raises(ProtocolError, match="No summary"):
        await Runtime(counting(lambda _: " "), limits=Limits(frame_tokens=2000)).run(
            agent(tools=[fill]), "Go"
        )


async def test_a_reply_that_needs_more_room_gets_it_from_a_summary(calls):
    essay = "word " * 200
    script = Scripted(calls(("fill", {"size": 1000})), essay, "It was all x", essay)
    result = await Runtime(script, limits=Limits(frame_tokens=2000)).run(agent(tools=[fill]), "Write")
    assert result.value == essay.strip() and script.prompts[-1].endswith("It was all x")


def test_the_agent_runs_on_trio(calls):
    script = Scripted(calls(("add", {"a": 1, "b": 2}), ("add", {"a": 3, "b": 4})), "done")
    assert anyio.run(agent(tools=[add], using=script), "Sum", backend="trio") == "done"
    assert results(script.requests[1]) == ["3", "7"]
