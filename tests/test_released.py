"""A program written against a released commit keeps working."""

import json
import pkgutil
from pathlib import Path

import pytest
from surface import describe, flags

from scaffold import Limits, Runtime, gen
from scaffold.record.journal import call_id, recording
from scaffold.testing import Scripted

RELEASED = {file.stem: json.loads(file.read_text()) for file in Path(__file__).parent.glob("released/*.json")}
FLAGS = {commit: names.pop("flags") for commit, names in sorted(RELEASED.items())}
# 9bdb9b8 declared these to be the runtime's own, in a comment beside them.
PRIVATE = {
    "scaffold:Frame": "arguments_size body caller closers entry models receiver resize run scaffold task trail"
}


def breaks(old, new):
    """The released parameters that can no longer be given as they were, and the new ones that must be given."""
    old, new = old.split(), new.split()
    by_name = {each.partition("=")[0].lstrip("+"): each for each in new}
    for place, each in enumerate(old):
        name, optional, default = each.lstrip("+").partition("=")
        now = by_name.pop(name, None)
        moved = each[0] not in "+*" and (new[place : place + 1] != [now] or now[0] == "+")
        if (
            now is None
            or moved
            or (optional and ("=" not in now or default not in ("...", now.partition("=")[2])))
        ):
            yield each
    yield from (each for each in by_name.values() if "=" not in each and each[0] != "*")


@pytest.mark.parametrize(
    ("commit", "name"), [(commit, name) for commit in FLAGS for name in RELEASED[commit]]
)
def test_a_name_is_in_its_place_and_takes_the_same_arguments(commit, name):
    now = describe(pkgutil.resolve_name(name))
    released = {
        member: old
        for member, old in RELEASED[commit][name].items()
        if member not in PRIVATE.get(name, "").split()
    }
    assert released.keys() <= now.keys()
    assert [
        (member, each)
        for member, old in released.items()
        if old is not None
        for each in breaks(old, now[member])
    ] == []


@pytest.mark.parametrize(
    ("old", "new", "broken"),
    [
        ("a b=1 +c=2", "a b=1 c=2 +d=3", []),
        ("a b=1", "a c=2 b=1", ["b=1"]),
        ("a b=1", "a +b=1", ["b=1"]),
        ("a b=1", "a b=2", ["b=1"]),
        ("a", "a +b", ["+b"]),
    ],
)
def test_a_break_would_be_seen(old, new, broken):
    assert list(breaks(old, new)) == broken


@pytest.mark.parametrize("commit", FLAGS)
def test_each_flag_is_still_there_and_takes_what_it_took(commit):
    now = flags()
    assert [
        (name, flag) for name, old in FLAGS[commit].items() for flag in old if flag not in now[name]
    ] == []


def test_a_task_is_one_module_under_both_its_paths():
    import scaffold_generators.go.search
    from scaffold_generators.sat import readers

    from scaffold_generators.tasks import go, sat

    assert (readers, scaffold_generators.go.search) == (sat.readers, go.search)
    with pytest.raises(ModuleNotFoundError):
        import scaffold_generators.sat.nothing


def test_the_tasks_runs_keep_the_ids_that_they_have_in_released_journals():
    """An id is made from the classes that a scaffold holds, their modules' names included."""
    from scaffold_generators.tasks.go import boards
    from scaffold_generators.tasks.go import search as go
    from scaffold_generators.tasks.sat import search as sat
    from scaffold_generators.tasks.sat.stories.files import from_text
    from scaffold_generators.tasks.sat.stories.search import StorySearch

    searches = {
        "addc075e89f2eae5": go.Search(boards.read_board("XO../..../..../....")),
        "86fbb6a06944e06c": sat.Search([(1, 2), (-1,)]),
        "d53dc1b1f0c2ccaa": StorySearch(from_text("1. Ann comes or Bo comes.\n2. Ann does not come.\n")),
    }
    assert [call_id(each.scaffold, each.task) for each in searches.values()] == list(searches)


async def test_the_journal_still_serves_as_a_hook(tmp_path):
    async def ask():
        return await gen("p")

    async def visit(model):
        with recording(tmp_path / "runs.db", "mine", ask, (), {}, Limits()) as journal:
            result = await Runtime(model, hooks=[journal], run_id=journal.run_id).run(ask)
        return result.value, result.stats.replayed

    assert [await visit(Scripted("first")), await visit(Scripted())] == [("first", 0), ("first", 1)]
