"""Resuming, cancelling and forking by id, and what a person may do with a question."""

import datetime
import json
import subprocess
import sys
from dataclasses import dataclass
from decimal import Decimal
from enum import Enum
from functools import partial
from pathlib import Path
from typing import NamedTuple

import anyio
import pydantic
import pytest
from click.testing import CliRunner
from record.old_runs import calls

from scaffold import (
    BudgetExceeded,
    InputError,
    Limits,
    Paused,
    RunCancelled,
    Runtime,
    approval,
    events,
    gather,
    gen,
    pause,
    recorded,
    recursive,
)
from scaffold.bundled import agent
from scaffold.cli import command
from scaffold.record.journal import JournalReader, delete_run, questions
from scaffold.record.journal import lookup as lookup_module
from scaffold.testing import Scripted


class Counter:
    """Never gives the same reply twice."""

    name = "counter"

    def __init__(self):
        self.asked = []

    async def generate(self, request):
        self.asked.append(request.text)
        return f"{request.text}#{len(self.asked)}"


def cli(*words):
    return CliRunner().invoke(command, list(map(str, words)), catch_exceptions=False)


def listed(location):
    return {row["id"]: row for row in map(json.loads, cli("runs", location, "--json").stdout.splitlines())}


def asked(run, *args, **kwargs):
    with pytest.raises(Paused) as paused:
        run(*args, **kwargs)
    return paused.value.questions[0]


class Size(Enum):
    SMALL = "s"


class Point(NamedTuple):
    x: int
    y: int


@dataclass(frozen=True, slots=True)
class Item:
    size: Size
    at: Point


class Order(pydantic.BaseModel):
    items: list[Item]
    note: str = ""

    @pydantic.field_validator("note")
    @classmethod
    def marked(cls, note):
        return note + "!"


@recursive
async def echo(value, /, *more, **named):
    await pause("go on?")
    return value, more, named


@pytest.mark.parametrize(
    "value",
    [
        "a\0\ud800 <secret:X>",
        [1, 1.0, True, None, 10**30, float("inf")],
        {"$": "tuple", 1: (2, {3}), "b": {"$": "missing"}},
        [b"\xff", Path("a/b"), Decimal("1.10"), datetime.timedelta(1, 2, 3), datetime.date(2026, 1, 2)],
        datetime.datetime(2026, 1, 2, tzinfo=datetime.UTC),
        Order(items=[Item(Size.SMALL, Point(1, 2))], note="once"),
    ],
    ids=range(6),
)
def test_a_run_resumes_with_its_stored_arguments(location, value):
    question = asked(Runtime(journal=location, run_id="one").run_sync, echo, value, 2, key=value)
    result = Runtime(journal=location).resume_sync(echo, "one", answers={question.id: True})
    assert repr(result.value) == repr((value, (2,), {"key": value}))


def test_a_password_in_an_argument_is_encrypted(tmp_path):
    journal, url = tmp_path / "runs.db", "https://me:opensesame@example.invalid"
    question = asked(Runtime(journal=journal, run_id="one").run_sync, echo, url)
    assert b"opensesame" not in journal.read_bytes()
    assert Runtime(journal=journal).resume_sync(echo, "one", answers={question.id: 1}).value[0] == url


def test_what_is_not_data_comes_from_a_partial_or_a_bound_method(location):
    class Desk:
        @recursive
        async def work(self, before, client, after):
            return await pause("?"), before, after

    runtime, client = Runtime(journal=location), object()
    question = asked(runtime.options(run_id="one").run_sync, Desk().work, 1, client, 2)
    with pytest.raises(InputError, match="client is not data"):
        runtime.resume_sync(Desk().work, "one")
    given = partial(Desk().work, client=client)
    assert runtime.resume_sync(given, "one", answers={question.id: 0}).value == (0, 1, 2)


def test_resume_refuses_what_it_cannot_be_sure_of(location):
    @dataclass
    class Unnamed:
        x: int

    runtime = Runtime(journal=location)
    asked(runtime.options(run_id="one").run_sync, echo, Unnamed(1))
    for scaffold, run_id, problem in (
        (echo, "two", "no run two"),
        (tree, "one", "echo"),
        (echo, "one", "Annotate"),
    ):
        with pytest.raises(InputError, match=problem):
            runtime.resume_sync(scaffold, run_id)
    assert [row["status"] for row in listed(location).values()] == ["paused"]


