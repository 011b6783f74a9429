import asyncio
import datetime
import gzip
import itertools
import json
import os
import signal
import sys

import anyio
import pytest
from pydantic import BaseModel

from scaffold import BudgetExceeded, JournalError, Limits, Runtime, gen, recursive
from scaffold.batch.order import LOOK_AHEAD
from scaffold.files import InputError


class Order(BaseModel, strict=True):
    item: str
    due: datetime.date


@recursive
async def same(value):
    return value


@recursive
async def add(a: int, b: int, scale: int = 1):
    return (a + b) * scale


@recursive
async def due(order: Order):
    return order.due.year


@recursive
async def ask(n: int):
    return await gen(f"q{n}")


@pytest.fixture
def file(tmp_path):
    def write(text):
        (tmp_path / "in.jsonl").write_bytes(text if isinstance(text, bytes) else text.encode())
        return tmp_path / "in.jsonl"

    return write


def outcomes(job):
    return [row.value if row.error is None else str(row.error) for row in job]


def test_rows_keep_input_order_when_they_end_in_reverse():
    ended = {n: asyncio.Event() for n in range(6)}

    async def after_the_next(n):
        if n < 5:
            await ended[n + 1].wait()
        ended[n].set()
        return n * n

    rows = list(Runtime().map(after_the_next, range(6)))
    assert [(row.index, row.value, row.stats.frames) for row in rows] == [(n, n * n, 1) for n in range(6)]


@pytest.mark.parametrize("failure", [KeyError("k"), SystemExit(3), asyncio.CancelledError()])
def test_one_inputs_failure_is_its_own_row(failure):
    async def picky(n):
        if n == 1:
            raise failure
        return n

    rows = list(Runtime().map(picky, range(3)))
    assert [row.value for row in rows] == [0, None, 2]
    assert rows[1].error is failure or type(failure).__name__ in str(rows[1].error)


def test_limits_hold_for_each_root():
    async def many(count):
        return len([await gen("q") for _ in range(count)])

    rows = list(Runtime(str.upper, limits=Limits(requests=2)).map(many, [2, 3, 2]))
    assert [row.value for row in rows] == [2, None, 2]
    assert isinstance(rows[1].error, BudgetExceeded)
    assert rows[1].stats.requests == 2


def test_roots_caps_the_runs_at_once():
    now = peak = 0

    async def busy(_):
        nonlocal now, peak
        now += 1
        peak = max(peak, now)
        await anyio.sleep(0.02)
        now -= 1

    list(Runtime().map(busy, range(12), roots=3))
    assert peak == 3


async def test_a_slow_first_row_holds_back_the_reading_of_an_endless_input():
    read, filled, release = itertools.count(), anyio.Event(), anyio.Event()

    async def first_waits(n):
        if n == 0:
            await release.wait()
        if n == 2 * LOOK_AHEAD - 1:
            filled.set()
        return n

    async with Runtime().map(first_waits, read, roots=2) as rows:
        await filled.wait()
        await anyio.sleep(0.1)
        assert next(read) == 2 * LOOK_AHEAD + 1
        release.set()
        assert (await anext(rows)).value == 0


def test_leaving_the_loop_cancels_the_roots_in_flight():
    began, cancelled = [], []

    async def hangs(n):
        began.append(n)
        try:
            await anyio.sleep(3600 if n else 0.05)
        finally:
            cancelled.append(n)

    for _ in Runtime().map(hangs, itertools.count(), roots=4):
        break
    assert len(began) >= 4
    assert sorted(cancelled) == began


def test_it_runs_on_trio_and_reads_async_inputs():
    async def numbers():
        for n in range(3):
            yield n

    async def main():
        async with Runtime().map(same, numbers()) as rows:
            return [row.value async for row in rows]

    assert anyio.run(main, backend="trio") == [0, 1, 2]


def test_records_become_arguments_by_the_annotations(file):
    lines = [
        '{"a": 1, "b": "2"}',
        '{"a": 1, "b": 2, "scale": 10}',
        "[3, 4]",
        '{"a": 1}',
        '{"a": 1, "c": 2}',
        '{"a": 1, "b": 5, "id": 9}',
    ]
    assert outcomes(Runtime().map(add, file("\n".join(lines)))) == [
        3,
        30,
        7,
        "line 4: add(a, b, scale): missing a required argument: 'b'",
        "line 5: add(a, b, scale) has no parameter 'c'",
        6,
    ]
    order = {"item": "tea", "due": "2027-01-02"}
    assert (
        outcomes(Runtime().map(due, file(f"{json.dumps(order)}\n{json.dumps({'order': order})}")))
        == [2027] * 2
    )


def test_python_values_are_passed_as_they_are():
    handle = object()
    assert outcomes(Runtime().map(same, [handle, [1, 2], {"other": 1}, {"value": 5}])) == [
        handle,
        [1, 2],
        {"other": 1},
        5,
    ]


@pytest.mark.parametrize("broken", ['{"a": 1', "{", "oops", "1 2", "2024-01-01", "[" * 300 + "]" * 300])
def test_a_broken_line_is_one_row(file, broken):
    rows = list(Runtime().map(same, file(f'"a"\n\n{broken}\n"b"\n')))
    assert [(row.line, row.value) for row in rows] == [(1, "a"), (3, None), (4, "b")]
    assert "line 3" in str(rows[1].error)


