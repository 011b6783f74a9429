"""What a journal takes for the same call, and what it asks again."""

import asyncio
import json
import random
import sqlite3
import threading
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import anyio
import pytest

from scaffold import (
    GeneratorError,
    JournalError,
    Reply,
    Runtime,
    Tool,
    ToolCall,
    ToolResult,
    any_of,
    current_frame,
    events,
    gather,
    gen,
    recorded,
    recursive,
)
from scaffold.record.journal import JournalReader, call_id, delete_run
from scaffold.record.journal.store import connect
from scaffold.record.journal.store.protocol import RunRow, StateRow
from scaffold.record.samples import write_samples
from scaffold.testing import Scripted
from scaffold.tools import call_tool


@pytest.fixture
def path(tmp_path):
    return tmp_path / "runs.db"


@pytest.fixture
def runtime(path):
    return Runtime(str.upper, journal=path, run_id="one")


async def use(function, **arguments):
    result = await call_tool(ToolCall("1", "tool", json.dumps(arguments)), [Tool(function, name="tool")])
    return result.content


def rows(path):
    with JournalReader(path) as reader:
        run = reader.runs()[0]
        return list(reader.frames(run)), list(reader.requests(run))


class Account:
    def __init__(self, user):
        self.user = user

    def balance(self):
        return str(self.user)


def balance(user):
    return str(user)


def desk(tool):
    @recursive
    async def serve():
        return await use(tool), await gen("reply")

    return serve


def in_a_class(user):
    class Own(Account):
        def __init__(self):
            pass

        @property
        def user(self):
            return user

    return Own().balance


def as_an_attribute(user):
    def tool():
        return str(tool.user)

    tool.user = user
    return tool


BINDINGS = {
    "cached": lambda user: cache(lambda: str(user)),
    "partial": lambda user: partial(balance, user),
    "closure": lambda user: lambda: str(user),
    "method": lambda user: Account(user).balance,
    "object": lambda user: partial(lambda account: account.balance(), Account(user)),
}


@pytest.mark.parametrize(
    "bind", [*BINDINGS.values(), in_a_class, as_an_attribute], ids=[*BINDINGS, "class", "attribute"]
)
@pytest.mark.parametrize("user", [str, lambda name: {"user": name}, lambda name: [name]])
def test_one_user_never_resumes_the_run_of_another(path, bind, user):
    runtime = Runtime(Scripted(KeyError(), "b", "a"), journal=path)
    with pytest.raises(KeyError):
        runtime.run_sync(desk(bind(user("ann"))))
    bob, ann = (runtime.run_sync(desk(bind(user(name)))) for name in ("bob", "ann"))
    assert ("bob" in bob.value[0], "ann" in ann.value[0]) == (True, True)
    with JournalReader(path) as reader:
        assert [run.id for run in reader.runs()] == [ann.run_id, bob.run_id]
    assert (
        call_id(desk(bind(user("ann"))))
        == call_id(desk(bind(user("ann"))))
        != call_id(desk(bind(user("bob"))))
    )


@pytest.mark.parametrize("bind", BINDINGS.values(), ids=BINDINGS)
def test_under_one_id_another_tool_runs_again_and_says_so(runtime, bind, caplog):
    assert [runtime.run_sync(desk(bind(name))).value[0] for name in ("ann", "ann", "bob")] == [
        "ann",
        "ann",
        "bob",
    ]
    assert caplog.text.count("runs again") == 1


def test_a_call_that_cannot_be_compared_resumes_only_by_its_id(path, caplog):
    acted = []
    with closing(sqlite3.connect(":memory:")) as connection:
        serve = desk(partial(lambda _: acted.append(1), connection))
        runtime = Runtime(Scripted(GeneratorError("down"), "new", "resumed"), journal=path)
        with pytest.raises(GeneratorError):
            runtime.run_sync(serve)
        assert "only by its run_id: it holds a Connection" in caplog.text
        runtime.run_sync(serve)
        with JournalReader(path) as reader:
            first = reader.runs()[0].id
        assert first in caplog.text
        assert (runtime.options(run_id=first).run_sync(serve).value[1], len(acted)) == ("resumed", 2)


def test_what_a_run_did_to_its_own_objects_does_not_make_it_another_call(path):
    acted = []
    serve, runtime = desk(lambda: acted.append(1)), Runtime(Scripted(KeyError(), "ok"), journal=path)
    with pytest.raises(KeyError):
        runtime.run_sync(serve)
    assert (runtime.run_sync(serve).value[1], acted) == ("ok", [1])