WAITER = """
import sys, anyio
from scaffold import *

async def model(prompt):
    print(prompt, flush=True)
    await anyio.sleep(0 if prompt == "first" else 60)
    return prompt

async def work():
    await gen("first")
    try:
        await gather(gen("second"), pause("?"))
    except Exception:
        await gen("after")

try:
    Runtime(model, journal=sys.argv[1], run_id="one").run_sync(work)
except RunCancelled as error:
    print(error)
"""


def test_a_run_is_cancelled_from_another_process(location):
    with subprocess.Popen(
        [sys.executable, "-c", WAITER, location], stdout=subprocess.PIPE, text=True
    ) as process:
        assert [process.stdout.readline() for _ in range(2)] == ["first\n", "second\n"]
        assert "Cancelled one" in cli("runs", location, "--cancel", "one").stderr
        assert process.stdout.read() == "The run one was cancelled\n"
    row = listed(location)["one"]
    assert (row["status"], row["requests"], row["questions"]) == ("cancelled", 2, [])


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_a_run_that_never_waits_is_cancelled_too(location, backend):
    async def forever():
        while True:
            await gen("again")
            begun.set()

    async def cancel():
        await begun.wait()
        assert await runtime.cancel("one")

    async def main():
        async with anyio.create_task_group() as group:
            group.start_soon(cancel)
            with pytest.raises(RunCancelled) as raised:
                await runtime.run(forever)
        return raised.value.stats.requests

    runtime, begun = Runtime(Counter(), journal=location, run_id="one"), anyio.Event()
    assert anyio.run(main, backend=backend) == listed(location)["one"]["requests"]


def test_a_cancelled_run_goes_on_only_by_its_id(location):
    runtime = Runtime(journal=location)
    question = asked(runtime.options(run_id="one").run_sync, echo, 1)
    assert runtime.cancel_sync("one")
    with pytest.raises(InputError, match="no open question"):
        runtime.resume_sync(echo, "one", answers={question.id: 1})
    assert asked(runtime.run_sync, echo, 1).id != question.id
    assert listed(location)["one"]["status"] == "cancelled"
    assert asked(runtime.resume_sync, echo, "one").id == question.id
    runtime.resume_sync(echo, "one", answers={question.id: 1})
    assert (runtime.cancel_sync("one"), listed(location)["one"]["status"]) == (False, "done")
    with pytest.raises(InputError, match="no run"):
        runtime.cancel_sync("two")


@recursive
async def leaf(name):
    return await gen(name)


@recursive
async def branch(name):
    return [await gen(name), await leaf(name + "1"), await recorded("n", partial(next, TICKS))]


@recursive
async def tree(names: str):
    return await gather(*map(branch, names))


TICKS = iter(range(10**6))


def frame_id(location, run_id, arguments):
    with JournalReader(location) as reader:
        return next(
            frame.id for frame in reader.frames(*reader.runs([run_id])) if frame.arguments == arguments
        )


def contents(location, run_id):
    with JournalReader(location) as reader:
        (run,) = reader.runs([run_id])
        return run, reader.spent(run), [*reader.frames(run)], [*reader.requests(run)]


def test_a_fork_asks_anew_only_what_differs_or_is_to_be_redone(location):
    runtime = Runtime(model := Counter(), journal=location, limits=Limits(requests=4))
    old, before = runtime.options(run_id="old").run_sync(tree, "ab").value, contents(location, "old")
    model.asked[:] = "....."
    fork = runtime.options(fork="old", redo=[frame_id(location, "old", "b")]).run_sync(tree, "abc")
    assert sorted(model.asked[5:]) == ["b", "b1", "c", "c1"]
    assert fork.value[0] == old[0]
    assert all(new != earlier for new, earlier in zip(fork.value[1], old[1], strict=True))
    assert contents(location, "old") == before
    assert frame_id(location, fork.run_id, "b") == frame_id(location, "old", "b")
    delete_run(location, "old")
    again = runtime.resume_sync(tree, fork.run_id)
    assert (again.value, again.stats.requests) == (fork.value, 0)
    _, spent, _, requests = contents(location, fork.run_id)
    assert (spent[0], len(requests)) == (4, 6)


