"""The README's first example and the bundled scaffolds, on a real chat model."""

import re
from pathlib import Path

import pytest

from scaffold import Document, Limits, Reply, Runtime
from scaffold.bundled import document_qa, recursive_model

README = (Path(__file__).parents[2] / "README.md").read_text()
SOURCE, SHOWN = re.search(
    r"```python\n(.*?)^```\n\n```text\n(.*?)^```", README, re.DOTALL | re.MULTILINE
).groups()


def run_example(source):
    names = {"__name__": "example"}
    exec(compile(source, "README.md", "exec"), names)
    return names


def test_the_readme_s_first_example_as_printed(smollm, tmp_path, monkeypatch, capsys):
    assert README.partition("```python\n")[2].startswith(SOURCE)
    monkeypatch.chdir(tmp_path)
    example = run_example(SOURCE)
    assert capsys.readouterr().out == SHOWN
    assert example["result"].value == sum(map(int, re.findall(r"(?<=\$)\d+|\d+(?= dollars)", SOURCE)))
    assert example["result"].stats.depth > 2
    others = ["A return ticket to Leeds was $63.", "Room 12 cost $110 a night.", "New laptop, $1299."]
    assert example["runtime"].run_sync(example["total"], others).value == 1472


def test_one_changed_string_runs_it_hosted(smollm, llama_server, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("OPENAI_BASE_URL", llama_server)
    monkeypatch.setenv("OPENAI_API_KEY", "none")
    example = run_example(SOURCE.replace(f"hf:{smollm}", "openai/smollm2"))
    assert capsys.readouterr().out == SHOWN
    assert list(example["result"].stats.by_model) == ["openai/smollm2"]


@pytest.mark.parametrize(("limits", "forced"), [({}, 0), ({"requests": 1}, 1)])
def test_the_recursive_model_answers(chat_model, limits, forced):
    runtime = Runtime(chat_model, limits=Limits(frame_tokens=400, depth=3, **limits))
    result = runtime.run_sync(recursive_model(instructions=True), "What is the capital of France?")
    assert "Paris" in result.value
    assert result.stats.forced == forced


def test_the_recursive_model_returns_through_a_parent(chat_model):
    """This model does not choose to call, so the root's first step is given. Every other reply is its own."""

    class Prompted:
        count_tokens = staticmethod(lambda text: len(text) // 3)
        started = False

        async def generate(self, request):
            if self.started:
                return await chat_model.generate(request)
            self.started = True
            return Reply("<call>What is the capital of Italy?</call>")

    runtime = Runtime(Prompted(), limits=Limits(frame_tokens=600, depth=3))
    result = runtime.run_sync(recursive_model(instructions=True), "Which city is the capital of Italy?")
    assert "Rome" in result.value
    assert (result.stats.depth, result.stats.frames) == (2, 2)


def test_a_fact_is_found_in_a_text_far_over_the_bound(chat_model):
    crates = "".join(f"Crate {n} went to shed {n % 7}.\n" for n in range(300))
    text = Document(f"{crates}Mara Lund plays the harp.\n{crates}")
    runtime = Runtime(chat_model, limits=Limits(frame_tokens=300))
    assert "harp" in runtime.run_sync(document_qa(), "What instrument does Mara Lund play?", text).value
