from __future__ import annotations

import contextvars
import datetime
import functools
import json
import subprocess
import sys
import threading
from types import SimpleNamespace
from typing import TYPE_CHECKING, Annotated, Literal

import anyio
import numpy
import pytest
from pydantic import BaseModel, Field

from scaffold import (
    BudgetExceeded,
    Document,
    Limits,
    Runtime,
    Tool,
    ToolResult,
    approval,
    current_frame,
    events,
    gen,
)
from scaffold.testing import Scripted
from scaffold.tools import as_tools

if TYPE_CHECKING:
    from sqlite3 import Connection


class Place(BaseModel):
    city: str
    code: str = Field("hidden", exclude=True)


def add(a: int, b: int = 1) -> int:
    return a + b


GOOGLE = """Book a trip.

Args:
    place (Place): Where to
        go: far.
    nights: How long.

Returns:
    A code.
"""
NUMPY = """Book a trip.

Parameters
----------
place : Place
    Where to
    go: far.
nights
    How long.

Returns
-------
A code.
"""
SPHINX = """Book a trip.

:param Place place: Where to
    go: far.
:param nights: How long.
:type nights: int
:returns: A code.
"""


@pytest.mark.parametrize("docstring", [GOOGLE, NUMPY, SPHINX], ids=["google", "numpy", "sphinx"])
def test_the_schema_comes_from_the_signature_and_the_docstring(docstring):
    def book(place: Place, nights: Annotated[int, Field(ge=1)] = 2, *, seat: Literal["a", "b"] = "a"): ...

    book.__doc__ = docstring
    schema = Tool(book).schema
    properties = schema.parameters["properties"]
    assert schema.name == "book"
    assert schema.description.startswith("Book a trip.") and schema.description.endswith("A code.")
    assert "nights" not in schema.description
    assert properties["place"]["description"] == "Where to go: far."
    assert properties["nights"] == {"type": "integer", "minimum": 1, "default": 2, "description": "How long."}
    assert properties["seat"]["enum"] == ["a", "b"]
    assert schema.parameters["required"] == ["place"]


@pytest.mark.parametrize(
    "docstring",
    [
        "Args:\n    a: First.\n    b: Second.",
        "Add.\nArgs:\n    a (tuple(int, int), optional): First.\n    b: Second.",
        "Add.\n\nParams:\n\n  a: First.\n  b: Second.",
        "Add.\n\nArguments:\n- a: First.\n- `b` (int): Second.",
        "Add.\n\nArgs:\n    a:\n        First.\n\nKeyword Arguments:\n    b: Second.",
        "Add.\n\nParameters\n----------\na : int\n    First.\n\nOther Parameters\n----------------\nb\n    Second.",
        "Add.\n\n:arg a: First.\n:keyword b: Second.",
        "Add.\n\n@param a: First.\n@type a: int\n@param b: Second.",
    ],
    ids=range(8),
)
def test_common_styles_keep_their_descriptions(docstring, caplog):
    def add(a: int, b: int): ...

    add.__doc__ = docstring
    schema = Tool(add).schema
    assert [each.get("description") for each in schema.parameters["properties"].values()] == [
        "First.",
        "Second.",
    ]
    assert schema.description in ("", "Add.") and not caplog.records


@pytest.mark.parametrize("listed", ["", "Args:\n    a: First.\n\n"])
def test_the_rest_of_a_docstring_reaches_the_model(listed):
    def add(a: int): ...

    add.__doc__ = (
        f"Add.\n\nRules:\n- never: twice\n\n{listed}Note:\n    Slow.\n\nRaises:\n    KeyError: If unknown.\n\n"
        "Examples:\n    >>> add(1)\n    2\n\nLast words."
    )
    kept = "- never: twice", "Slow.", "KeyError: If unknown.", ">>> add(1)", "Last words."
    assert [text for text in kept if text not in Tool(add).schema.description] == []


async def test_an_omitted_argument_is_the_functions_own_default(call):
    notes, state = [], {"lock": threading.Lock()}

    def remember(text: str, into: list = notes, /, shared: dict = state, most: float = float("inf")):
        into.append(text)
        return [shared is state, most > 1e308]

    assert (await call([remember], "remember", {"text": "a"})).content == "[true,true]" and notes == ["a"]
    json.dumps(Tool(remember).schema.parameters, allow_nan=False)


