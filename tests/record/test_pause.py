import asyncio
import json
import pickle
import subprocess
import sys
import threading
from functools import partial
from typing import Any, Literal

import anyio
import anyio.from_thread
import pytest
from pydantic import BaseModel

from scaffold import (
    BudgetExceeded,
    InputError,
    JournalError,
    Limits,
    Paused,
    Reply,
    Runtime,
    Tool,
    ToolCall,
    any_of,
    approval,
    budget,
    gather,
    gen,
    pause,
    recursive,
    self_call,
)
from scaffold.bundled import agent, code_agent
from scaffold.record.journal import JournalReader, activity
from scaffold.record.journal.answers import Typed
from scaffold.testing import Scripted
from scaffold.tools import call_tool

BACKENDS = pytest.mark.parametrize("backend", ["asyncio", "trio"])


@pytest.fixture
def runtime(tmp_path):
    return Runtime(str.upper, journal=tmp_path / "runs.db", run_id="one")


def paused(runtime, *call, backend="asyncio"):
    """The ids of the questions, by their values."""
    with pytest.raises(Paused) as caught:
        anyio.run(runtime.run, *call, backend=backend)
    return {getattr(each.value, "name", each.value): each.id for each in caught.value.questions}


def finished(runtime, answers, *call, backend="asyncio"):
    return anyio.run(runtime.options(answers=answers).run, *call, backend=backend).value


def stored(runtime):
    with JournalReader(runtime.settings["journal"]) as reader:
        (run,) = reader.runs()
        return run.status, {each.value: each.status for each in reader.questions(run)}


async def use(function, **options):
    tool = Tool(function, name="tool", **options)
    return (await call_tool(ToolCall("1", "tool", "{}"), [tool])).content


@recursive
async def tree(name):
    if len(name) == 3:
        return await pause(name, output=int)
    await gen(name)
    return sum(await gather(self_call(name + "a"), self_call(name + "b")))


@BACKENDS
def test_many_branches_pause_at_once_and_take_their_answers_in_any_order(runtime, backend):
    ids = paused(runtime, tree, "r", backend=backend)
    assert sorted(ids) == ["raa", "rab", "rba", "rbb"]
    rest = paused(runtime.options(answers={ids["rba"]: 1}), tree, "r", backend=backend)
    assert rest == {name: id for name, id in ids.items() if name != "rba"}
    answers = dict(zip(rest.values(), (10, 100, 1000), strict=True))
    result = anyio.run(runtime.options(answers=answers).run, tree, "r", backend=backend)
    assert (result.value, result.stats.requests) == (1111, 0)
    assert finished(runtime, answers, tree, "r") == finished(runtime, {}, tree, "r") == 1111


def test_a_pause_says_where_it_is_and_can_cross_processes(runtime):
    with pytest.raises(Paused) as caught:
        runtime.run_sync(tree, "ra")
    copy = pickle.loads(pickle.dumps(caught.value))
    assert (copy.run_id, copy.stats.requests, copy.questions[0].path) == ("one", 1, ("tree", "tree"))
    with JournalReader(runtime.settings["journal"]) as reader:
        assert {frame.status for frame in reader.frames(reader.runs()[0])} == {"paused"}


@pytest.mark.parametrize("wrong", ["forty", "40", True, 1.5, None, object()])
def test_a_wrong_answer_is_refused_before_any_right_one_is_acted_on(runtime, wrong):
    acted = []

    async def branch(name):
        await pause(name, output=int)
        await use(lambda: acted.append(name))

    @recursive
    async def root():
        await gather(branch("a"), branch("b"))

    ids = paused(runtime, root)
    with pytest.raises(InputError, match=ids["b"]):
        finished(runtime, {ids["a"]: 1, ids["b"]: wrong}, root)
    assert (acted, stored(runtime)) == ([], ("paused", {"a": "open", "b": "open"}))
    assert paused(runtime, root) == ids


