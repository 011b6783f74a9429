import cmath
import copy
import datetime
import enum
import json
import math
import os
import pickle
import subprocess
import sys
import threading
import tomllib
from collections import OrderedDict, defaultdict, deque
from dataclasses import dataclass, field
from decimal import Decimal
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import BaseModel, PrivateAttr

from scaffold import Text
from scaffold.runtime.identity import Exact, InProcess, Settled, generator_identity


@dataclass
class Buy:
    what: object


@dataclass
class Sell:
    what: object


class Pair(NamedTuple):
    left: object
    right: object


class Word(str):
    __slots__ = ()


class Colour(enum.StrEnum):
    A = "a"


class Box:
    def __init__(self, what):
        self.what = what

    def __eq__(self, other):
        return type(other) is Box and same(self.what, other.what)

    def get(self):
        return self.what


def closing_over(what):
    return lambda: what


# Few and alike, so that near misses are common.
LEAVES = st.sampled_from(
    [
        *(None, True, False, 0, 1, 10**30, 0.0, -0.0, 1.0, 1j, Decimal(1), Decimal("1.0"), b"a", b""),
        *("", "a", "1", "None", "a,a", "1'a", "\ud800", "a" * 600, "a" * 601, Word("a"), Colour.A, Path("a")),
        *(datetime.date(2020, 1, 1), "2020-01-01", range(2), int, str),
    ]
)
VALUES = st.recursive(
    LEAVES,
    lambda inner: st.one_of(
        *(st.lists(inner, max_size=2).map(kind) for kind in (list, tuple, deque)),
        *(st.dictionaries(LEAVES, inner, max_size=2).map(kind) for kind in (dict, OrderedDict)),
        st.sets(LEAVES, max_size=3),
        st.frozensets(LEAVES, max_size=3),
        *(st.builds(kind, inner) for kind in (Buy, Sell, Box)),
        st.builds(Pair, inner, inner),
    ),
    max_leaves=4,
)


def same(a, b):
    """Equality that also tells classes apart, at any depth."""
    if type(a) is not type(b):
        return False
    if isinstance(a, Buy | Sell | Box):
        return same(a.what, b.what)
    if type(a) is OrderedDict:
        return same(list(a.items()), list(b.items()))
    if isinstance(a, dict | set | frozenset):
        ours, theirs = (a.items(), b.items()) if isinstance(a, dict) else (a, b)
        return len(a) == len(b) and all(any(same(x, y) for y in theirs) for x in ours)
    if isinstance(a, list | tuple | deque):
        return len(a) == len(b) and all(map(same, a, b))
    return repr(a) == repr(b)


def reordered(value):
    if type(value) is dict:
        return {key: reordered(item) for key, item in reversed(value.items())}
    if type(value) in (list, tuple):
        return type(value)(map(reordered, value))
    return copy.deepcopy(value)


@settings(max_examples=150)
@given(st.lists(VALUES, min_size=8, max_size=8))
def test_values_share_a_key_exactly_if_they_are_equal(values):
    values += map(reordered, values[:3])
    views = [InProcess().key, *(lambda x, hold=hold: Exact()(hold(x)) for hold in HOLDERS)]
    for view in views:
        keyed = [(value, view(value)) for value in values]
        assert all((key == other_key) == same(a, b) for a, key in keyed for b, other_key in keyed)


HOLDERS = [lambda x: x, closing_over, lambda x: partial(print, x), lambda x: Box(x).get]


def keys(value):
    return ascii([view(hold(value)) for hold in HOLDERS for view in (Exact(), Settled(with_code=True))])


def test_a_key_is_the_same_in_every_process(repository):
    values = [{"a", "b", "c", "d", 1}, {frozenset("xyz"): {"p", "q"}}]
    given(VALUES)(lambda value: values.append(value))()
    code = (
        f"import pickle, sys; from {__name__} import keys; print(*map(keys, pickle.load(sys.stdin.buffer)))"
    )
    environment = {**os.environ, "PYTHONHASHSEED": "1"}
    printed = subprocess.check_output(
        [sys.executable, "-c", code], input=pickle.dumps(values), env=environment, cwd=repository
    )
    assert printed.decode().strip() == " ".join(map(keys, values))


class Private(BaseModel):
    _secret: int = PrivateAttr(0)


@dataclass
class Loose:
    ignored: int = field(default=0, compare=False)


def with_attribute(value, name, item):
    setattr(value, name, item)
    return value


