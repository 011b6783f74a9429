"""`reasoning=`: in a request, in a spec and in a runtime."""

import pickle

import pytest
from click.testing import CliRunner

from scaffold import GeneratorError, Reply, Request, Runtime, gen
from scaffold.cli import command
from scaffold.extend import from_spec


class Echo:
    def __init__(self, spec="echo"):
        self.name = spec

    def count_prompt(self, prompt, prefill, tools, reasoning=None):
        return len(reasoning or "default")

    async def generate(self, request):
        return Reply(f"{self.name} {request.reasoning}")


async def ask(level=None):
    return await gen("p", reasoning=level)


@pytest.fixture(autouse=True)
def _back_ends(monkeypatch):
    for back_end in ("local", "hosted"):
        monkeypatch.setattr(f"scaffold_generators.specs.{back_end}", Echo)


@pytest.mark.parametrize(
    ("asked", "spec", "runtime", "sent"),
    [
        (None, "hf:a,b=1", None, None),
        (None, "hf:a,b=1", "high", "high"),
        (None, "hf:a,reasoning=off,b=1", "high", "off"),
        (None, "a,b=1, reasoning=off", None, "off"),
        ("low", "hf:a,b=1,reasoning=off", "high", "low"),
    ],
)
async def test_the_nearest_level_is_sent_and_counted(asked, spec, runtime, sent):
    text = (await Runtime(spec).options(reasoning=runtime).run(ask, asked)).value
    assert (text, text.usage.input_tokens) == (f"a,b=1 {sent}", len(sent or "default"))


async def test_a_generator_that_counts_without_a_level_still_counts():
    model = Echo()
    model.count_prompt = lambda prompt, prefill, tools: 5
    assert (await Runtime(model).run(ask, "off")).value.usage.input_tokens == 5


async def test_a_specs_generator_keeps_its_level_outside_a_runtime():
    model = from_spec("hf:a,reasoning=low")
    assert (model.name, (await model.generate(Request("p"))).text) == ("a", "a low")
    assert pickle.loads(pickle.dumps(type(model)("text", "low"))).reasoning == "low"


async def test_a_journal_asks_again_for_another_level(tmp_path):
    runtime = Runtime(Echo(), journal=tmp_path / "runs.db", run_id="one")
    results = [await runtime.options(reasoning=level).run(ask) for level in (None, "off", "off", None)]
    assert [(each.value, each.stats.replayed) for each in results] == [
        ("echo None", 0),
        ("echo off", 0),
        ("echo off", 1),
        ("echo None", 1),
    ]


async def test_an_unknown_level_is_refused():
    with pytest.raises(ValueError, match="one of off, low, medium, high; got False"):
        await Runtime(Echo()).run(ask, False)
    with pytest.raises(ValueError, match="got 'none'"):
        Runtime(reasoning="none")
    with pytest.raises(GeneratorError, match=r"spec, reasoning is one of .* got 'of'"):
        await Runtime("hf:a,reasoning=of").run(ask)


def test_the_flag_sets_the_runs_level(tmp_path):
    (tmp_path / "mine.py").write_text(
        "from scaffold import gen, recursive\n@recursive\nasync def ask(): return await gen('p')"
    )
    arguments = ["run", f"{tmp_path}/mine.py:ask", "--model", "hf:a", "--reasoning", "low"]
    assert CliRunner().invoke(command, arguments).output == "a low\n"
