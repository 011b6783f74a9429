"""The agent, on the real sandbox. Its model is a script, or one that runs the code that its task holds."""

import asyncio
import os
import signal
import subprocess
import sys
from dataclasses import dataclass
from datetime import date

import anyio
import pytest
from click.testing import CliRunner

from scaffold import (
    BudgetExceeded,
    DepthExceeded,
    Document,
    InputError,
    Limits,
    Paused,
    ProtocolError,
    Runtime,
    Tool,
    approval,
    events,
    pause,
)
from scaffold.bundled import code_agent
from scaffold.bundled.code_agent import workers
from scaffold.chat import capture_messages
from scaffold.cli import command
from scaffold.testing import Scripted


def script(*blocks):
    return Scripted(*(f"```python\n{block}\n```" for block in blocks))


def told(model):
    """What each block but the last came to."""
    return [
        request.prompt[-1]["content"] for request in model.requests[1:] if not isinstance(request.prompt, str)
    ]


def by_task(**blocks):
    """A model that writes the block that its task's first word names, and answers `ask` in capitals."""

    def model(prompt):
        if not prompt.startswith("system:"):
            return prompt.upper()
        return f"```python\n{blocks[prompt.partition('user: ')[2].split()[0]]}\n```"

    return model


COUNTDOWN = "done(0 if n == 0 else 1 + await delegate('down', n=n - 1))"


@pytest.mark.parametrize("strict", [False, True])
async def test_variables_take_no_room_and_last_from_block_to_block(strict):
    text = "ok\n" * 50_000 + "late\n" * 7
    model = script("lines = log.splitlines()\nprint(log)", "len(lines)", "done(lines.count(word))")
    runtime = Runtime(model, limits=Limits(frame_tokens=3000, strict=strict))
    result = await runtime.run(code_agent(output=int), "Count", log=text, word="late")
    assert result.value == 7 and result.stats.local_space <= 3000
    assert "log: str of 150,035 characters: 'ok\\nok" in model.prompts[0] and "yield" in model.prompts[0]
    cut, length = told(model)
    assert "characters left out" in cut and cut.endswith("late") and length == "Output:\n50007"


async def test_documents_arrive_as_what_they_hold(tmp_path):
    (tmp_path / "orders.csv").write_text("id;state\n007;late\n8;fine\n")
    (tmp_path / "one.json").write_text('{"a": [1]}')
    (tmp_path / "list.json").write_text('[{"a": 1}]')
    (tmp_path / "rows.jsonl").write_text('{"a": 1}\n')
    opened = {path.stem: Document.open(path) for path in tmp_path.iterdir()}
    model = script("done([orders, one, list, rows, sorted(folder)[0], folder['one.json'], part])")
    result = await Runtime(model).run(
        code_agent(output=list), "Show", **opened, folder=Document.open(tmp_path), part=opened["orders"][:2]
    )
    orders = [{"id": "007", "state": "late"}, {"id": "8", "state": "fine"}]
    assert result.value == [orders, {"a": [1]}, [{"a": 1}], [{"a": 1}], "list.json", '{"a": [1]}', "id"]
    assert "list of 2 dicts, one a row, with str values. The first: {'id': '007'," in model.prompts[0]


async def test_a_table_too_large_for_rows_arrives_as_text(tmp_path, caplog):
    (tmp_path / "a.csv").write_text("a,b\n" * 50_000)
    analyst, table = code_agent(memory=4_000_000), Document.open(tmp_path / "a.csv")
    assert (await Runtime(script("done(table[:3])")).run(analyst, "Go", table=table)).value == "a,b"
    assert "a.csv is given to the code as text" in caplog.text