def test_another_builtin_is_another_generator(runtime):
    models = str.upper, str.lower
    assert [runtime.options(model=each).run_sync(framed, "Hi").value for each in models] == ["HI", "hi"]


def test_the_order_of_a_dict_does_not_count(runtime):
    acted = []

    @recursive
    async def child(message):
        await use(lambda role, content: acted.append(1), **message)
        await gen([message])

    @recursive
    async def root(message):
        await child(message)

    runtime.run_sync(root, {"role": "user", "content": "hi"})
    assert (runtime.run_sync(root, {"content": "hi", "role": "user"}).stats.requests, acted) == (0, [1])


@dataclass
class Buy:
    count: int


@dataclass
class Sell:
    count: int


class Unreadable:
    def __init__(self):
        self.lines = (line for line in ())


@pytest.mark.parametrize(
    "orders", [(Buy(5), Sell(5)), (Account([1]), Account([2])), (Unreadable(), Unreadable())]
)
def test_memoized_calls_that_look_alike_get_their_own_answers_back(runtime, orders):
    @recursive(memo=True)
    async def price(order):
        return await gen("price?")

    async def leg(side):
        if side == late[0]:
            await anyio.wait_all_tasks_blocked()
        return await price(orders[side])

    @recursive
    async def root():
        return await gather(leg(0), leg(1))

    runtime, late = runtime.options(model=Scripted("first", "second")), [0]
    assert runtime.run_sync(root).value == ["second", "first"]
    late[0] = 1
    assert runtime.run_sync(root).value == ["second", "first"]


@recursive
async def framed(topic):
    return await gen(topic)


async def helper(topic, delay=0):
    await gen("plan")
    return await gen(topic)


@pytest.mark.parametrize("ask", [gen, framed, helper])
@pytest.mark.parametrize("limit", [None, 2])
def test_an_insertion_a_removal_or_a_move_in_a_gather_asks_only_for_what_is_new(runtime, ask, limit):
    @recursive
    async def root(topics):
        return "".join(await gather(*map(ask, topics), limit=limit))

    each = 2 if ask is helper else 1
    for topics, new in ("abca", 4), ("xabca", 1), ("cayb", 1), ("aacayb", 1), ("aacayb", 0):
        result = runtime.run_sync(root, topics)
        assert (result.value, result.stats.requests) == (topics.upper(), new * each)


def test_an_insertion_in_a_lazy_race_asks_only_for_what_is_new(runtime):
    @recursive
    async def root(topics):
        return await any_of((framed(topic) for topic in topics), limit=1)

    runtime = runtime.options(model=lambda prompt: prompt * (prompt == "!"))
    assert [runtime.run_sync(root, topics).stats.requests for topics in ("ab!c", "xab!c", "xab!c")] == [
        3,
        1,
        0,
    ]


def test_a_helper_keeps_its_lane_when_only_an_idle_argument_changes(runtime):
    @recursive
    async def root(delay):
        await gather(helper("a", delay), helper("b", delay))

    assert [runtime.run_sync(root, delay).stats.requests for delay in (1, 2)] == [4, 0]


def test_a_changed_input_runs_its_readers_again_but_an_output_is_written_once(runtime, tmp_path):
    def append(name: str):
        with open(name, "a") as file:
            file.write("+")

    @recursive
    async def root(source, target):
        await use(append, name=str(target))
        return [
            await use(lambda name: Path(name).read_text(), name=str(source)),
            await use(lambda: source.read_text()),
        ]

    source, target = tmp_path / "source.txt", tmp_path / "target.txt"
    target.touch()
    for text in "old", "new":
        source.write_text(text)
        assert runtime.run_sync(root, source, target).value == [text, text]
    assert target.read_text() == "+"


def test_a_changed_input_is_reported_since_a_tool_may_hold_its_lines(runtime, tmp_path, caplog):
    @recursive
    async def root(file):
        lines = file.read_text().split()
        return await use(lambda: lines[0])

    file, warnings = tmp_path / "notes.txt", []
    for text in "old", "old", "new":
        file.write_text(text)
        runtime.run_sync(root, file)
        warnings.append(caplog.text.count("notes.txt has changed"))
    assert warnings == [0, 0, 1]


