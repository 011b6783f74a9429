"""A program written against commit 9bdb9b8 keeps working."""

import json
import pkgutil
from pathlib import Path

import pytest
from surface import describe, flags

from scaffold import Limits, Runtime, gen
from scaffold.record.journal import recording
from scaffold.testing import Scripted

RELEASED = json.loads(Path(__file__).with_name("released.json").read_text())
FLAGS = RELEASED.pop("flags")
# That commit declared these to be the runtime's own, in a comment beside them.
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


@pytest.mark.parametrize("name", RELEASED)
def test_a_name_is_in_its_place_and_takes_the_same_arguments(name):
    now = describe(pkgutil.resolve_name(name))
    released = {
        member: old for member, old in RELEASED[name].items() if member not in PRIVATE.get(name, "").split()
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


def test_each_flag_is_still_there_and_takes_what_it_took():
    now = flags()
    assert {command: set(old) - set(now[command]) for command, old in FLAGS.items()} == {
        each: set() for each in FLAGS
    }


async def test_the_journal_still_serves_as_a_hook(tmp_path):
    async def ask():
        return await gen("p")

    async def visit(model):
        with recording(tmp_path / "runs.db", "mine", ask, (), {}, Limits()) as journal:
            result = await Runtime(model, hooks=[journal], run_id=journal.run_id).run(ask)
        return result.value, result.stats.replayed

    assert [await visit(Scripted("first")), await visit(Scripted())] == [("first", 0), ("first", 1)]