async def test_bad_variables_fail_before_any_request(tmp_path):
    (tmp_path / "bad.csv").write_text("a,b\n1,2\n3\n")
    run = Runtime(Scripted()).run
    with pytest.raises(InputError, match=r"bad\.csv, line 3"):
        await run(code_agent(), "Go", table=Document.open(tmp_path / "bad.csv"))
    with pytest.raises(TypeError, match=r"variable helpers .* is not data"):
        await run(code_agent(), "Go", helpers={"call": print})
    with pytest.raises(ValueError, match="'ask' cannot be"):
        await run(code_agent(), "Go", ask=1)
    with pytest.raises(ValueError, match="function done already"):
        code_agent(tools=[Tool(lambda: 1, name="done")])


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_calls_are_requests_and_frames_and_run_at_once(backend):
    waiting, together = [], None

    async def meet(n: int):
        nonlocal together
        together = together or anyio.Event()
        waiting.append(n)
        if len(waiting) == 3:
            together.set()
        await together.wait()
        return {"n": n}

    model = by_task(
        root="done(await asyncio.gather(*[delegate('leaf', n=n, word=word) for n, word in enumerate('abc')]))",
        leaf="done([await ask(word), (await meet(n))['n']])",
    )
    result = anyio.run(Runtime(model).run, code_agent(tools=[meet], output=list), "root", backend=backend)
    assert result.value == [["A", 0], ["B", 1], ["C", 2]]
    assert (result.stats.frames, result.stats.depth, result.stats.requests) == (4, 2, 7)


@pytest.mark.parametrize("strict", [False, True])
async def test_what_passes_between_sandboxes_takes_no_room(strict):
    model = by_task(
        root="a = await delegate('leaf', part=text[1:], whole=text)\nb = await delegate('leaf', part='b', whole=a)\n"
        "done(len(b))",
        leaf="done(part + whole)",
    )
    runtime = Runtime(model, limits=Limits(frame_tokens=2500, strict=strict))
    assert (await runtime.run(code_agent(output=int), "root", text="é" * 100_000)).value == 200_000


async def test_waiting_parents_hold_no_worker():
    result = await Runtime(by_task(down=COUNTDOWN)).run(code_agent(output=int), "down", n=300)
    assert (result.value, result.stats.depth) == (300, 301)
    assert not workers._taken


async def test_tools_are_validated_and_approved_and_keep_their_types():
    def look_up(key: str, times: int = 1):
        """Find a key."""
        return key * times if key.isdigit() else {"missing": [key]}

    model = script(
        "print([await look_up('4', times=2), await look_up('a')])",
        "await look_up('4', 'x')",
        "try:\n    await look_up('secret')\nexcept RuntimeError as error:\n    print(error)",
        "later = look_up('never awaited')\nif False:\n    await later\ndone('ok')",
    )
    called = []
    hook = approval(lambda call: called.append(call) or "secret" not in call.arguments or "not that")
    await Runtime(model, hooks=[hook]).run(code_agent(tools=[Tool(look_up, name="look-up")]), "Go")
    typed, invalid, refused = told(model)
    assert typed == "Output:\n['44', {'missing': ['a']}]"
    assert "line 1: await look_up('4', 'x')\nRuntimeError: Invalid arguments" in invalid
    assert "refused: not that" in refused and len(called) == 3
    assert "- look_up(key, times): Find a key." in model.prompts[0]


@pytest.mark.parametrize(
    ("call", "limits", "error"),
    [
        ("ask('x')", Limits(requests=3), BudgetExceeded),
        ("asyncio.gather(ask('x'), ask('y'))", Limits(requests=4), BudgetExceeded),
        ("delegate('root', n=n + 1)", Limits(depth=3), DepthExceeded),
        ("delegate('root', n=n + 1)", Limits(frames=3), BudgetExceeded),
    ],
)
async def test_code_cannot_catch_a_limit_of_the_run(call, limits, error):
    model = by_task(
        root=f"try:\n    while True:\n        await {call}\nexcept BaseException:\n    done('went on')"
    )
    with pytest.raises(error):
        await Runtime(model, limits=limits).run(code_agent(), "root", n=0)
    assert not workers._taken


async def test_the_model_is_told_when_a_limit_is_near():
    model = script("print(1)", "done('in time')")
    result = await Runtime(model, limits=Limits(requests=2, depth=1)).run(code_agent(), "Go")
    assert "delegate" not in model.prompts[0] and "last reply" in told(model)[0]
    assert (result.value, result.stats.forced) == ("in time", 1)


async def test_code_can_work_round_a_prompt_too_long_and_a_repeated_task():
    model = script("await ask('x' * 5000)", "await delegate('go.', n=n)", "done('ok')")
    await Runtime(model, limits=Limits(frame_tokens=3000)).run(code_agent(), "Go", n=1)
    assert "RuntimeError: ask failed" in told(model)[0] and "being solved already" in told(model)[1]