@pytest.mark.parametrize("ending", ["a sibling fails", "the run is cancelled"])
async def test_a_tool_whose_thread_outlives_its_call_does_not_act_twice(runtime, ending):
    acted, started, release = [], threading.Event(), threading.Event()

    def send():
        started.set()
        release.wait(30)
        acted.append(1)
        return "sent"

    async def interrupt():
        await anyio.to_thread.run_sync(started.wait)
        if not release.is_set():
            if ending == "a sibling fails":
                raise KeyError
            task.cancel()
            await anyio.sleep_forever()

    @recursive
    async def root():
        return await gather(use(send), interrupt())

    def on_event(event):
        if isinstance(event, events.FrameClosed):
            release.set()

    task = asyncio.create_task(runtime.options(on_event=on_event).run(root))
    with pytest.raises((KeyError, asyncio.CancelledError)):
        await task
    assert ((await runtime.run(root)).value, acted) == (["sent", None], [1])


@pytest.mark.parametrize("error", [GeneratorError("busy"), type("Mine", (Exception,), {})()])
def test_a_failure_that_a_retry_made_good_is_never_sent_again(runtime, error):
    @recursive
    async def root():
        with suppress(Exception):
            return await gen("a"), await gen("b")
        return await gen("a"), await gen("b")

    runtime = runtime.options(model=Scripted(error, "A", KeyError(), "B"))
    with pytest.raises(KeyError):
        runtime.run_sync(root)
    assert runtime.run_sync(root).value == ("A", "B")


def test_a_recorded_value_is_the_same_on_replay(runtime):
    ticks = iter(range(9))

    @recursive
    async def root():
        return [await recorded("clock", lambda: next(ticks)) for _ in range(2)]

    assert [each.run_sync(root).value for each in (runtime, runtime, Runtime())] == [[0, 1], [0, 1], [2, 3]]


def test_new_fields_are_in_keys_and_rows_and_an_image_is_not_stored_at_each_turn(runtime, path):
    image = "data:image/png;base64," + b"".join(n.to_bytes(2) for n in range(25_000)).hex()
    reply = Reply("", tool_calls=(ToolCall("1", "t", "{}", {"signed": "x"}),), raw={"id": 7})

    @recursive
    async def root(**options):
        result = await call_tool(
            ToolCall("1", "t", "{}"), [Tool(lambda: ToolResult("", images=(image,)), name="t")]
        )
        messages = [
            {"role": "user", "content": [{"type": "image_url", "image_url": {"url": result.images[0]}}]}
        ]
        for _ in range(10):
            (text,) = await gather(gen(messages, **options))
            messages.append({"role": "user", "content": "more"})
        return result, text.tool_calls, text.reply.raw

    runtime = runtime.options(model=Scripted(*[reply] * 20))
    first = runtime.run_sync(root)
    assert path.stat().st_size < 3 * len(image)
    again = runtime.run_sync(root)
    assert (again.value, again.stats.requests) == (first.value, 0)
    assert runtime.run_sync(root, top_p=0.5).stats.requests == 10
    assert rows(path)[1][-1][1]["top_p"] == 0.5


def test_the_reader_shows_retried_rejected_invalid_and_forced_steps(runtime, path):
    @recursive
    async def root():
        await gen("n", output=int)
        await call_tool(ToolCall("1", "missing", "{}"), [])
        current_frame().note_forced("requests")

    busy = GeneratorError("busy", retryable=True, retry_after=0)
    for _ in range(2):
        runtime.options(model=Scripted(busy, "junk", "1")).run_sync(root)
    frames, steps = rows(path)
    marks = [
        {key for key in ("attempts", "rejections", "invalid") if key in step.outcome} for step, _ in steps
    ]
    assert (marks, frames[0].forced) == ([{"attempts"}, {"rejections"}, {"invalid"}], "requests")


def test_what_a_replayed_tool_asked_is_still_part_of_the_run(runtime, path):
    runtime, serve = (
        runtime.options(model=Scripted("inner", KeyError(), "outer")),
        desk(partial(framed, "inside")),
    )
    with pytest.raises(KeyError):
        runtime.run_sync(serve)
    runtime.run_sync(serve)
    frames, steps = rows(path)
    assert [frame.name for frame in frames] == ["serve", "framed"]
    assert [request.get("prompt") for _, request in steps] == ["inside", None, "reply"]