def test_a_fork_that_broke_off_resumes_and_redoes_nothing_twice(location):
    runtime = Runtime(model := Counter(), journal=location)
    runtime.options(run_id="old").run_sync(tree, "a")
    forking = runtime.options(fork="old", redo=[frame_id(location, "old", "a")])
    with pytest.raises(BudgetExceeded):
        forking.options(limits=Limits(requests=1)).resume_sync(tree, "old")
    assert forking.resume_sync(tree, "old").stats.requests == 1
    assert (len(model.asked), len(listed(location))) == (4, 2)


def test_a_frame_inside_a_tool_is_redone_and_other_tools_do_not_act_again(location):
    acted = []

    async def look(name: str) -> str:
        """Look something up."""
        acted.append(name)
        return await leaf(name)

    async def model(request):
        return calls(("look", {"name": "x"}), ("look", {"name": "y"})) if len(request.prompt) < 3 else "done"

    class Model(Counter):
        async def generate(self, request):
            await anyio.lowlevel.checkpoint()
            return await (model(request) if request.tools else super().generate(request))

    runtime, bot = Runtime(Model(), journal=location), agent(tools=[look])
    runtime.options(run_id="old").run_sync(bot, "Go")
    runtime.options(fork="old", redo=[frame_id(location, "old", "y")]).run_sync(bot, "Go")
    assert acted == ["x", "y", "y"]


def test_a_fork_keeps_a_person_s_answers_unless_their_frame_is_redone(location):
    runtime = Runtime(journal=location, run_id="old")
    runtime.resume_sync(echo, "old", answers={asked(runtime.run_sync, echo, 1).id: True})
    assert runtime.options(fork="old").run_sync(echo, 1).run_id != "old"
    asked(runtime.options(fork="old").run_sync, echo, 2)
    asked(runtime.options(fork="old", redo=[frame_id(location, "old", "1")]).run_sync, echo, 1)


def test_a_bad_fork_makes_no_run(location):
    runtime = Runtime(Counter(), journal=location)
    for run_id in "old", "other":
        runtime.options(run_id=run_id).run_sync(tree, "a")
    for options in (
        {"fork": "x"},
        {"fork": "old", "redo": ["0" * 12]},
        {"redo": ["a"]},
        {"fork": "old", "run_id": "other"},
    ):
        with pytest.raises(InputError):
            runtime.options(**options).run_sync(tree, "a")
    assert list(listed(location)) == ["old", "other"]


DESK = """
from scaffold import gen, pause, recursive

async def model(prompt):
    return prompt.upper()

@recursive(model=model)
async def desk(ticket: str, count: int):
    return [await gen(ticket), count * await pause("How much?", output=int)]
"""


def test_the_commands_resume_and_fork(location, tmp_path):
    (tmp_path / "by_id_desk.py").write_text(DESK)
    target, flags = f"{tmp_path}/by_id_desk.py:desk", ("--journal", location, "--json")
    paused = json.loads(cli("run", target, "leak", 2, *flags).stdout)
    run_id, answer = paused["run_id"], f"--answer={paused['questions'][0]['id']}=40"
    assert json.loads(cli("resume", target, run_id, answer, *flags).stdout)["value"] == ["LEAK", 80]
    for words in ("run", target, "leak", 2), ("resume", target, run_id):
        fork = json.loads(cli(*words, "--fork", run_id, *flags).stdout)
        assert (fork["value"], fork["stats"]["requests"], fork["run_id"] != run_id) == (["LEAK", 80], 0, True)
    assert (
        cli(
            "resume",
            target,
            run_id,
            "--fork",
            run_id,
            "--redo",
            frame_id(location, run_id, "leak, 2"),
            *flags,
        ).exit_code
        == 3
    )
    assert cli("resume", target, "nothing", *flags).exit_code == 2
    assert len(listed(location)) == 3