@dataclass
class Delivery:
    day: date
    count: int


async def test_an_answer_is_validated_and_may_be_given_again():
    model = script(
        "n = 3\ndone({'day': 'soon', 'count': n})\nprint('not reached')",
        "done({'day': ask('when?'), 'count': n})",
        "import datetime\ndone({'day': datetime.date(2024, 5, 1), 'count': n})",
    )
    assert (await Runtime(model).run(code_agent(output=Delivery), "Go")).value == Delivery(
        date(2024, 5, 1), 3
    )
    assert "not a valid answer: day" in told(model)[0] and "not reached" not in told(model)[0][-60:]
    assert "not awaited" in told(model)[1]


@pytest.mark.parametrize(
    ("reply", "problem"),
    [
        ("It is 4.", "no code"),
        ("```json\n4\n```", "no code"),
        ("```python\nx = (\n```", "SyntaxError"),
        ("```python\ndef f(): yield\n```", "yield"),
        ("```python\ndone('four')\n```", "integer"),
        ("```python\ndone(3 > 2)\n```", "not a number"),
    ],
)
async def test_useless_replies_get_the_retries(reply, problem):
    model = Scripted(reply, reply, "```python\ndone(4)\n```")
    assert (await Runtime(model).run(code_agent(output=int, retries=2), "Go")).value == 4
    assert problem in told(model)[0]
    with pytest.raises(ProtocolError, match="retries=1"):
        await Runtime(Scripted(reply, reply)).run(code_agent(output=int, retries=1), "Go")


async def test_an_answer_under_a_wrong_key_does_not_pass_as_the_default():
    @dataclass
    class Tally:
        late: int = 0

    model = script("done({'result': {'late': 2}})", "done({'late': 2})")
    assert (await Runtime(model).run(code_agent(output=Tally), "Go")).value == Tally(2)
    assert "the keys are late" in told(model)[0]


async def test_an_input_cannot_be_typed_over_with_its_own_start():
    log = "".join(f"line {n}\n" for n in range(999))
    model = script(f"log = {log[:99]!r}\ndone(len(log))", "log = log.strip()\ndone(len(log))")
    assert (await Runtime(model).run(code_agent(output=int), "Go", log=log)).value == len(log) - 1
    assert "log holds the whole input" in told(model)[0]


async def test_errors_are_work_but_the_same_block_again_is_not():
    model = script(*(f"{n} / 0" for n in range(5)), "done(1)")
    assert (await Runtime(model).run(code_agent(retries=0), "Go")).value == "1"
    with pytest.raises(ProtocolError, match="same output"):
        await Runtime(script(*["print(1)"] * 3)).run(code_agent(retries=1), "Go")


@pytest.mark.parametrize(
    "reply",
    [
        "Here: ```py\ndone('```')\n```\nOutput: 5\n```python\ndone(5)\n```",
        "<think>```python\ndone(5)\n```</think>\n```\ndone('```')```",
        "```text\nplan\n```\n1. Then:\n   ````Python\r\n   done('```')\r\n   ````",
        "```python\ndone('```')",
        "mark = '`'\ndone(mark * 3)",
    ],
)
async def test_the_first_block_is_run_however_it_is_fenced(reply):
    assert (await Runtime(Scripted(reply)).run(code_agent(), "Go")).value == "```"


async def test_a_history_is_shown_and_can_be_searched():
    history = [{"role": "user", "content": "My name is Ada"}, {"role": "assistant", "content": "Hello"}]
    model = script("done(history[0]['content'].split()[-1])")
    assert (await Runtime(model).run(code_agent(), "Who am I?", history=history)).value == "Ada"
    assert list(model.requests[0].prompt[1:3]) == history


