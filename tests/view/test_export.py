import json
import shutil
from contextlib import suppress
from pathlib import Path

import anyio
import pytest
from click.testing import CliRunner

from scaffold import ProtocolError, Reply, Runtime, ToolCall, current_frame, gather, gen, recorded
from scaffold.bundled import chain_of_thought, recursive_model
from scaffold.cli import command
from scaffold.record.samples import write_samples
from scaffold.testing import Scripted

RECIPE = """
output = "model"
[task]
name = "scaffold_training.tasks.sample_file:SampleFile"
[task.options]
path = "steps.jsonl"
held_out_share = 0.0
[model]
architecture = "llama"
[model.config]
hidden_size = 32
intermediate_size = 64
num_hidden_layers = 2
num_attention_heads = 2
[batch]
row_tokens = 64
rows = 3
[train]
steps = 100
warmup_steps = 10
learning_rate = 0.01
kernel = false
threads = 1
"""


@pytest.fixture
def export(journal):
    def export(**options):
        output = journal.with_name("steps.jsonl")
        count = write_samples(journal, output, **options)
        samples = [json.loads(line) for line in output.read_text().splitlines()]
        assert count == len(samples)
        return samples

    return export


def steps(samples):
    return [(sample["user"], sample["assistant_prefix"], sample["assistant_content"]) for sample in samples]


@pytest.mark.parametrize("closing", [True, False], ids=["stop kept", "stop stripped"])
def test_each_step_is_a_sample_with_its_stop_string(record, export, closing):
    replies = [("hm<call>sub", "</call>"), ("```<call>```<return>4", "</return>"), ("<return>é", "</return>")]
    record(recursive_model(), "task", model=Scripted(*(text + stop * closing for text, stop in replies)))
    assert steps(export()) == [
        ("task", "", "hm<call>sub</call>"),
        ("sub", "", "```<call>```<return>4</return>"),
        ("task", "hm4", "<return>é</return>"),
    ]


def test_a_stripped_stop_is_restored_only_where_a_block_is_open(record, export):
    async def main():
        await gen("a", stop=["</call>", "</return>"])
        await gen("b", prefill="<answer>", stop="</answer>")
        await gen("c", stop="</answer>")
        await gen("d", stop="END")

    record(main, model=Scripted("<return><call>next", "42", "no block", "text"))
    record(chain_of_thought(), "e", model=Scripted("<call>x<return>1", "<return>2"))
    assert [content for _, _, content in steps(export())] == [
        "<return><call>next</return>",
        "42</answer>",
        "no block",
        "text",
        "<call>x<return>1</return>",
        "<return>2</return>",
    ]


def test_chat_prompts_keep_their_messages(record, export):
    lone = [{"role": "user", "content": "hi"}]
    chat = [{"role": "system", "content": "Be brief."}, *lone]

    async def main():
        await gen(lone)
        await gen(chat)

    record(main, model=Scripted("yo", Reply("", "tool_calls", tool_calls=(ToolCall("1", "look", "{}"),))))
    samples = export()
    assert steps(samples) == [("hi", "", "yo"), ("system: Be brief.\nuser: hi", "", "look({})")]
    assert [sample["messages"] for sample in samples] == [lone, chat]


def test_cut_and_failed_replies_are_left_out_and_failed_runs_on_request(record, export):
    async def main(fail):
        await gen("cut", max_tokens=2)
        await gen(f"whole {fail}")
        return fail and await gen("fails")

    record(main, True, model=Scripted("too long", "a", OSError("down")))
    record(main, False, model=Scripted("too long", "b"))
    assert steps(export()) == [("whole True", "", "a"), ("whole False", "", "b")]
    assert steps(export(successful=True)) == [("whole False", "", "b")]


def test_steps_that_the_recursive_model_rejected_are_left_out(record, export):
    checked = recursive_model(check=lambda step: step.body != "bad", retries=2)
    model = Scripted("prose", "<call>bad</call>", "<call>sub</call>", *["<return>bad</return>"] * 3)
    assert "No usable step" in str(record(checked, "task", model=model))
    assert steps(export()) == [("task", "", "<call>sub</call>")]


def test_a_model_trained_on_an_export_solves_the_task_by_recursion(record, journal, tmp_path):
    pytest.importorskip("transformers")
    teacher = {"ab=": "<call>b=</call>", "b=": "<return>2</return>", "ab=2": "<return>12</return>"}
    assert record(recursive_model(), "ab=", model=teacher.get) is None
    (tmp_path / "recipe.toml").write_text(RECIPE)
    for words in (["export", journal, "-o", tmp_path / "steps.jsonl"], ["train", tmp_path / "recipe.toml"]):
        result = CliRunner().invoke(command, list(map(str, words)), catch_exceptions=False)
        assert result.exit_code == 0, result.stderr

    result = Runtime(f"hf:{tmp_path / 'model'}").run_sync(recursive_model(retries=0), "ab=")
    assert (result.value, result.stats.depth, result.stats.requests) == ("12", 2, 3)


def test_replies_that_typed_output_refused_are_left_out(record, export):
    async def main():
        with suppress(ProtocolError):
            await gen("never", output=int)
        return await gather(*(gen(name, output=int) for name in "ab"))

    replies = {"n": ["no"] * 3, "a": ["1"], "b": ["junk", "2"]}

    async def model(prompt):
        await anyio.sleep(0.01 * (prompt[0] == "a"))
        return replies[prompt[0]].pop(0)

    record(main, model=model)
    assert sorted(sample["assistant_content"] for sample in export()) == ["1", "2"]


def test_any_scaffold_s_rejected_replies_are_left_out(record, export):
    async def recursive_model():
        await gen("same")
        await gen("same")
        await gen("again", attempt=1)
        await gen("dropped")
        current_frame().note_rejected()

    record(recursive_model, model=Scripted("kept", "retried", "better", "noted"))
    assert [sample["assistant_content"] for sample in export()] == ["kept", "better"]


@pytest.mark.parametrize("name", ["old-runs.db", "format-2.db"])
def test_older_journals_leave_out_what_they_show_to_be_rejected(journal, export, name):
    shutil.copy(Path(__file__).parent.parent / "record" / name, journal)
    contents = [sample["assistant_content"] for sample in export() if sample["run_id"] in ("paper", "shop")]
    assert ("no block" in contents, "<return>4</return>" in contents) == (False, True)
    assert ("junk" in contents) == (name == "old-runs.db")  # format 1 did not count repairs


def test_the_export_holds_the_way_that_the_run_last_went(journal, export):
    async def main():
        await recorded("kept", lambda: gen("inner"))
        return [await gen(prompt) for prompt in prompts]

    for prompts in ["good", "more"], ["bad", "more"], ["good", "more"], ["good"]:
        Runtime(str.upper, journal=journal, run_id="one").run_sync(main)
        assert sorted(sample["user"] for sample in export()) == sorted(["inner", *prompts])


def test_the_command_takes_each_run_that_is_named(journal):
    async def main(text):
        return await gen(text)

    def exported(*ids):
        return CliRunner().invoke(
            command, ["export", str(journal), "-o", "-", *(f"--run={id}" for id in ids)]
        )

    for id in "ABC":
        Runtime(str.upper, journal=journal, run_id=id).run_sync(main, id)
    assert [json.loads(line)["run_id"] for line in exported("A", "C").stdout.splitlines()] == ["A", "C"]
    assert (exported("A", "D").exit_code, exported("A", "D").stdout) == (2, "")
