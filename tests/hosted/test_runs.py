"""Whole runs against a server: accounts, budgets, loops and processes."""

import pickle
import subprocess
import sys
import threading

import anyio
import pytest

from scaffold import (
    BudgetExceeded,
    FrameOverflow,
    GeneratorError,
    Limits,
    Request,
    Runtime,
    any_of,
    gather,
    gen,
    recursive,
)
from scaffold.bundled import recursive_model, summarization


@recursive
async def child(prompt):
    return await gen(prompt)


@recursive
async def eight():
    return await gather(*(child(f"Part {n}") for n in range(8)))


def test_window_cap_and_price_come_from_the_map_or_the_options(provider):
    listed, unlisted = provider.model("gpt-4o-mini"), provider.model()
    assert (listed.window, listed.max_output_tokens, listed.price) == (128_000, 16_384, (1.5e-7, 6e-7))
    assert (unlisted.window, unlisted.max_output_tokens, unlisted.price) == (None, None, None)
    given = provider.model(window=900, max_tokens=50, input_cost_per_token=1, output_cost_per_token=2)
    assert (given.window, given.max_output_tokens, given.price) == (900, 50, (1, 2))


def test_a_price_belongs_to_its_own_generator(provider, ask, heard):
    provider.respond = lambda request: "abc"
    priced = provider.model(input_cost_per_token=1, output_cost_per_token=10)
    assert ask(priced, "12345", heard=heard).stats.cost == 35
    with pytest.raises(GeneratorError, match="price of openai/anything is not known"):
        ask(provider.model(), limits=Limits(cost=1))


def test_cached_tokens_cost_less(provider, ask, heard):
    usage = {"prompt_tokens": 1000, "completion_tokens": 10, "total_tokens": 1010}
    provider.script(provider.Answer("a", usage={**usage, "prompt_tokens_details": {"cached_tokens": 800}}))
    stats = ask(provider.model("gpt-4o-mini"), heard=heard).stats
    assert (stats.cached_tokens, stats.cost) == (800, pytest.approx(200 * 1.5e-7 + 800 * 7.5e-8 + 10 * 6e-7))


@pytest.mark.parametrize("route", ["gpt-4o-mini", "deepseek/deepseek-chat"])
def test_missing_usage_is_a_marked_estimate(provider, ask, heard, route):
    provider.script(provider.Answer("one two three", usage=False))
    stats = ask(provider.model(route), heard=heard).stats
    assert (stats.estimated, stats.output_tokens) == (1, 3) and stats.input_tokens > 0 and stats.cost > 0


def test_no_spend_is_lost_when_a_child_fails(provider):
    @recursive
    async def failing():
        await child("spend")
        await child("fail")

    @recursive
    async def root():
        await child("first")
        await failing()

    provider.script("one", "two", provider.Answer("half", "content_filter"))
    with pytest.raises(GeneratorError) as caught:
        Runtime(provider.model()).run_sync(root)
    stats = caught.value.stats
    assert [stats.input_tokens, stats.output_tokens] == provider.usage and stats.requests == 3


def test_a_request_cancelled_in_flight_is_an_estimate(provider):
    arrived = threading.Event()

    def respond(request):
        if request["messages"][0]["content"] == "slow":
            arrived.set()
            return provider.Answer(hang=True)
        arrived.wait(30)
        return "yes"

    @recursive
    async def race():
        return await any_of([child("slow"), child("quick")])

    provider.respond = respond
    stats = Runtime(provider.model()).run_sync(race).stats
    assert (stats.requests, stats.estimated) == (2, 1) and stats.input_tokens > provider.usage[0]


@pytest.mark.parametrize("status", [200, 500])
def test_parallel_children_cannot_send_more_than_the_budget(provider, status):
    provider.respond = lambda request: provider.Answer("a", status=status, headers={"Retry-After": "0"})
    with pytest.raises(BudgetExceeded):
        Runtime(provider.model(retries=9), limits=Limits(requests=5)).run_sync(eight)
    assert len(provider.requests) <= 5


def test_parallel_children_cannot_spend_more_than_the_budget(provider):
    provider.respond = lambda request: "x" * 30
    with pytest.raises(BudgetExceeded):
        Runtime(provider.model(), limits=Limits(output_tokens=100)).run_sync(eight)
    assert 90 <= provider.usage[1] <= 100


def test_parallel_children_all_survive_a_refused_option(provider):
    @recursive
    async def stopped():
        return await gather(*(gen(f"Part {n}", stop="END") for n in range(8)))

    provider.respond = lambda request: provider.Answer("no stop", status=400) if "stop" in request else "aEND"
    assert Runtime(provider.model()).run_sync(stopped).value == ["a"] * 8


