import copy
import json
import re
import runpy

import pytest
from click.testing import CliRunner

from scaffold import GeneratorError, Limits, ProtocolError, Reply, Runtime, gen, recursive
from scaffold.bundled import agent
from scaffold.chat import Again, Conversation, TurnLoop, capture_messages
from scaffold.testing import Scripted

BOUND = Limits(frame_tokens=4000)


def exchanges(count, name="Ada"):
    return [
        {"role": role, "content": f"{name} {role} {number}: " + "chat " * 8}
        for number in range(count)
        for role in ("user", "assistant")
    ]


class Chatty:
    """Its summary is the range of turns that it covers, so a gap or an overlap shows."""

    name = "chatty"

    def __init__(self):
        self.requests = []

    @property
    def summaries(self):
        return sum(not request.tools for request in self.requests)

    async def generate(self, request):
        self.requests.append(request)
        known = re.search(r"(\w+) up to (\d+)", request.text)
        turns = re.findall(r"(\w+) user (\d+):", request.text)
        first = int(known[2]) + 1 if known else 0
        assert [int(number) for _, number in turns] == list(range(first, first + len(turns)))
        assert len({name for name, _ in turns} | ({known[1]} if known else set())) == 1
        return Reply("Fine" if request.tools else f"{turns[-1][0]} up to {turns[-1][1]}")


def test_a_history_that_fits_goes_as_it_is():
    history = [{"role": "system", "content": "Be kind"}, *exchanges(2)]
    script = Scripted("Fine")
    Runtime(script, limits=BOUND).run_sync(agent(instructions="Be brief"), "And?", history=history)
    assert script.requests[0].prompt == (
        {"role": "system", "content": "Be brief\n\nBe kind"},
        *history[1:],
        {"role": "user", "content": "And?"},
    )


@pytest.mark.parametrize(("strict", "turns"), [(False, 150), (True, 40)])
def test_chats_of_hundreds_of_turns_are_summarized_once(strict, turns):
    model = Chatty()
    runtime = Runtime(model, limits=Limits(frame_tokens=4000, strict=strict))
    for turn in range(1, turns):
        for name in "Ada", "Bo":
            result = runtime.run_sync(agent(), "And?", history=exchanges(turn, name))
            assert result.stats.local_space <= 4000 and result.stats.requests <= 3
            assert f"{name} assistant {turn - 1}:" in model.requests[-1].text
    assert 2 <= model.summaries < 2 * turns / 5


def test_what_was_summarized_can_be_searched(model, calls):
    def respond(seen):
        search = calls(("search_document", {"name": "history", "terms": ["locker"]}))
        return "Small talk" if seen.is_summary else "".join(seen.results) or search

    history = [{"role": "user", "content": "My locker is 417"}, *exchanges(300)[1:]]
    result = Runtime(model(respond), limits=BOUND).run_sync(agent(), "Which is mine?", history=history)
    assert "My locker is 417" in result.value


def test_another_history_under_one_run_id_does_not_get_the_recorded_summary(model, tmp_path):
    runtime = Runtime(model(lambda seen: "".join(re.findall("red|blue", seen.text)[:1]) or "?"), limits=BOUND)
    red, blue = ([{"role": "user", "content": colour}, *exchanges(60)[1:]] for colour in ("red", "blue"))
    runtime.run_sync(agent(), "Earlier", history=red)
    runtime = runtime.options(journal=tmp_path / "runs.db", run_id="turn")
    assert [runtime.run_sync(agent(), "?", history=each).value for each in (red, blue)] == ["red", "blue"]


def test_an_edited_history_does_not_get_the_old_summary(model):
    generator = model(lambda seen: "Was " + "".join(re.findall("red|blue", seen.text)[:1]))
    for colour in "red", "blue":
        history = [{"role": "user", "content": colour}, *exchanges(60)[1:]]
        assert (
            Runtime(generator, limits=BOUND).run_sync(agent(), "?", history=history).value == f"Was {colour}"
        )


