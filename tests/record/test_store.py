"""What any `Store` must do."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from queue import SimpleQueue

import pytest
from databases import STORES

from scaffold import JournalError, RunCancelled
from scaffold.record.journal.store import connect
from scaffold.record.journal.store.protocol import (
    FrameRow,
    NoteRow,
    QuestionRow,
    Refund,
    Reuse,
    RunInUse,
    RunRow,
    SpentRow,
    StateRow,
    StepChange,
    StepRow,
)

KINDS = FrameRow, StepRow, NoteRow, SpentRow, QuestionRow, StateRow
pytestmark = pytest.mark.parametrize("location", STORES, indirect=True)

TIME = 1798190000.123456


@pytest.fixture
def store(location):
    with closing(connect(location)) as opened:
        yield opened


def new(id="one", **fields):
    return RunRow(id, "call", "", "solve", "{}", TIME)._replace(**fields)


def frame(number, status="open", closed=None):
    return FrameRow(
        number, b"\0f%d" % number, 1, None, "solve", "a\0é", None, TIME, 5, status, None, closed, None
    )


def step(number, base=None, failed=0):
    key = b"\xff%d" % number
    return StepRow(
        number, key, 1, b"f", "request", "m", TIME, TIME + 1, 9, base, "[]", failed, "{}", 2**32 - 1
    )


def one_of_each(name="q"):
    question = QuestionRow(name, b"f", "[]", '"?"', "{}", TIME, TIME + 5)
    spent = SpentRow(b"", 1, 0, 3, 2, 2**40, 0.1 + 0.2)
    return [frame(1), step(2, base=1), NoteRow(b"n", "\\u0000", b"f"), spent, question, StateRow("s")]


def append(store, run, *rows):
    batch = {}
    for index, row in enumerate(rows):
        batch.setdefault(type(row), {})[index] = row
    if written := store.append(run, batch):
        written.result(30)


def end(store, run, status="failed", **fields):
    append(store, run, run._replace(status=status, owner=None, **fields))
    return store.run(run.id)


def claim(store, seen):
    return store.claim(seen, seen._replace(visit=seen.visit + 1, status="running"))


def everything(store, run):
    return [row for kind in KINDS for row in store.rows(kind, run)]


def test_rows_come_back_as_they_were_and_only_for_their_run(store):
    created = store.create(new("a\0é", parent="p", client="ann", files="{}", first_number=7), one_of_each)
    appended, empty = store.create(new("b"), list), store.create(new("c"), list)
    append(store, appended, *one_of_each("r"))
    assert [everything(store, run) for run in (created, appended, empty)] == [
        one_of_each(),
        one_of_each("r"),
        [],
    ]
    assert store.runs() == [created, appended, empty]
    assert (store.run("a\0é"), store.asker("r")) == (created, appended)
    assert store.run("a") is store.asker("x") is None


def test_a_long_run_comes_back_in_order(store):
    rows = [step(number) for number in range(1, 2502)]
    assert list(store.rows(StepRow, store.create(new(), lambda: reversed(rows)))) == rows


def test_a_batch_may_be_written_twice(store):
    run = store.create(new(), list)
    for _ in range(2):
        append(store, run, *one_of_each())
    assert everything(store, run) == one_of_each()


def test_a_batch_is_written_whole_or_not_at_all(store):
    run, other = store.create(new(), list), store.create(new("other"), list)
    with pytest.raises(JournalError):
        append(store, run, frame(1), step(2)._replace(outcome=None))
    append(store, other, frame(1))
    assert (everything(store, run), everything(store, other)) == ([], [frame(1)])


def test_an_id_and_a_run_each_go_to_one_of_those_who_race_for_it(store, location):
    with closing(connect(location)) as other, ThreadPoolExecutor(6) as pool:
        stores = [store, other] * 3
        made = [*pool.map(lambda each: (each, each.create(new(), list)), stores)]
        ((owner, run),) = [pair for pair in made if pair[1]]
        assert claim(store, run) is claim(other, run) is None
        seen = end(owner, run)
        (won,) = filter(None, pool.map(lambda each: claim(each, seen), stores))
        assert (seen.alive, won.visit, store.run("one")) == (False, 2, won)


def test_a_claim_fails_if_the_run_has_changed_since_it_was_seen(store):
    seen = end(store, store.create(new(), list))
    end(store, claim(store, seen))
    assert claim(store, seen) is None


def test_a_failed_run_s_failures_are_forgotten_when_it_is_claimed(store):
    for status, keys in ("failed", [True, False, True]), ("paused", [True] * 3):
        run = store.create(new(status), lambda: [step(1), step(2, failed=1), step(3, failed=2)])
        claim(store, end(store, run, status))
        assert [bool(row.key) for row in store.rows(StepRow, run)] == keys


def test_the_latest_unfinished_run_without_an_owner_is_resumable(store):
    for id, state, status in (
        ("a", "x", "paused"),
        ("b", "x", "failed"),
        ("c", "y", "failed"),
        ("d", "x", "done"),
    ):
        end(store, store.create(new(id, states=state), lambda state=state: [StateRow(state)]), status)
    store.create(new("owned", states="x"), lambda: [StateRow("x")])
    assert [store.resumable("call", state).id for state in ("x", "y", None)] == ["b", "c", "c"]
    assert store.resumable("call", "z") is store.resumable("other", "x") is store.resumable("other") is None


def test_a_finished_frame_is_not_opened_again_and_keeps_its_time(store):
    run = store.create(new(), lambda: [frame(1, "done", 5.0), frame(2, "failed", 5.0)])
    append(store, run, frame(1), frame(2))
    assert [row.status for row in store.rows(FrameRow, run)] == ["done", "open"]
    append(store, run, frame(1, "done", 9.0), frame(2, "done", 9.0))
    assert [row.closed for row in store.rows(FrameRow, run)] == [5.0, 9.0]


def test_an_answer_is_never_changed(store):
    asked = one_of_each()[4]
    run = store.create(new(), lambda: [asked])
    for row in (
        (answered := asked._replace(status="answered", answer="1")),
        asked,
        answered._replace(answer="2"),
    ):
        append(store, run, row)
    assert everything(store, run) == [answered]


def test_changes_touch_only_what_they_name(store):
    def rows():
        return [
            frame(1),
            step(2),
            step(3),
            step(4),
            *(SpentRow(b"", visit, 0, 1, 1, 1, 1) for visit in (1, 2)),
        ]

    run, other = store.create(new(), rows), store.create(new("other"), rows)
    append(store, run, Reuse(1, 2, 7), StepChange(3, 8, b""), StepChange(4, failed=2, rejected=1), Refund(2))
    assert everything(store, run) == [
        frame(1)._replace(visit=7),
        step(2)._replace(visit=7),
        step(3)._replace(visit=8, key=b""),
        step(4)._replace(failed=2, rejected=1),
        rows()[4],
    ]
    assert everything(store, other) == rows()


def test_a_retired_run_frees_its_id(store):
    run = store.create(new(), list)
    assert not store.retire(run)
    assert store.retire(end(store, run))
    assert store.resumable("call") is None
    assert store.create(new(), list)
    assert [each.id for each in store.runs()] == [f"one~{run.number}", "one"]


def test_runs_are_deleted_with_their_rows_unless_one_is_going_on(store):
    gone = end(store, store.create(new(), one_of_each))
    going = store.create(new("two"), lambda: one_of_each("r"))
    with pytest.raises(RunInUse, match="two"):
        store.delete([gone, going])
    assert everything(store, gone) == one_of_each()
    store.delete([gone])
    assert (store.runs(), everything(store, gone), everything(store, going)) == (
        [going],
        [],
        one_of_each("r"),
    )


def test_the_places_of_a_job_and_old_runs_are_found(store):
    store.create(new("x999"), list)
    assert (store.last_place(), store.has_old_runs()) == (None, False)
    for id in "job-9", "job-10", "job-":
        store.create(new(id, old_visits=1), list)
    assert (store.last_place(), store.has_old_runs()) == (10, True)


def test_a_snapshot_does_not_change_and_cannot_be_written(store, location):
    run = store.create(new(), lambda: [step(1)])
    with closing(connect(location, snapshot=True)) as snapshot:
        append(store, run, step(2))
        assert (everything(snapshot, run), snapshot.run("one").alive) == ([step(1)], True)
        with pytest.raises(JournalError):
            snapshot.retire(run)


def test_a_cancelled_run_s_owner_is_told_and_cannot_undo_it(store, location):
    run, reasons = store.create(new(), one_of_each), SimpleQueue()
    store.watch(run, reasons.put)
    with closing(connect(location)) as other:
        assert other.cancel(other.run("one"))
    assert isinstance(reasons.get(timeout=30), RunCancelled)
    store.release(run)
    seen = end(store, run, "done")
    assert (seen.status, store.resumable("call")) == ("cancelled", None)
    assert [row.status for row in store.rows(QuestionRow, run)] == ["withdrawn"]
    assert not store.cancel(end(store, claim(store, seen), "done"))
    assert (store.note(run, b"n"), store.note(run, b"x")) == ("\\u0000", None)


def test_a_server_finds_its_clients_runs_and_those_that_are_due(store):
    def add(id, own=False, client="ann", **fields):
        question = one_of_each(id)[4]._replace(deadline=fields.pop("deadline", None))
        return store.create(new(id, client=client, **fields), lambda: [frame(1), step(2), question], own=own)

    first = add("new")
    add("stopped", client="bob", status="interrupted")
    add("late", status="paused", deadline=TIME)
    add("early", status="paused", deadline=TIME + 2)
    add("owned", own=True), add("done", status="done"), add("other", scaffold="other")
    last = add("unserved", client=None, deadline=TIME)
    assert [run.id for run in store.due(["solve", "x"], TIME + 1, 9)] == ["new", "stopped", "late"]
    assert [run.id for run in store.latest("ann", 2)] == ["other", "done"]
    assert (store.latest(None, 1), store.latest("ann", 9, first.number + 1)) == ([last], [first])
    assert (store.last_number(first), [*store.rows(FrameRow, first, 1)]) == (2, [])