def test_an_answer_needs_an_open_question(runtime):
    ids = paused(runtime, tree, "ra")
    with pytest.raises(InputError, match=f"no open question 'nope'.*{ids['raa']}"):
        finished(runtime, {ids["raa"]: 1, "nope": 2}, tree, "ra")
    with pytest.raises(InputError, match="no open question"):
        finished(runtime.options(run_id="two"), {ids["raa"]: 1}, tree, "ra")
    with pytest.raises(InputError, match="no longer asks"):
        finished(runtime, {ids["raa"]: 1}, tree, "rb")
    assert stored(runtime)[0] == "paused"
    paused(runtime.options(answers={ids["raa"]: 1}), tree, "ra")
    with pytest.raises(InputError, match="another answer"):
        finished(runtime, {ids["raa"]: 2}, tree, "ra")
    assert finished(runtime, {ids["raa"]: 1, ids["rab"]: 2}, tree, "ra") == 3


def test_an_answer_holds_only_for_the_arguments_that_it_was_given_for(runtime):
    @recursive
    async def refund(ticket):
        return await pause("Refund?", output=bool)

    first = paused(runtime, refund, "small")["Refund?"]
    with pytest.raises(InputError, match="no longer asks"):
        finished(runtime, {first: True}, refund, "huge")
    assert finished(runtime, {first: True}, refund, "small") is True
    assert paused(runtime, refund, "huge")["Refund?"] != first


def test_answers_find_their_run_without_its_id_but_not_another_call_s(runtime):
    runtime = runtime.options(run_id=None)
    ids = paused(runtime, tree, "raa")
    with pytest.raises(InputError, match="another call"):
        finished(runtime, {ids["raa"]: 5}, tree, "rab")
    assert finished(runtime, {ids["raa"]: 5}, tree, "raa") == 5


class Refund(BaseModel):
    amount: float


def test_an_answer_comes_back_as_its_type(runtime):
    @recursive
    async def root():
        return await pause("typed", output=Refund), await pause("free")

    first = paused(runtime, root)
    second = paused(runtime.options(answers={first["typed"]: {"amount": 4}}), root)
    assert finished(runtime, {second["free"]: ["\ud7ff", 1]}, root) == (Refund(amount=4), ["\ud7ff", 1])


@pytest.mark.parametrize(
    ("output", "wrong", "right", "value"),
    [
        (Literal[1, 2], True, 1, 1),
        (float, float("nan"), 2, 2.0),
        (float, Typed("Infinity"), Typed("2.5"), 2.5),
        (Any, [float("inf")], Typed("NaN"), "NaN"),
    ],
)
def test_only_a_number_is_a_number(runtime, output, wrong, right, value):
    @recursive
    async def root():
        return await pause("?", output=output)

    question = paused(runtime, root)["?"]
    with pytest.raises(InputError, match="is refused"):
        finished(runtime, {question: wrong}, root)
    assert [finished(runtime, {question: right}, root) for _ in range(2)] == [value, value]


def test_a_pause_needs_a_journal_even_in_a_tool():
    with pytest.raises(JournalError, match="needs a journal"):
        Runtime().run_sync(use, partial(pause, "?"))


async def with_deadline(call):
    with anyio.move_on_after(0.05):
        return await call
    return "timed out"


async def in_a_budget(call):
    try:
        with budget(seconds=0.05):
            return await call
    except BudgetExceeded:
        return "timed out"


async def in_a_tool(call):
    async def tool():
        return await call

    return await use(tool, timeout=0.05)


async def catching_all(call):
    try:
        return await call
    except BaseException:
        return await gen("caught")


async def in_a_race(call):
    async def expire():
        await anyio.wait_all_tasks_blocked()
        scope.cancel()

    with anyio.CancelScope() as scope:
        return await gather(call, expire())
    return "timed out"


async def with_wait_for(call):
    try:
        return await asyncio.wait_for(call, 0.05)
    except TimeoutError:
        return "timed out"


async def returning_exceptions(call):
    return (await asyncio.gather(call, return_exceptions=True))[0]