@pytest.mark.parametrize("habit", ["strips", "ignores", "refuses", "reasons"])
def test_the_recursive_model_takes_the_right_steps_whatever_stops_do(provider, habit):
    def respond(request):
        if habit == "refuses" and "stop" in request:
            return provider.Answer("stop is not supported", status=400)
        thought = "<think>Perhaps <return>0</return>?</think>" if habit == "reasons" else ""
        first, *rest = (message["content"] for message in request["messages"])
        if first == "part":
            return thought + "<return>21</return> junk"
        step = f"<return>twice {rest[0]}</return>" if rest else "<call>part</call> 9 <return>9</return>"
        return thought + step

    provider.respond, provider.obeys_stops = respond, habit != "ignores"
    result = Runtime(provider.model()).run_sync(recursive_model(), "whole")
    assert (result.value, result.stats.requests) == ("twice 21", len(provider.requests))


@pytest.mark.parametrize(
    ("limits", "error"), [(None, GeneratorError), (Limits(frame_tokens=99), FrameOverflow)]
)
def test_a_cut_answer_does_not_pass(provider, limits, error):
    provider.script(provider.Answer("<return>12", "length"))
    with pytest.raises(error) as caught:
        Runtime(provider.model(), limits=limits).run_sync(recursive_model(), "task")
    assert caught.value.partial == "<return>12"


def test_a_failed_summary_leaves_the_history_intact(provider):
    busy = provider.Answer("Slow down", status=429, headers={"Retry-After": "0"})
    provider.script(provider.Answer(" notes", "length"), busy, "short", " <return>done</return>")
    result = Runtime(provider.model()).run_sync(summarization(max_length=40), "task")
    _, refused, again, last = (request["messages"] for request in provider.requests)
    assert refused == again and "task notes" in again[0]["content"]
    assert (last[0]["content"], result.value) == ("short", "short <return>done</return>")


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_text_is_heard_on_the_callers_thread_under_either_loop(provider, backend):
    provider.script("over the bridge")
    heard = []
    request = Request("Question", on_text=lambda text: heard.append(threading.current_thread()))
    assert anyio.run(provider.model().generate, request, backend=backend).text == "over the bridge"
    assert set(heard) == {threading.current_thread()}


def test_a_deadline_under_trio(provider):
    provider.script(provider.Answer(hang=True))
    runtime = Runtime(provider.model(), limits=Limits(seconds=0.3))
    with pytest.raises(BudgetExceeded, match="seconds"):
        anyio.run(runtime.run, child, "Question", backend="trio")


def test_a_pickled_generator_works(provider, ask):
    provider.script("before", "after")
    model = provider.model()
    ask(model)
    assert ask(pickle.loads(pickle.dumps(model))).value == "after"


def test_the_fingerprint_follows_only_what_shapes_the_answers(provider):
    warm = provider.model(temperature=1).fingerprint
    assert warm == provider.model(temperature=1, api_key="another", timeout=5).fingerprint
    assert warm != provider.model(temperature=0).fingerprint


PROGRAM = """
import sys
import anyio
from scaffold import GeneratorError, Request, Runtime, gen, recursive
from scaffold_generators import Hosted

@recursive
async def ask():
    return await gen("Question")

for _ in range(3):
    try:
        print(Runtime("openai/anything").run_sync(ask).value)
    except GeneratorError:
        print("failed")
print(anyio.run(Hosted("gpt-4o").generate, Request("Question", on_text=len), backend="trio").text)
"""
GUARD = """
import gc, sys

gc.disable()  # it would walk LiteLLM again and again as that loads

def guard(event, args):
    if event not in ("socket.connect", "socket.getaddrinfo"):  # an import raises millions of others
        return
    address = args[-1] if event == "socket.connect" else args[:2]
    if address != ("127.0.0.1", int(sys.argv[1])):
        print("stray connection", address, file=sys.stderr)
        raise OSError
sys.addaudithook(guard)
"""


def test_a_process_prints_nothing_of_its_own_and_reaches_only_the_model(provider, tmp_path):
    (tmp_path / ".env").write_text("OPENAI_ORGANIZATION=from-dotenv\n")
    provider.script("one", provider.Answer(status=400), provider.Answer("two", "odd_reason"), "three")
    command = [sys.executable, "-W", "error", "-c", GUARD + PROGRAM, str(provider.port)]
    done = subprocess.run(command, env=provider.env, cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout.split() == ["one", "failed", "two", "three"]
    [ours] = done.stderr.splitlines()
    assert ours.startswith("anything ended its reply with odd_reason")
    assert "from-dotenv" not in str(provider.headers)
