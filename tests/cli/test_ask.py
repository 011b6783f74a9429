import itertools
import json

import pytest
from click.testing import CliRunner

from scaffold import GeneratorError, Reply, ToolCall
from scaffold.bundled.replies import BRIEFLY
from scaffold.cli import command
from scaffold.testing import Scripted


@pytest.fixture
def ask(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)

    def ask(model, *words, spec="hf:small"):
        monkeypatch.setattr("scaffold.runtime.models.from_spec", lambda _: model)
        return CliRunner().invoke(command, ["ask", "--model", spec, "--json", *words])

    return ask


@pytest.mark.parametrize(("flags", "depth"), [([], 8), (["--depth", "3"], 3)])
def test_a_model_that_rewords_its_task_for_ever_ends_with_an_answer(ask, flags, depth):
    numbers = itertools.count()
    result = ask(
        lambda text: "42" if BRIEFLY in text else f"<call>Try {next(numbers)}</call>", "Why?", *flags
    )
    printed = json.loads(result.stdout)
    assert (printed["value"], printed["stats"]["depth"], printed["stats"]["requests"]) == ("42", depth, 500)


@pytest.mark.parametrize(
    ("spec", "flags", "tools"),
    [
        ("hf:m", [], False),
        ("hf:m", ["--agent"], True),
        ("openai/m", [], True),
        ("openai/m", ["--no-agent"], False),
    ],
)
def test_the_model_and_the_flag_choose_how_a_file_is_read(ask, tmp_path, spec, flags, tools):
    (tmp_path / "note.txt").write_text("The code is 17.")
    model = Scripted("17")
    assert json.loads(ask(model, "Code?", "--file", "note.txt", *flags, spec=spec).stdout)["value"] == "17"
    assert bool(model.requests[0].tools) == tools


def test_files_of_one_name_are_told_apart_and_a_folder_is_read(ask, tmp_path):
    for folder in "ab":
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "note.txt").write_text(f"From {folder}.")
    model = Scripted("Both", "One")
    ask(model, "Who?", "--agent", "--file", "a/note.txt", "--file", "b/note.txt")
    ask(model, "Who?", "--file", "b")
    assert "a/note.txt" in model.prompts[0] and "b/note.txt" in model.prompts[0]
    assert "From b." in model.prompts[1]


def test_folders_of_one_name_are_told_apart(ask, tmp_path):
    for year in "2023", "2024":
        (tmp_path / year / "notes").mkdir(parents=True)
        (tmp_path / year / "notes" / "a.txt").write_text(year)
    model = Scripted("Both")
    ask(model, "When?", "--agent", "--file", "2023/notes/", "--file", "2024/notes")
    assert "2023/notes" in model.prompts[0] and "2024/notes" in model.prompts[0]


def test_an_image_needs_the_agent(ask, tmp_path):
    header = b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\0\1\0\0\0\1\x08\x02\0\0\0"
    (tmp_path / "dot.PNG").write_bytes(header)
    model = Scripted("A dot")
    assert ask(model, "What?", "--file", "dot.PNG", "--no-agent").exit_code == 2
    assert ask(model, "What?", "--file", "dot.PNG").exit_code == 0
    assert "data:image/png" in str(model.requests[0].prompt)


def test_a_run_that_the_agent_began_is_replayed_by_the_agent(ask, tmp_path):
    (tmp_path / "note.txt").write_text("The code is 17.")
    model, words = Scripted("17"), ("Code?", "--file", "note.txt", "--journal", "runs.db")
    first, again = (json.loads(ask(model, *words, *flags).stdout) for flags in (["--agent"], []))
    assert (again["value"], again["run_id"]) == ("17", first["run_id"])


def test_code_gets_each_file_as_a_variable(ask, tmp_path):
    (tmp_path / "note.txt").write_text("The code is 17.")
    model = Scripted("```python\ndone(str(len(note_txt)))\n```")
    assert json.loads(ask(model, "Length?", "--code", "--file", "note.txt").stdout)["value"] == "15"
    assert ask(model, "Length?", "--code", "--agent").exit_code == 2


def test_work_in_a_folder_ends_with_the_changed_files_also_those_from_before_a_resume(monkeypatch, tmp_path):
    def calling(name, **arguments):
        return Reply("", tool_calls=(ToolCall("", name, json.dumps(arguments)),))

    def ask(*replies):
        monkeypatch.setattr("scaffold.runtime.models.from_spec", lambda _: Scripted(*replies))
        flags = "--model", "m", "--workspace", ".", "--journal", "runs.db", "--depth", "1"
        return CliRunner().invoke(command, ["ask", "Tidy up", *flags])

    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.txt").write_text("one")
    failed = ask(calling("edit_file", path="a.txt", old="one", new="one two"), GeneratorError("Down"))
    assert (failed.exit_code, failed.stdout) == (1, "\nChanged files:\n  changed a.txt\n")
    resumed = ask(calling("write_file", path="b.txt", content=""), "Done")
    assert resumed.stdout == "Done\n\nChanged files:\n  changed a.txt\n  added   b.txt\n"
    assert (tmp_path / "a.txt").read_text() == "one two"
    assert (
        "is not a folder"
        in CliRunner().invoke(command, ["ask", "Go", "--model", "m", "--workspace", "x"]).stderr
    )


def test_a_file_needs_no_model_and_each_line_of_questions_is_answered(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("SCAFFOLD_MODEL", raising=False)
    specs, model = [], Scripted("blue", "not found", "blue")
    monkeypatch.setattr("scaffold.runtime.models.from_spec", lambda spec: specs.append(spec) or model)
    (tmp_path / "a.txt").write_text("It rained. The door is blue.")
    (tmp_path / "asked.txt").write_bytes(b"\xef\xbb\xbfWhat colour?\r\n\r\nWho came?\r\n")
    result = CliRunner().invoke(command, ["ask", "--file", "a.txt", "--questions", "asked.txt", "--json"])
    first, second = map(json.loads, result.stdout.splitlines())
    assert specs == ["bundled:qa"]
    assert (first["question"], first["value"], first["found"], first["coverage"]) == (
        "What colour?",
        "blue",
        True,
        1,
    )
    assert first["citations"] == [
        {"document": "a.txt", "start": 11, "stop": 28, "place": "", "quote": "The door is blue."}
    ]
    assert (second["found"], second["citations"]) == (False, [])
    plain = CliRunner().invoke(command, ["ask", "What colour?", "--file", "a.txt"])
    assert (plain.stdout, '"The door is blue."' in plain.stderr) == ("blue\n", True)


def test_a_long_reading_shows_its_size_first(ask, tmp_path):
    (tmp_path / "a.txt").write_text("A line of text.\n" * 1000)
    result = ask(
        lambda _: "text",
        "What?",
        "--file",
        "a.txt",
        "--read",
        "all",
        "--frame-tokens",
        "2000",
        spec="openai/m",
    )
    assert result.stderr.startswith("Reading all 16,000 characters, in ")
    assert json.loads(result.stdout)["coverage"] == 1


@pytest.mark.parametrize(
    "words",
    [
        [],
        ["Why?", "--questions", "a.txt"],
        ["--questions", "empty.txt"],
        ["Why?", "--read", "all", "--agent"],
    ],
)
def test_questions_and_flags_that_make_no_sense_are_refused(ask, tmp_path, words):
    (tmp_path / "a.txt").write_text("Text")
    (tmp_path / "empty.txt").write_text("\n")
    assert ask(Scripted(), *words, "--file", "a.txt").exit_code == 2