@pytest.mark.parametrize(
    ("guard", "backend"),
    [
        *((guard, "trio") for guard in (with_deadline, in_a_tool, catching_all)),
        *((guard, "asyncio") for guard in (with_deadline, in_a_budget, in_a_tool, catching_all, in_a_race)),
        *((guard, "asyncio") for guard in (with_wait_for, returning_exceptions)),
    ],
)
def test_no_time_out_and_no_except_sees_a_pause(runtime, guard, backend, caplog):
    went_on = []

    async def guarded():
        went_on.append(await guard(pause("?", output=str)))

    @recursive
    async def root():
        await gather(guarded(), anyio.sleep(0.2))

    paused(runtime, root, backend=backend)
    assert (went_on, caplog.records) == ([], [])


def test_a_pause_beside_a_finished_task_of_the_users_own_ends_the_run_as_paused(runtime):
    @recursive
    async def root():
        return await asyncio.gather(pause("?"), gen("b"), return_exceptions=True)

    assert finished(runtime, {paused(runtime, root)["?"]: 1}, root) == [1, "B"]


@pytest.mark.parametrize("shared", ["object", "variable"])
def test_a_tool_acts_once_although_another_assigns_what_it_holds(runtime, shared):
    refunds = []

    class Desk:
        order = ""

    def select_in(desk):
        desk.order = "kettle"

    def refund_in(desk):
        refunds.append(desk.order)

    @recursive
    async def root():
        desk, order = Desk(), ""

        def select():
            nonlocal order
            order = "kettle"

        def refund():
            refunds.append(order)

        pair = (
            (select, refund) if shared == "variable" else (partial(select_in, desk), partial(refund_in, desk))
        )
        tools = [Tool(function, name=name) for function, name in zip(pair, "ab", strict=True)]
        for name in "ab":
            await call_tool(ToolCall(name, name, "{}"), tools)
        await pause("?")

    finished(runtime, {paused(runtime, root)["?"]: 1}, root)
    assert refunds == ["kettle"]


def test_siblings_finish_first_and_act_once(runtime):
    effects, asked = [], threading.Event()

    def send_email():
        asked.wait(30)
        effects.append("email")

    async def deploy():
        asked.set()
        effects.append(await pause("Deploy?", output=str))

    async def later():
        await anyio.sleep(0.1)
        await use(lambda: effects.append("later"))

    @recursive
    async def root():
        await gather(use(send_email), use(deploy), later())

    ids = paused(runtime, root)
    assert sorted(effects) == ["email", "later"]
    finished(runtime, {ids["Deploy?"]: "yes"}, root)
    assert sorted(effects) == ["email", "later", "yes"]


def test_a_user_s_own_tasks_and_threads_pause(runtime):
    effects = []

    def in_thread():
        return anyio.from_thread.run(pause, "thread")

    async def slow():
        await asyncio.sleep(0.7)
        effects.append("slow")

    @recursive
    async def root():
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(call) for call in (pause("task"), use(in_thread), use(slow))]
        return [task.result() for task in tasks[:2]]

    ids = paused(runtime, root)
    assert finished(runtime, {ids["task"]: "a", ids["thread"]: "b"}, root) == ["a", "b"]
    assert effects == ["slow"]


def test_a_branch_that_waits_for_a_paused_one_does_not_hang_the_run(runtime, monkeypatch):
    monkeypatch.setattr(activity, "_PATIENCE", 0.1)

    @recursive(memo=True)
    async def limit():
        return await pause("limit", output=int)

    async def in_turn(lock, name):
        async with lock:
            return await pause(name)

    @recursive
    async def root():
        lock = anyio.Lock()
        return await gather(limit(), use(limit, timeout=None), in_turn(lock, "a"), in_turn(lock, "b"))

    ids = paused(runtime, root)
    assert sorted(ids) == ["a", "limit"]
    last = paused(runtime.options(answers={ids["limit"]: 7, ids["a"]: "x"}), root)
    assert finished(runtime, {last["b"]: "y"}, root) == [7, "7", "x", "y"]


@BACKENDS
def test_a_lost_race_withdraws_its_question(runtime, backend):
    async def wins():
        await anyio.wait_all_tasks_blocked()
        return await gen("won")

    @recursive
    async def root():
        return await any_of([gather(use(partial(pause, "needed?", output=bool))), wins()])

    assert [finished(runtime, {}, root, backend=backend) for _ in range(2)] == [True, True]
    assert stored(runtime) == ("done", {"needed?": "withdrawn"})