def test_a_schema_keeps_to_what_every_provider_reads():
    def move(point: tuple[int, int], tag: tuple[str, int], unit: Literal["cm"]): ...

    point, tag, unit = map(Tool(move).schema.parameters["properties"].get, ("point", "tag", "unit"))
    assert point == {"type": "array", "items": {"type": "integer"}, "minItems": 2, "maxItems": 2}
    assert tag["items"] == {"anyOf": tag["prefixItems"]} and unit["enum"] == ["cm"]


def test_gen_takes_a_plain_function():
    async def asking():
        await gen("Sum", tools=[add])

    Runtime(script := Scripted("3")).run_sync(asking)
    assert script.requests[0].tools == (Tool(add).schema,)


async def test_arguments_arrive_as_their_types_under_any_name(call):
    def odd(day: datetime.date, /, _place: Place, model_config: int = Field(7), schema=None):
        return [day.weekday(), _place, model_config, schema]

    result = await call([odd], "odd", {"day": "2024-01-02", "_place": {"city": "Åre"}})
    assert result == ToolResult('[1,{"city":"Åre"},7,null]')


class Terms(BaseModel):
    dry_run: bool = False


class Labels(BaseModel, extra="allow"):
    name: str = ""


def purge(terms: Terms | None = None, labels: Labels | None = None):
    return [terms, labels]


@pytest.mark.parametrize(
    "terms", ['{"dryrun": true}', '{"Terms": {"dry_run": true}}', '{"dry_run": true, "dry_run": false}']
)
def test_a_tool_does_not_run_on_defaults_in_place_of_what_the_model_wrote(terms):
    with pytest.raises(ValueError, match="dry_run"):
        Tool(purge).bind(f'{{"terms": {terms}}}')


def test_arguments_may_be_empty_or_have_keys_that_their_type_keeps():
    assert Tool(purge).bind("{}")() == [None, None]
    assert Tool(purge).bind('{"terms": {}, "labels": {"a": 1}}')() == [Terms(), Labels(a=1)]


async def test_rows_that_share_a_label_all_reach_the_model(call):
    class Series:
        """As in pandas, which the project does not depend on."""

        def __init__(self, labels, values):
            self.labels, self.values = labels, values
            self.index = SimpleNamespace(is_unique=len(set(labels)) == len(labels))

        def reset_index(self):
            return Series(range(len(self.values)), self.values)

        def to_dict(self):
            return dict(zip(self.labels, self.values, strict=True))

    def sales():
        return Series("aa", [5, 7])

    assert (await call([sales], "sales", {})).content == '{"0":5,"1":7}'


async def test_what_a_partial_binds_is_hidden_and_fixed(call):
    def query(db: Connection, text: str, key: str) -> Connection:
        return f"{db} {text} {key}"

    tool = Tool(functools.partial(query, "db", key="private"))
    assert list(tool.schema.parameters["properties"]) == ["text"]
    assert (await call([tool], "query", {"text": "x"})).content == "db x private"
    assert (await call([tool], "query", {"text": "x", "key": "mine"})).is_error


async def test_methods_callable_objects_and_wrapped_functions_are_tools(call):
    class Atlas:
        async def __call__(self, place: Place):
            """Look up."""
            return place.city

        def twice(self, place: Place):
            return place.city * 2

    wrapped = functools.wraps(Atlas().__call__)(lambda **arguments: Atlas()(**arguments))
    tools = as_tools([Atlas(), Atlas().twice, Tool(wrapped, name="wrapped")])
    assert tools[0].schema.description == "Look up."
    results = [await call(tools, tool.name, {"place": {"city": "a"}}) for tool in tools]
    assert [result.content for result in results] == ["a", "aa", "a"]


def test_misuse_fails_when_the_tool_is_made():
    def opaque(lock: threading.Event): ...
    def unknown(db: Connection): ...
    def spread(*numbers: int): ...

    for function in opaque, unknown, spread:
        with pytest.raises(TypeError, match=f"{function.__name__} cannot be a tool"):
            Tool(function)
    with pytest.raises(ValueError, match="name"):
        Tool(lambda: 1)
    with pytest.raises(ValueError, match="timeout"):
        Tool(add, timeout=0)
    with pytest.raises(ValueError, match="Two tools are named add"):
        as_tools([add, Tool(add)])