@pytest.mark.parametrize(
    "saved",
    [
        '{"value": "é"}\r\n\r\n2\r\n'.encode("utf-16"),
        '{"value": "é"}\n2'.encode("cp1252"),
        gzip.compress('\ufeff"é"\n2\n'.encode(), mtime=0),
        '[\n  {\n    "value": "é"\n  },\n  2\n]\n',
        '{\n  "value": "é"\n}\n2\n',
    ],
    ids=["utf-16", "windows-1252", "gzip", "array", "indented"],
)
def test_files_are_read_as_people_save_them(file, saved):
    assert outcomes(Runtime().map(same, file(saved))) == ["é", 2]


def test_a_file_that_breaks_off_gives_its_earlier_rows_first(file):
    rows = iter(Runtime().map(same, file("[1,\n2,\n{")))
    assert [next(rows).value, next(rows).value] == [1, 2]
    with pytest.raises(InputError, match="line 3"):
        next(rows)


def test_a_journal_replays_each_row_and_keeps_equal_inputs_apart(tmp_path):
    count = itertools.count()

    async def sampled(_):
        return str(next(count))

    runtime = Runtime(sampled, journal=tmp_path / "runs.db")
    first = outcomes(runtime.map(ask, [5, 5, 6]))
    assert sorted(first) == ["0", "1", "2"]
    assert outcomes(runtime.map(ask, [5, 5, 6, 7])) == [*first, "3"]
    assert sorted(outcomes(runtime.map(ask, [5, 5], fresh=True))) == ["4", "5"]


async def test_two_jobs_on_one_journal_share_the_work(tmp_path):
    asked, values = [], []

    async def slow(prompt):
        asked.append(prompt)
        await anyio.sleep(0.05)
        return prompt

    async def job():
        async with Runtime(slow, journal=tmp_path / "runs.db").map(ask, range(3)) as rows:
            values.append([row.value async for row in rows])

    await asyncio.gather(job(), job())
    assert values == [["q0", "q1", "q2"]] * 2
    assert sorted(asked) == ["q0", "q1", "q2"]


def test_a_file_that_is_no_journal_ends_the_job(file):
    with pytest.raises(JournalError, match="not a journal"):
        list(Runtime(journal=file("some notes")).map(same, [1]))


@pytest.mark.parametrize(
    "options",
    [
        {"roots": 0},
        {"workers": -1},
        {"workers": 2, "cluster": "a:1"},
        {"cluster": ""},
        {"cluster": "a:1", "roots": 2},
    ],
)
def test_bad_options_are_refused_at_once(options):
    with pytest.raises(InputError):
        Runtime().map(same, [], **options)


def test_the_command_prints_a_row_for_each_input_and_fails_if_one_did(folder):
    command = folder.python("-m", "scaffold", "map", "jobs.py:shout", "-", "--html", "job.html")
    output, errors = command.communicate('1\n13\n{"n": 2}\n')
    first, second, third = output.splitlines()
    assert (command.returncode, first, third) == (1, "ROW1", "ROW2")
    assert json.loads(second)["error"].startswith("ValueError: unlucky (jobs.py, line ")
    assert errors.startswith("error: 1 of 3 inputs failed. The first: line 2: ValueError")
    assert (folder.path / "job.html").read_text().count('-outline"') == 3


def test_the_command_prints_questions_exits_with_3_and_says_when_it_replays(folder):
    folder.inputs([1, 2])
    status, rows, errors = folder.run("asks", "--journal", "runs.db")
    assert status == 3 and "ROW2  (integer; in asks)" in errors and "Replaying" not in errors
    answers = [f"--answer={row['questions'][0]['id']}={n}" for n, row in enumerate(rows)]
    status, rows, errors = folder.run("asks", "--journal", "runs.db", *answers)
    assert (status, [row["value"] for row in rows], errors.count("Replaying")) == (0, [0, 1], 1)


def test_a_missing_input_file_is_bad_usage(folder):
    status, rows, errors = folder.run("shout")
    assert (status, rows, errors) == (2, [], "error: in.jsonl: cannot be read: No such file or directory\n")


@pytest.mark.skipif(sys.platform == "win32", reason="signals a process group")
@pytest.mark.parametrize(
    "flags",
    [["--roots", 4], pytest.param(["--workers", 2, "--roots", 2], marks=pytest.mark.heavy)],
    ids=["here", "workers"],
)
def test_ctrl_c_gives_130_and_the_same_command_goes_on(folder, flags):
    folder.inputs(range(20))
    command = folder.start("gated", "--journal", "runs.db", *flags)
    folder.held()
    os.killpg(command.pid, signal.SIGINT)
    status, _, errors = folder.finish(command)
    assert (status, errors) == (130, "interrupted\n")

    (folder.path / "open").touch()
    status, rows, errors = folder.run("gated", "--journal", "runs.db", *flags[-2:])
    assert (status, [row["value"] for row in rows], errors.split()[0]) == (0, list(range(20)), "Replaying")
    assert len(folder.asked()) == 40


def test_a_key_that_no_parameter_takes_is_left_out_unless_the_record_fits_whole(file, caplog):
    async def text(text: str):
        return text

    async def whole(text: dict[str, str] | str):
        return text

    path = file('{"text": "hi", "label": "x"}\n' * 2)
    assert outcomes(Runtime().map(text, path)) == ["hi"] * 2
    assert caplog.text.count("left out: 'label'") == 1
    assert outcomes(Runtime().map(whole, path)) == [{"text": "hi", "label": "x"}] * 2
    assert caplog.text.count("gets each record whole") == 1


@pytest.mark.parametrize("error", [ValueError("no"), SystemExit(3)])
def test_a_row_that_fails_in_its_own_way_keeps_what_it_spent(error):
    async def solve(n):
        for _ in range(n):
            await gen("p")
        raise error

    assert [row.stats.requests for row in Runtime(str.upper).map(solve, [2, 1])] == [2, 1]
    assert not hasattr(error, "stats")