def test_what_is_hidden_in_a_structure_counts():
    pairs = [
        (Private(), with_attribute(Private(), "_secret", 1)),
        (Loose(), Loose(1)),
        (Loose(), with_attribute(Loose(), "added", 1)),
        (defaultdict(int), defaultdict(list)),
        (list[int], list[str]),
        ({"a": 1}.get, {"a": 2}.get),
        (lambda: "small", lambda: "large"),
        (len, abs),
        (math.sqrt, cmath.sqrt),
        (json.loads, tomllib.loads),
    ]
    assert [pair for pair in pairs if Exact()(pair[0]) == Exact()(pair[1])] == []
    assert Exact()([Text("a")]) == Exact()(["a"])


def test_arrays_go_by_their_contents():
    numpy = pytest.importorskip("numpy")
    key, square = InProcess().key, numpy.arange(4).reshape(2, 2)
    assert key(square) == key(numpy.asfortranarray(square))
    assert len({key(each) for each in (square, square.T, square.ravel(), square.astype(float))}) == 4


@pytest.mark.parametrize("module", ["numpy", "torch", "pydantic.main"])
def test_a_library_that_another_thread_is_still_importing_changes_no_key(module, monkeypatch):
    class Board:
        pass

    key, board = InProcess().key, Board()
    before = key(board)
    monkeypatch.setitem(sys.modules, module, ModuleType(module))
    assert key(board) == before


def test_in_one_process_a_plain_object_equals_only_itself_as_it_was():
    class Board:
        cells = ()

    key, board = InProcess().key, Board()
    before = key(board)
    assert key(board) == before != key(Board())
    board.cells = [1]
    assert key(board) != before


def test_a_value_with_its_own_equality_is_read_whole_however_large():
    key, table = InProcess().key, Box([*range(2000)])
    before = key(table)
    table.what[-1] = 0
    assert key(table) != before


def test_what_cannot_be_read_is_unknown_but_a_lock_or_a_circle_is_not(tmp_path):
    circle = Box([])
    circle.what.append(circle)
    with open(tmp_path / "file", "w") as file:
        for value, known in (
            (file, 0),
            (object(), 0),
            ([*range(30_000)], 0),
            (threading.Lock(), 1),
            (circle, 1),
        ):
            view = Exact()
            view(closing_over(value))
            assert (not view.unknown) == known, value


class Client:
    def __init__(self, model, **options):
        self.model, self.options, self.calls, self.log = model, options, 0, []

    def __call__(self, prompt):
        self.calls += 1
        self.log.append(prompt)
        return self.model


def counting(model):
    calls, last = 0, {}

    def generator(prompt):
        nonlocal calls
        calls, last["prompt"] = calls + 1, prompt
        return model

    return generator


@pytest.mark.parametrize(
    "make", [Client, counting, lambda model: Client(model).__call__, lambda model: partial(max, model)]
)
@pytest.mark.parametrize("identity", [generator_identity, lambda tool: Settled(with_code=True)(tool)])
def test_a_generator_or_a_tool_is_known_by_its_settings_and_not_by_its_use(make, identity):
    used = make("small")
    used("prompt")
    assert identity(used) == identity(make("small")) != identity(make("large"))


class Switching(Client):
    def switch(self, model):
        self.model = model


def defined(source, name):
    def make(model):
        exec(source.format(model), scope := {"__name__": "script"})
        return scope[name]

    return make


def beside(table):
    return lambda model: lambda prompt: table and model


@pytest.mark.parametrize(
    "make",
    [
        Switching,
        defined("MODEL = {!r}\ndef ask(prompt): return MODEL", "ask"),
        defined("class Ask:\n model = {!r}\n def __call__(self, prompt): ...\nask = Ask()", "ask"),
        beside(dict.fromkeys(map(str, range(3000)), "reply")),
        beside(tuple(range(3000))),
    ],
)
def test_a_change_of_model_is_seen_wherever_it_is_named(make):
    assert (
        generator_identity(make("small"))
        == generator_identity(make("small"))
        != generator_identity(make("large"))
    )


def test_a_generator_s_options_count_unless_it_declares_what_it_is():
    assert generator_identity(Client("a", temperature=0.1)) != generator_identity(
        Client("a", temperature=0.9)
    )
    named = [with_attribute(Client(model, note=note), "name", "mine") for model, note in ("ax", "ay", "bx")]
    assert [generator_identity(each) for each in named] == ["mine a", "mine a", "mine b"]
    assert generator_identity(with_attribute(Client("a"), "fingerprint", "v1")) == "v1"