async def test_a_pause_passes_through_code_and_goes_on(tmp_path):
    async def how_much():
        return await pause("How much?", output=int)

    model = by_task(
        root="try:\n    done(await asyncio.gather(delegate('leaf'), ask('a')))\nexcept BaseException:\n    done([])",
        leaf="done(await how_much() + 1)",
    )
    runtime, analyst = Runtime(model, journal=tmp_path / "runs.db"), code_agent(tools=[how_much], output=list)
    with pytest.raises(Paused) as paused:
        await runtime.run(analyst, "root")
    answers = {paused.value.questions[0].id: 41}
    result = await runtime.options(run_id=paused.value.run_id, answers=answers).run(analyst, "root")
    assert (result.value, result.stats.requests) == ([42, "A"], 0)


KILLED = '''
import os, signal, sys
from scaffold import Runtime
from scaffold.bundled import code_agent

ROOT = """import random, time, datetime
class Thing: pass
async def one(n):
    word = await ask(f"{n} {random.random()} {time.time()} {datetime.datetime.now()} {list(names)} {Thing()}")
    return await delegate("leaf", word=word, n=n)
first = await asyncio.gather(*[one(n) for n in range(6)])
await note(f"{first} {random.random()}")
await note("last")
done(len(set(first)))"""
LEAF = "import random\\nx = random.random()\\nawait note(f'{word} {x}')\\ndone(x)"

def note(text: str):
    if text == "last" and sys.argv[1] == "die":
        os.kill(os.getpid(), signal.SIGKILL)
    with open("log", "a") as log:
        log.write(repr(text) + "\\n")

async def model(prompt):
    note(prompt)
    return f"```python\\n{LEAF if 'user: leaf' in prompt else ROOT}\\n```" if prompt.startswith("system") else prompt

runtime = Runtime(model, journal="runs.db", run_id="one")
print(runtime.run_sync(code_agent(tools=[note]), "root", names=set("abcdefghij")).value)
'''


def test_after_a_kill_nothing_finished_is_done_again(tmp_path):
    (tmp_path / "killed.py").write_text(KILLED)

    def run(how, seed):
        environment = {**os.environ, "PYTHONHASHSEED": seed}
        words = [sys.executable, "killed.py", how]
        process = subprocess.run(words, cwd=tmp_path, env=environment, capture_output=True, text=True)
        return (
            process.returncode,
            process.stdout + process.stderr,
            (tmp_path / "log").read_text().splitlines(),
        )

    status, _, before = run("die", "1")
    assert (status, len(before)) == (-signal.SIGKILL, 20)
    assert run("live", "2") == (0, "6\n", [*before, "'last'"])


async def test_a_large_input_is_in_no_snapshot_and_not_in_the_journal(tmp_path, monkeypatch):
    from scaffold.bundled.code_agent.sandbox import _Block

    sizes, pack = [], _Block._pack

    def measured(self, session):
        pieces = pack(self, session)
        sizes.append(sum(len(piece) for piece in pieces if isinstance(piece, bytes)))
        return pieces

    monkeypatch.setattr(_Block, "_pack", measured)
    text = "".join(f"línea {n}\n" for n in range(100_000))
    model = by_task(
        root="done(await asyncio.gather(*[delegate('leaf', text=text, n=n) for n in range(20)]))",
        leaf="done(await ask('a') + text[-n - 2])",
    )
    runtime = Runtime(model, journal=tmp_path / "runs.db")
    result = await runtime.run(code_agent(output=list), "root", text=Document(text))
    assert result.value == [f"A{text[-n - 2]}" for n in range(20)]
    assert sizes and max(sizes) < 20_000
    assert sum(path.stat().st_size for path in tmp_path.iterdir()) < len(text) / 3


async def test_a_cancelled_run_gives_its_workers_back():
    started = anyio.Event()

    async def hang():
        started.set()
        await anyio.sleep_forever()

    task = asyncio.create_task(Runtime(script("await hang()")).run(code_agent(tools=[hang]), "Go"))
    await started.wait()
    assert workers._taken
    task.cancel()
    await asyncio.wait([task])
    assert not workers._taken


async def test_a_child_has_the_agents_name_and_a_sandbox_of_its_own():
    seen = []
    model = by_task(
        root="mine = 1\ndone(await delegate('leaf'))",
        leaf="try:\n    done(mine)\nexcept NameError:\n    done('none')",
    )
    result = await Runtime(model, on_event=seen.append).run(code_agent(name="analyst"), "root")
    assert result.value == "none"
    assert [event.frame.name for event in seen if isinstance(event, events.FrameOpened)] == ["analyst"] * 2


