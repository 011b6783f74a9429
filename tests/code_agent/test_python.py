"""The edge between Monty's Python and ours: how code is read, what crosses, and what the model is told."""

import gc
import re
import time
import weakref
from contextlib import suppress

import pytest

from scaffold import BudgetExceeded, Document, Limits, Runtime
from scaffold.bundled import code_agent
from scaffold.bundled.code_agent import probe
from scaffold.bundled.code_agent.variables import Variable
from scaffold.testing import Scripted

BOX = """import collections, itertools, re
class Box:
    def __init__(self, x): self.x = x
    def open(self): ...
"""


def script(*blocks):
    return Scripted(*(f"```python\n{block}\n```" for block in blocks))


@pytest.mark.parametrize(
    "value",
    [
        "re.search('4', '42')",
        "re.compile('a')",
        "range(3)",
        "itertools.chain([1])",
        "map(str, [1])",
        "{1: 2}.keys()",
        "slice(1)",
        "re",
        "Box",
        "Box(1).open",
        "Box(re.search('4', '42'))",
        "{'a': [(1, {range(2): 1})]}",
        "collections.deque([range(2)])",
    ],
)
def test_an_object_that_is_not_data_never_crosses_as_its_repr(value):
    def keep(thing):
        return "It got through"

    model = script(
        f"{BOX}done({value})", f"await keep({value})", f"await delegate('a', x={value})", "done(1)"
    )
    assert Runtime(model).run_sync(code_agent(tools=[keep]), "Go").value == "1"
    told = [request.prompt[-1]["content"] for request in model.requests[1:]]
    assert [bool(re.search("not data|not awaited", each)) for each in told] == [True] * 3


def test_data_crosses_even_if_it_reads_like_a_repr_or_built_ins_are_hidden():
    model = script(f"{BOX}dict = 0\ndone(['<map object>', Box((1, None)), collections.deque([id]), type])")
    result = Runtime(model).run_sync(code_agent(output=list), "Go", id=7, type="b")
    assert result.value == ["<map object>", {"x": [1, None]}, [7], "b"]


@pytest.mark.parametrize(
    "wrap", ["```python\n{}\n```\nSo:\n```python\ndone('''no''')\n```", "It's this:\n```\n{}```", "{}"]
)
@pytest.mark.parametrize(
    "code",
    [
        "text = '''\n```sql\nSELECT 1\n```\n'''",
        'text = f"""{1}\n  ```python\nprint(1)\n```\n"""',
        "text = 'a\\\n```'",
        "# it's not ''' a string\ntext = '\"\"\"'",
    ],
)
def test_a_fence_inside_a_string_does_not_end_the_code(wrap, code):
    exec(code, expected := {})
    model = Scripted(wrap.format(f"{code}\ndone(text)  # the end"))
    assert Runtime(model).run_sync(code_agent(), "Go").value == expected["text"]


@pytest.mark.parametrize("feature", probe.FEATURES)
def test_the_model_is_told_of_just_the_features_that_fail(feature):
    setup, _, check = probe.FEATURES[feature].rpartition("\n")
    exec(setup, names := {})
    assert eval(check, names) is True
    model = script(f"{setup}\ndone({check})", "done(False)")
    works = Runtime(model).run_sync(code_agent(output=bool), "Go").value
    assert works != (feature in re.search(r"has no (.*)\. Its only", model.prompts[0])[1].split(", "))


def test_the_model_is_told_which_modules_there_are():
    model = script("done(1)")
    Runtime(model).run_sync(code_agent(), "Go")
    lacks, modules = re.search(r"has no (.*)\. Its only modules: (.*)\.", model.prompts[0]).groups()
    assert "pandas" in lacks and {"re", "json"} < set(modules.split())
    assert Runtime(script(f"import {', '.join(modules.split())}\ndone(1)")).run_sync(code_agent(), "Go").value


@pytest.mark.parametrize("block", ["done(len(text))", "await ask(text)", "print(text)\n1 / 0"])
def test_a_run_that_has_ended_lets_go_of_its_inputs(block):
    variable = Variable(Document("words"))
    alive = weakref.ref(variable)
    gc.disable()
    try:
        with suppress(BudgetExceeded):
            runtime = Runtime(lambda _: f"```python\n{block}\n```", limits=Limits(requests=1))
            runtime.run_sync(code_agent(), "Go", text=variable)
        del variable
        for _ in range(200):  # a worker's thread may not yet have dropped its last job
            if not block.startswith("done"):  # an error and its traceback form a circle
                gc.collect()
            if alive() is None:
                break
            time.sleep(0.01)
        assert alive() is None
    finally:
        gc.enable()