def test_a_question_takes_its_default_once_its_deadline_has_passed(location, monkeypatch):
    async def desk():
        return await pause("How much?", output=int, timeout=datetime.timedelta(hours=1), default=5)

    runtime = Runtime(journal=location)
    late, timely = (asked(runtime.options(run_id=id).run_sync, desk) for id in ("late", "timely"))
    assert asked(runtime.resume_sync, desk, "late").deadline == late.deadline
    assert listed(location)["late"]["questions"][0]["deadline"] == late.deadline
    runtime.resume_sync(desk, "timely", answers={timely.id: 40})
    for module in questions, lookup_module:
        monkeypatch.setattr(module, "time", lambda: timely.deadline + 1)
    with pytest.raises(InputError, match="deadline"):
        runtime.resume_sync(desk, "late", answers={late.id: 40})
    assert [runtime.resume_sync(desk, id).value for id in ("late", "timely", "late")] == [5, 40, 5]


@pytest.mark.parametrize(
    "options", [{"timeout": 1}, {"default": 1}, {"timeout": -1, "default": 1}, {"timeout": 1, "default": "1"}]
)
def test_a_deadline_needs_a_valid_default(tmp_path, options):
    async def desk():
        return await pause("?", output=int, **options)

    with pytest.raises((TypeError, ValueError), match=r"timeout|default"):
        Runtime(journal=tmp_path / "runs.db").run_sync(desk)


def test_an_approval_changes_the_arguments(location):
    paid, seen = [], []

    def refund(dollars: int) -> str:
        """Pay money back."""
        paid.append(dollars)
        return "paid"

    model, desk = Scripted(calls(("refund", {"dollars": 900})), "Done."), agent(tools=[refund])
    guard = approval(lambda call: seen.append(call.arguments) or True)
    runtime = Runtime(model, journal=location, run_id="one", hooks=[approval(pause), guard])
    question = asked(runtime.run_sync, desk, "Refund")
    with pytest.raises(InputError, match="dollars"):
        runtime.resume_sync(desk, "one", answers={question.id: {"arguments": {"dollars": "all"}}})
    for _ in range(2):
        runtime.resume_sync(desk, "one", answers={question.id: {"arguments": {"dollars": 40}}})
    assert (paid, seen) == ([40], ['{"dollars": 40}'])
    assert 'changed to {"dollars": 40}' in model.requests[-1].text


@pytest.mark.parametrize(
    ("verdict", "told"), [({"arguments": {"dollars": "all"}}, "Invalid"), ({"dollars": 1}, "refused")]
)
def test_a_function_s_bad_change_runs_nothing(verdict, told):
    def refund(dollars: int) -> str:
        """Pay money back."""
        raise AssertionError

    model = Scripted(calls(("refund", {"dollars": 900})), "Done.")
    Runtime(model, hooks=[approval(lambda _: verdict)]).run_sync(agent(tools=[refund]), "Refund")
    assert told in model.requests[-1].text


@pytest.mark.parametrize("model", [lambda: Scripted("a thought", "Paris."), lambda: str.upper])
def test_a_replay_streams_its_text_and_its_final_answer_again(location, model):
    async def think():
        await gen("Think")
        return await gen("Paris.")

    runtime, seen = Runtime(model(), journal=location, run_id="one"), []
    for _ in range(2):
        with runtime.stream_sync(think) as stream:
            every = list(stream)
        (final,) = [event for event in every if isinstance(event, events.FinalAnswer)]
        pieces = [event for event in every if isinstance(event, events.TextGenerated)]
        assert (
            final.text == stream.result.value == "".join(each.text for each in pieces if each.id == final.id)
        )
        seen.append("".join(each.text for each in pieces))
    assert seen[0] == seen[1] != final.text


async def test_sync_calls_work_inside_a_running_loop():
    runtime = Runtime(str.upper)
    assert runtime.run_sync(leaf, "a").value == "A"
    assert [row.value for row in runtime.map(leaf, ["a", "b"])] == ["A", "B"]
    with (
        pytest.raises(BudgetExceeded),
        runtime.options(limits=Limits(requests=0)).stream_sync(leaf, "a") as stream,
    ):
        list(stream)
    with pytest.raises(InputError):
        list(runtime.map(leaf, "no such file.jsonl"))


def test_leaving_a_sync_stream_cancels_the_run(location):
    async def forever():
        await anyio.sleep_forever()

    with Runtime(journal=location, run_id="one").stream_sync(forever) as stream:
        next(iter(stream))
    assert listed(location)["one"]["status"] == "interrupted"
