"""`shorten` and `delegate`."""

import copy
import json

import pytest
from clients.apis import create, say
from clients.server import Say
from hypothesis import given, settings
from hypothesis import strategies as st

from scaffold import FrameOverflow, Limits, Runtime, metered, recursive
from scaffold.clients import delegate, delegate_schema, shorten


def turn(api, ids, result):
    """What the model writes to make these calls, and their results."""
    if api == "chat":
        calls = [
            {"id": id, "type": "function", "function": {"name": "look", "arguments": "{}"}} for id in ids
        ]
        results = [{"role": "tool", "tool_call_id": id, "content": result} for id in ids]
        return [{"role": "assistant", "content": None, "tool_calls": calls}, *results]
    if api == "responses":
        calls = [{"type": "function_call", "call_id": id, "name": "look", "arguments": "{}"} for id in ids]
        results = [{"type": "function_call_output", "call_id": id, "output": result} for id in ids]
        return [{"type": "reasoning", "id": ids[0], "summary": []}, *calls, *results]
    calls = [{"type": "tool_use", "id": id, "name": "look", "input": {}} for id in ids]
    results = [{"type": "tool_result", "tool_use_id": id, "content": result} for id in ids]
    return [{"role": "assistant", "content": calls}, {"role": "user", "content": results}]


def within(bound, messages, **options):
    async def main():
        kept.extend(shorten(messages, **options))

    kept = []
    Runtime(limits=Limits(frame_tokens=bound), count_tokens=len).run_sync(main)
    return kept


@settings(max_examples=40)
@given(
    st.sampled_from(["chat", "responses", "anthropic"]),
    st.lists(st.tuples(st.integers(0, 3), st.integers(0, 80))),
)
def test_whole_turns_go_and_the_oldest_first(api, shapes):
    head = [{"role": "system", "content": "rules"}, {"role": "user", "content": "task"}]
    turns = [
        turn(api, [f"{at}.{n}" for n in range(calls)], "x" * size)
        if calls
        else [{"role": "user", "content": str(at)}]
        for at, (calls, size) in enumerate(shapes)
    ]
    messages = [*head, *(message for each in turns for message in each)]
    before = copy.deepcopy(messages)

    kept = within(600, messages, spare=100)

    assert messages == before and kept[:2] == head
    stays = [{message in kept for message in each} for each in turns]
    assert all(len(verdicts) == 1 for verdicts in stays)
    asked = [at for at, (calls, _) in enumerate(shapes) if not calls][-1:]
    others = [True in verdicts for at, verdicts in enumerate(stays) if at not in asked]
    assert others == sorted(others)
    assert all(True in verdicts for verdicts in (*stays[-1:], *(stays[at] for at in asked)))
    assert json.dumps(kept).count("x") <= 500


async def test_a_loop_that_shortens_never_overflows(api, client, server):
    server.respond = lambda body: Say("Hm", calls=[("look", {"at": 1})])
    tools = [delegate_schema(api)] * 4  # they take room too

    async def main():
        messages = [{"role": "user", "content": "task"}]
        for number in range(12):
            reply = await create(api, client, shorten(messages), tools=tools)
            id, result = f"call_{number + 1}_0", "word " * (2000 if number == 8 else 150)
            if api == "anthropic":
                messages.append({"role": "assistant", "content": reply.content})
            else:
                messages += [reply.choices[0].message] if api == "chat" else reply.output
            messages.append(turn(api, [id], result)[-1])

    result = await Runtime(limits=Limits(frame_tokens=1000)).run(main)
    assert 700 < result.stats.local_space < 800
    sent = [json.dumps(body) for body in server.requests]
    assert [number for number, body in enumerate(sent) if "cut to fit" in body] == [9]
    assert all(body.count(f'"call_{number}_0"') in (0, 2) for body in sent for number in range(13))


def test_what_must_stay_and_does_not_fit_is_an_overflow():
    with pytest.raises(FrameOverflow, match="the task and the latest turn"):
        within(100, [{"role": "user", "content": "x" * 200}])


def test_without_a_bound_nothing_goes():
    messages = [{"role": "user", "content": "x" * 200}] * 9
    assert shorten(messages) == within(None, messages) == messages


def test_it_takes_only_messages():
    with pytest.raises(TypeError, match="chat messages"):
        within(100, ["hello"])


def test_it_shortens_the_frameworks_messages():
    from langchain_core.messages import AIMessage, HumanMessage, ToolMessage
    from pydantic_ai.messages import ModelRequest, ModelResponse, ToolCallPart, ToolReturnPart

    langchain, pydantic_ai = [HumanMessage("task")], [ModelRequest.user_text_prompt("task")]
    for id in "abc":
        langchain.append(AIMessage("", tool_calls=[{"id": id, "name": "look", "args": {}}]))
        langchain.append(ToolMessage("x" * 300, tool_call_id=id))
        pydantic_ai.append(ModelResponse([ToolCallPart("look", {}, id)]))
        pydantic_ai.append(ModelRequest([ToolReturnPart("look", "x" * 300, id)]))
    for messages in (langchain, pydantic_ai):
        assert within(600, messages) == [messages[0], *messages[-2:]]
        assert "cut to fit" in repr(within(300, messages)[-1])


async def test_delegate_opens_a_fresh_frame_and_reports_one_that_overflows(chat):
    @recursive
    async def work(task):
        if task == "root":
            return [await delegate("small"), await delegate("large")]
        await say("chat", chat, "word " * (2000 if task == "large" else 1))
        return {"done": task}

    result = await Runtime(limits=Limits(frame_tokens=1000)).run(work, "root")
    assert result.value[0] == '{"done":"small"}' and "too large" in result.value[1]
    assert result.stats.frames == 3


async def test_delegate_says_when_it_cannot_call_the_scaffold():
    @recursive
    async def work(task, depth):
        return await delegate(task)

    with pytest.raises(TypeError, match="other parameters need defaults"):
        await work("x", 1)


@pytest.mark.parametrize("using", [None, lambda prompt: "ok"])
async def test_it_leaves_room_for_a_system_prompt_that_is_added_afterwards(using, chat):
    client, system = metered(chat, using=using), {"role": "system", "content": "r" * 400}

    async def main():
        history = []
        for _ in range(8):
            history.append({"role": "user", "content": "x" * 100})
            reply = await say("chat", client, [system, *shorten(history)])
            history.append({"role": "assistant", "content": reply})

    result = await Runtime(limits=Limits(frame_tokens=1000), count_tokens=len).run(main)
    assert 600 < result.stats.local_space < 760


@pytest.mark.parametrize("kind", ["computer_call", "shell_call"])
def test_a_call_of_any_kind_goes_with_its_result(kind):
    messages = [{"role": "user", "content": "task"}]
    for id in "abcdef":
        messages.append({"type": kind, "call_id": id, "action": "x" * 200})
        messages.append({"type": f"{kind}_output", "call_id": id, "output": {}})
    assert within(600, messages) == [messages[0], *messages[-2:]]