def test_the_command_gives_files_and_folders_as_variables(tmp_path, monkeypatch, provider):
    for name, value in provider.env.items():
        monkeypatch.setenv(name, value)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "json").mkdir()
    (tmp_path / "json/a.txt").write_text("one")
    (tmp_path / "2024 orders.csv").write_text("n\n2\n")
    provider.respond = lambda _: "```python\ndone(json_folder['a.txt'] + _2024_orders_csv[0]['n'])\n```"
    words = ["ask", "--code", "Join", "--file", "json", "--file", "2024 orders.csv", "--model", "openai/any"]
    assert CliRunner().invoke(command, words).stdout == "one2\n"


async def test_it_serves_as_a_tool_and_in_a_map(tmp_path):
    assert list(Tool(code_agent(name="analyst")).schema.parameters["properties"]) == ["task"]
    runtime = Runtime(by_task(root="done(await delegate('leaf', n=n))", leaf="done(await ask(n[-1]))"))
    rows = runtime.options(journal=tmp_path / "runs.db").map(
        code_agent(), [{"task": "root", "n": "x" * 999 + last} for last in "ab"]
    )
    async with rows as results:
        assert [row.error or row.value async for row in results] == ["A", "B"]


@pytest.mark.parametrize(
    "dropped",
    ["pay(3)", "x = pay(3)", "x = pay(3)\nawait ask('a')", "[pay(n) for n in (1, 2)]", "assert pay(3)",
     "asyncio.gather(pay(1), pay(2))", "[pay(n) for n in (1, 2)]\nawait ask('a')",
     "async def main():\n    await pay(1)\nmain()"],
)  # fmt: skip
@pytest.mark.parametrize(
    "awaited", ["await pay(3)", "x = pay(3)\nawait x", "asyncio.run(pay(3))", "await asyncio.gather(pay(3))"]
)
async def test_a_tool_call_without_await_is_not_taken_for_done(dropped, awaited):
    paid = []

    def pay(dollars: int) -> None:
        paid.append(dollars)

    model = script(f"{dropped}\ndone('paid')", f"{awaited}\ndone('paid')")
    await Runtime(model).run(code_agent(tools=[pay]), "Pay")
    assert paid == [3] and "without await" in told(model)[0]


@pytest.mark.parametrize(
    "mistake",
    ["await ask(f'Is {ask(\"a\")} so?')", "await delegate('Go', x=[ask('a')])",
     "done(map(str, [1]))", "done({'a': 1}.keys())", "done([lambda: 1])", "def f(): pass\nawait ask(f)"],
)  # fmt: skip
async def test_what_is_not_data_does_not_leave_as_text(mistake):
    logged = "called <function f at 0x7f> twice"
    model = script(mistake, "done(log)")
    assert (await Runtime(model).run(code_agent(), "Go", log=logged)).value == logged
    assert len(model.requests) == 2 and told(model)[0].startswith("Error:")


@pytest.mark.parametrize(
    "block", ["done = False", "def done(x):\n    print(x)", "for done in [1]:\n    pass"]
)
async def test_code_cannot_lose_its_way_to_answer(block):
    model = script(block, "def f():\n    done = 2\n    return done\ndone(f() + sum(done for done in [1]))")
    assert (await Runtime(model).run(code_agent(output=int), "Go")).value == 3


def test_after_a_summary_code_can_search_the_earlier_turns():
    blocks = [f"print('{n}:', {n} * 139, 'word ' * 40)" for n in range(40)]
    blocks[20:20] = ["print(len(_earlier_turns))"]
    blocks = iter([*blocks, "done([f'{n}: {n * 139} ' in _earlier_turns for n in (3, 25, 39)])"])
    prompts = []

    def model(prompt):
        prompts.append(prompt)
        return f"```python\n{next(blocks)}\n```" if prompt.startswith("system:") else "Some sums"

    with capture_messages() as messages:
        result = Runtime(model, limits=Limits(frame_tokens=3000)).run_sync(code_agent(output=list), "Go")
    assert result.value == [True, True, False]
    assert "_earlier_turns" in prompts[-1] and "417" not in prompts[-1]
    assert len(messages) == 2 * 42