def test_a_long_history_leaves_requests_for_the_task(model):
    generator = model(lambda seen: "Small talk" if seen.is_summary else "Fine")
    result = Runtime(generator, limits=Limits(frame_tokens=4000, requests=6)).run_sync(
        agent(), "And?", history=exchanges(500)
    )
    assert (result.value, result.stats.requests, result.stats.forced) == ("Fine", 4, 0)


def test_one_turn_larger_than_the_bound_is_summarized_in_pieces(model):
    generator = model(lambda seen: "A long paste" if seen.is_summary else seen.task)
    history = [{"role": "user", "content": "paste " * 5000}, {"role": "assistant", "content": "Got it"}]
    assert "A long paste" in Runtime(generator, limits=BOUND).run_sync(agent(), "So?", history=history).value


def test_a_run_that_used_a_remembered_summary_resumes_without_it(model, calls, tmp_path):
    ran = []

    def refund():
        ran.append(1)

    def respond(seen):
        return "Small talk" if seen.is_summary else "Done" if seen.results else calls(("refund", {}))

    clerk, history, first, second = agent(tools=[refund]), exchanges(60), model(respond), model(respond)
    Runtime(first, limits=BOUND).run_sync(clerk, "Earlier", history=history)
    for generator in first, second:
        runtime = Runtime(generator, limits=BOUND, journal=tmp_path / "runs.db", run_id="turn")
        assert runtime.run_sync(clerk, "Refund", history=history).value == "Done"
    assert (len(ran), second.requests) == (2, [])


@pytest.mark.parametrize(
    ("history", "error", "said"),
    [
        ("user: hi", TypeError, "list of chat messages"),
        ([("user", "hi")], TypeError, r"history\[0\]"),
        ([{"role": "tool", "tool_call_id": "a", "content": ""}], ValueError, "not before it"),
    ],
)
def test_a_history_that_no_provider_would_take_is_refused_before_a_request(history, error, said):
    with pytest.raises(error, match=said):
        Runtime(Scripted()).run_sync(agent(), "And?", history=history)


def test_the_chat_service_keeps_users_apart_and_answers_a_repeated_turn_from_its_journal(
    repository, tmp_path
):
    main = runpy.run_path(str(repository / "examples" / "chat_service.py"))["main"]
    options = ["--journal", str(tmp_path / "chats.db"), "--turns", "40"]
    first, again = (CliRunner().invoke(main, options).stdout.splitlines() for _ in range(2))
    ada, bo = (" ".join(line for line in first if line.startswith(user)) for user in ("ada", "bo"))
    assert "kettle" in ada and "Lyon" in ada and "teapot" in bo and "Oslo" in bo
    assert "teapot" not in ada and again[-1] == "86 turns took 0 new requests."


def test_the_drop_policy_keeps_the_task_and_the_latest_turns_and_asks_for_no_summary(model, calls):
    def count(number: int) -> str:
        return f"{number} " + "word " * 40

    def respond(seen):
        number = int(seen.results[-1].split()[0]) + 1 if seen.results else 0
        return calls(("count", {"number": number})) if number < 50 else "Fifty"

    @recursive
    async def counting():
        chat = Conversation("Count", history=exchanges(100), policy="drop")
        while (reply := await chat.ask([count])).tool_calls:
            await chat.run_tools(reply)
        return chat.answer

    generator = model(respond)
    result = Runtime(generator, limits=BOUND).run_sync(counting)
    first, last = generator.requests[0].text, generator.requests[-1].text
    assert (result.value, result.stats.requests) == ("Fifty", 51)
    assert "Ada assistant 99" in first and "Ada user 0" not in first
    assert "Count" in last and "(left out)" in last and "48 word" in last and "Ada" not in last


def test_a_loop_with_a_reader_of_its_own_counts_only_failures_in_a_row():
    @recursive
    async def guess():
        async def read(reply):
            return (
                int(reply) if reply.isdigit() else Again("" if reply == "warmer" else f"{reply} is no number")
            )

        return await TurnLoop(retries=1).run(lambda attempt: gen("Guess", attempt=attempt), read)

    assert Runtime(Scripted("a", "warmer", "b", "7")).run_sync(guess).value == 7
    with pytest.raises(ProtocolError, match=r"2 replies in a row .* b is no number"):
        Runtime(Scripted("a", "b", "7")).run_sync(guess)