def test_a_secret_in_a_reply_is_in_no_file_and_replays_after_its_rotation(runtime, path, monkeypatch):
    runtime = runtime.options(model=Scripted("use s3cr3t-0f-m1ne"))
    monkeypatch.setenv("SHOP_API_KEY", "s3cr3t-0f-m1ne")
    first = runtime.run_sync(framed, "which?").value
    assert not any(b"s3cr3t" in file.read_bytes() for file in path.parent.iterdir())
    monkeypatch.setenv("SHOP_API_KEY", "an0ther-s3cr3t")
    assert (runtime.run_sync(framed, "which?").value, rows(path)[1][0][0].outcome["text"]) == (
        first,
        "use ***",
    )
    path.with_name("runs.db-key").unlink()
    with pytest.raises(JournalError, match="SHOP_API_KEY"):
        runtime.run_sync(framed, "which?")
    monkeypatch.setenv("SHOP_API_KEY", "s3cr3t-0f-m1ne")
    assert runtime.run_sync(framed, "which?").value == first


def test_a_line_s_end_hides_no_key_and_joins_no_url(runtime, path):
    lines = "http://a.example\nto:ann@a.example\n{}\t{} \u201c{}\u201d db://{}@host"
    runtime.options(model=lambda _: "ok").run_sync(framed, lines.format(*["sk-a1B2c3D4e5F6"] * 3, "ann:p\\n"))
    assert rows(path)[1][0][1]["prompt"] == lines.format(*["***"] * 4)


def test_an_export_blanks_credentials_and_nothing_else(runtime, path, monkeypatch):
    for name, value in (
        ("SEARCH_KEYWORDS", "climate change"),
        ("DB_PASSWORD", "postgres"),
        ("SORT_KEY", "created_at"),
    ):
        monkeypatch.setenv(name, value)
    plain = [
        "climate change",
        "postgres by created_at",
        "sk-learn-extra",
        "Basic authentication2",
        "<secret:X>",
    ]
    plain += [
        "Bearer bonds-and-notes",
        "https://a.example/?sort_key=price",
        "http://a.example:80,to:ann@a.example",
    ]
    secret = [
        "sk-a1B2c3D4e5F6",
        "Bearer x9Yz.k2Lm8Qw",
        "Basic YW5uOnB3MTIzNA==",
        "https://a.example/?key=a1B2c3D4",
    ]

    @recursive
    async def root():
        for text in plain + secret:
            await gen(text)

    runtime.options(model=lambda text: text).run_sync(root)
    write_samples(path, output := path.with_name("samples.jsonl"))
    samples = [json.loads(line) for line in output.read_text().splitlines()]
    assert all(sample["user"] == sample["assistant_content"] for sample in samples)
    assert [sample["user"] for sample in samples if "***" not in sample["user"]] == plain


def test_a_deleted_run_s_text_is_gone_and_the_others_replay(runtime, path):
    for run_id, topic in ("kept", "public " * 999), ("one", "private " * 999):
        runtime.options(run_id=run_id).run_sync(framed, topic)
    assert delete_run(path, "one")
    assert not any(b"private" in file.read_bytes().lower() for file in path.parent.iterdir())
    assert runtime.options(run_id="kept").run_sync(framed, "public " * 999).stats.requests == 0


@pytest.mark.parametrize("together", [gather, asyncio.gather])
def test_loops_that_share_a_frame_each_store_their_history_once(runtime, path, together):
    async def loop(name):
        history = random.Random(name).randbytes(10_000).hex()
        for turn in range(20):
            await gen(history := f"{history} {turn}")

    @recursive
    async def root():
        await together(loop("a"), loop("b"))

    runtime.options(model=lambda _: "ok").run_sync(root)
    assert path.stat().st_size < 100_000


def test_finding_a_call_s_run_does_not_read_other_users_runs(tmp_path):
    def work_among(count):
        with closing(connect(tmp_path / f"{count}.db")) as store:
            for n in range(count):
                row = RunRow(str(n), "call", f"s{n}", "desk", "{}", 0, "paused")
                store.create(row, lambda row=row: [StateRow(row.states)], own=False)
            instructions = []
            store._db.set_progress_handler(lambda: instructions.append(1), 1)
            found = store.resumable("call", "s0").id, store.resumable("call").id, store.has_old_runs()
            assert found == ("0", str(count - 1), False)
            return len(instructions)

    assert work_among(300) == work_among(10)