@pytest.mark.parametrize(
    ("name", "arguments", "said"),
    [
        ("sub", {}, "no tool 'sub'. The tools are: add"),
        ("add", '{"a": 1', "not valid JSON"),
        ("add", "[" * 100_000, "not valid JSON"),
        ("add", "[1]", "not a JSON object"),
        ("add", "", "a: Field required"),
        ("add", {"a": "many"}, "a: Input should be a valid integer"),
        ("add", {"a": 1, "c": 2}, "c: Extra inputs"),
        ("add", {"a": True}, "not a number"),
    ],
    ids=range(8),
)
async def test_a_bad_call_is_an_error_that_says_why_and_reaches_no_hook(call, name, arguments, said):
    asked = []
    result = await call([add], name, arguments, hooks=[approval(asked.append)])
    assert result.is_error and said in result.content and len(result.content) < 300
    assert not asked


@pytest.mark.parametrize("error", [OSError, SystemExit, TimeoutError])
async def test_a_failure_is_an_error_without_secrets(call, monkeypatch, error):
    monkeypatch.setenv("SHOP_API_KEY", "0123456789abcdef")

    async def shop():
        raise error("refused 0123456789abcdef")

    assert await call([shop], "shop", {}) == ToolResult(f"{error.__name__}: refused ***", is_error=True)


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (None, "null"),
        (b"caf\xc3\xa9", "café"),
        ("a\udcff", "a\\udcff"),
        ({"a\udcff": ["fine", "b\udcff"]}, '{"a\\udcff":["fine","b\\udcff"]}'),
        (Document("whole")[1:], "hole"),
        ([Document("whole")], '["whole"]'),
        ({numpy.int64(1): numpy.bool_(False), "x": numpy.float32(0.5)}, '{"1":false,"x":0.5}'),
        (numpy.arange(2000), json.dumps(list(range(2000)), separators=(",", ":"))),
        (numpy.array(["2024-01-02"], "datetime64[ns]"), '["2024-01-02T00:00:00.000000000"]'),
    ],
    ids=range(9),
)
async def test_any_result_becomes_text(call, value, text):
    assert await call([Tool(lambda: value, name="get")], "get", {}) == ToolResult(text)


async def test_slow_tools_time_out(call):
    release = threading.Event()

    async def waits():
        await anyio.sleep_forever()

    def blocks():
        release.wait()

    for function in waits, blocks:
        result = await call([Tool(function, timeout=0.01)], function.__name__, {})
        assert result.is_error and "did not finish in 0.01 seconds" in result.content
    release.set()


async def test_limits_are_not_turned_into_tool_errors(call):
    async def waits():
        await anyio.sleep_forever()

    async def asks():
        return await gen("x")

    with pytest.raises(BudgetExceeded, match="seconds"):
        await call([waits], "waits", {}, limits=Limits(seconds=0.01))
    with pytest.raises(BudgetExceeded, match="requests"):
        await call([asks], "asks", {}, model=Scripted("y"), limits=Limits(requests=0))


async def test_a_sync_tool_runs_in_a_thread_with_the_callers_context(call):
    user = contextvars.ContextVar("user")
    user.set("ada")

    def where():
        return [user.get(), current_frame().name, threading.current_thread() is threading.main_thread()]

    assert json.loads((await call([where], "where", {})).content) == ["ada", "calling", False]


@pytest.mark.parametrize("asynchronous", [False, True])
@pytest.mark.parametrize(
    ("verdict", "content"),
    [
        (True, "done"),
        (False, "The call was refused"),
        (None, "The call was refused"),
        ("no", "The call was refused: no"),
    ],
)
async def test_only_an_approved_call_runs(call, asynchronous, verdict, content):
    ran, heard = [], []

    def erase(path: str):
        ran.append(path)
        return "done"

    def decide(asked):
        assert (asked.name, json.loads(asked.arguments), ran) == ("erase", {"path": "a"}, [])
        return verdict

    async def decide_later(asked):
        return decide(asked)

    hook = approval(decide_later if asynchronous else decide)
    result = await call([erase], "erase", {"path": "a"}, hooks=[hook], on_event=heard.append)
    assert result == ToolResult(content, is_error=verdict is not True)
    assert ran == ["a"] * (verdict is True)
    assert [event.result for event in heard if isinstance(event, events.ToolCalled)] == [result]


async def test_a_broken_approver_ends_the_run(call):
    with pytest.raises(ZeroDivisionError):
        await call([add], "add", {"a": 1}, hooks=[approval(lambda _: 1 / 0)])


def test_importing_the_agent_loads_no_heavy_package():
    code = "import sys, scaffold.bundled; print({'pydantic', 'pydantic_core', 'mcp'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