async def test_a_paused_run_still_heeds_its_deadline_and_its_caller(runtime):
    @recursive
    async def root():
        await gather(pause("?"), use(anyio.sleep_forever))

    with pytest.raises(BudgetExceeded, match="seconds"):
        await runtime.options(limits=Limits(seconds=0.3)).run(root)
    with anyio.move_on_after(0.3) as scope:
        await runtime.run(root)
    assert scope.cancelled_caught


def test_each_call_of_a_nested_agent_is_approved_or_refused(runtime):
    effects = []

    def pay():
        effects.append("pay")

    def erase():
        effects.append("erase")

    def calls(*names, arguments="{}"):
        return Reply("", tool_calls=tuple(ToolCall(name, name, arguments) for name in names))

    model = Scripted(calls("delegate", arguments='{"task": "sub"}'), calls("pay", "erase"), "paid", "done")
    runtime, bot = runtime.options(model=model, hooks=[approval(pause)]), agent(tools=[pay, erase])
    ids = paused(runtime, bot, "go")
    with pytest.raises(InputError):
        finished(runtime, {ids["pay"]: 1}, bot, "go")
    assert paused(runtime.options(answers={ids["pay"]: True}), bot, "go") == {"erase": ids["erase"]}
    assert finished(runtime, {ids["erase"]: "too risky"}, bot, "go") == "done"
    assert (effects, "refused: too risky" in model.prompts[2]) == (["pay"], True)
    with JournalReader(runtime.settings["journal"]) as reader:
        tools = [step for step in reader.steps(reader.runs()[0]) if step.kind == "tool"]
    assert {step.name: step.outcome.get("refused") for step in tools} == {"pay": None, "erase": True}


def test_a_tool_pauses_from_the_code_agent_s_sandbox_and_its_sibling_acts_once(runtime):
    effects = []

    async def how_much():
        return await pause("How much?", output=int)

    def notify():
        effects.append("notice")

    code = "import asyncio\ntry:\n    n, _ = await asyncio.gather(how_much(), notify())\nexcept Exception:\n    n = 0"
    runtime = runtime.options(model=Scripted(f"```python\n{code}\ndone(n)\n```"))
    clerk = code_agent(tools=[how_much, notify], output=int)
    ids = paused(runtime, clerk, "go")
    assert (finished(runtime, {ids["How much?"]: 40}, clerk, "go"), effects) == (40, ["notice"])


SUPPORT = """
from scaffold import gather, gen, pause, recursive

@recursive(model=str.upper)
async def support(ticket: str):
    await gen(ticket)
    return await gather(pause("How much?", output=int), pause("Why?", output=str), pause("Sure?", output=bool))
"""


def test_the_command_line_pauses_lists_answers_and_deletes(tmp_path):
    def scaffold(*words):
        done = subprocess.run(
            [sys.executable, "-m", "scaffold", *words], cwd=tmp_path, capture_output=True, text=True
        )
        return done.returncode, done.stdout, done.stderr

    (tmp_path / "desk.py").write_text(SUPPORT)
    command = "run", "desk.py:support", "a private matter", "--journal", "runs.db"
    status, out, _ = scaffold(*command)
    much, why, sure = (line.split()[0] for line in out.splitlines())
    assert (status, "How much?  (integer; in support)" in out) == (3, True)
    assert scaffold(*command, "--answer", f"{much}=lots")[0] == 2
    listed = json.loads(scaffold("runs", "runs.db", "--json")[1])
    assert (listed["status"], listed["requests"]) == ("paused", 1)
    assert [question["id"] for question in listed["questions"]] == [much, why, sure]
    status, out, err = scaffold(*command, f"--answer={much}=40", f"--answer={why}=40", f"--answer={sure}=yes")
    assert (status, json.loads(out), "--fresh" in err) == (0, [40, "40", True], True)
    assert scaffold("runs", "runs.db", "--delete", listed["id"])[0] == 0
    assert not any(b"private" in file.read_bytes().lower() for file in tmp_path.glob("runs.db*"))