def call_of(id, arguments="{}"):
    return {"id": id, "type": "function", "function": {"name": "f", "arguments": arguments}}


@pytest.mark.parametrize("after", [[], exchanges(1)])
@pytest.mark.parametrize("answered", ["", "a"])
def test_an_interrupted_call_gets_a_result_and_does_not_run(answered, after):
    def f():
        raise SystemError

    asked = {"role": "assistant", "content": None, "tool_calls": [call_of("a"), call_of("b", '{"x": "ha')]}
    results = [{"role": "tool", "tool_call_id": id, "content": "Done"} for id in answered]
    history, script = [{"role": "user", "content": "Go"}, asked, *results, *after], Scripted("Fine")
    before = copy.deepcopy(history)
    assert Runtime(script).run_sync(agent(tools=[f]), "And?", history=history).value == "Fine"
    sent = script.requests[0].prompt
    assert [each["role"] for each in sent[:6]] == ["user", "assistant", "tool", "tool", "assistant", "user"]
    assert [(each["tool_call_id"], "may not have run" in each["content"]) for each in sent[2:4]] == [
        ("a", not answered),
        ("b", True),
    ]
    assert sent[1]["tool_calls"] == [call_of("a"), call_of("b")] and history == before


def long_worker(calls, then):
    """It looks up 40 pages, of which the third holds a code that its summaries lose."""
    numbers = iter(range(40))

    def page(number: int) -> str:
        return f"Page {number}: {'the code is 417' * (number == 2)} " + "word " * 40

    def respond(seen):
        if seen.is_summary:
            return "Some pages"
        return then(seen) if (number := next(numbers, None)) is None else calls(("page", {"number": number}))

    return agent(tools=[page], instructions="Be brief"), respond


@pytest.mark.parametrize("strict", [False, True])
def test_after_a_summary_the_agent_can_search_its_earlier_turns(model, calls, strict):
    def search(seen):
        if "417" in seen.results[-1]:
            return seen.results[-1]
        assert "417" not in seen.text and "document earlier_turns" in seen.task
        return calls(("search_document", {"name": "earlier_turns", "terms": ["code"]}))

    worker, respond = long_worker(calls, search)
    result = Runtime(model(respond), limits=Limits(frame_tokens=4000, strict=strict)).run_sync(worker, "Go")
    assert "the code is 417" in result.value


def test_a_caller_gets_all_the_messages_and_goes_on_with_them(model, calls, tmp_path):
    worker, respond = long_worker(calls, lambda seen: "Read them")
    runtime = Runtime(model(respond), limits=BOUND, journal=tmp_path / "runs.db", run_id="one")
    with capture_messages() as messages:
        runtime.run_sync(worker, "Go", history=exchanges(1))
    assert messages[:3] == [*exchanges(1), {"role": "user", "content": "Go"}]
    assert [each["content"].split(":")[0] for each in messages[4::2]] == [f"Page {n}" for n in range(40)]
    assert messages[-1] == {"role": "assistant", "content": "Read them"}
    with capture_messages() as replayed:
        assert runtime.run_sync(worker, "Go", history=exchanges(1)).stats.requests == 0
    assert replayed == messages
    script = Scripted("417")
    Runtime(script).run_sync(worker, "The code?", history=json.loads(json.dumps(messages)))
    assert list(script.requests[0].prompt[1:-1]) == messages


def test_the_messages_of_a_run_that_failed_in_a_child_are_the_root_s_and_can_be_used(calls):
    script = Scripted(calls(("delegate", {"task": "Part"})), GeneratorError("Down"))
    with capture_messages() as messages, pytest.raises(GeneratorError):
        Runtime(script).run_sync(agent(), "Whole")
    assert [each["role"] for each in messages] == ["user", "assistant", "tool", "assistant"]
    assert messages[0]["content"] == "Whole" and "interrupted" in messages[2]["content"]
