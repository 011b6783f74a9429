"""What `scaffold view` and `scaffold export` do with files, and the tree that they find in a journal."""

import os
import stat
import sys

import pytest
from click.testing import CliRunner

from scaffold import gen
from scaffold.cli import command
from scaffold.record.journal import FrameRecord
from scaffold.record.page.tree import Tree
from scaffold.record.saving import saving

both = pytest.mark.parametrize("name", ["view", "export"])


async def ask(prompt):
    return await gen(prompt)


def invoke(*words):
    return CliRunner().invoke(command, list(map(str, words)), catch_exceptions=False)


@both
def test_one_run_is_written_for_its_owner_alone(name, record, journal, tmp_path):
    record(ask, "wanted", run_id="a")
    record(ask, "other", run_id="b")
    output = tmp_path / "out put"
    assert invoke(name, journal, "--run", "a", "-o", output).exit_code == 0
    assert "WANTED" in output.read_text("utf-8")
    assert "OTHER" not in output.read_text("utf-8")
    assert sys.platform == "win32" or stat.S_IMODE(output.stat().st_mode) == 0o600
    assert "OTHER" in invoke(name, journal, "-o", "-").stdout


@both
def test_the_journal_is_never_the_output(name, record, journal, tmp_path):
    record(ask, "q")
    before = journal.read_bytes()
    (tmp_path / "soft").symlink_to(journal)
    os.link(journal, tmp_path / "hard")
    for output in (journal, tmp_path / "soft", tmp_path / "hard", f"{journal}-wal"):
        result = invoke(name, journal, "-o", output)
        assert (result.exit_code, "is the journal" in result.stderr) == (2, True)
    assert journal.read_bytes() == before


@both
def test_bad_input_is_one_line_and_leaves_the_output_alone(name, record, journal, tmp_path):
    record(ask, "q", run_id="real")
    output, notes = tmp_path / "out", tmp_path / "notes"
    output.write_text("earlier")
    notes.write_text("not a database at all")
    for words, message in [
        ([tmp_path / "missing.db", "-o", output], "No such file"),
        ([notes, "-o", output], "not a journal"),
        ([journal, "--run", "nope", "-o", output], "Its latest are: real"),
        ([journal, "-o", tmp_path / "no" / "out"], "cannot be written"),
        ([journal, "-o", tmp_path], "cannot be written"),
    ]:
        result = invoke(name, *words)
        assert (result.exit_code, result.stderr.count("\n"), message in result.stderr) == (2, 1, True)
    assert output.read_text() == "earlier"


@both
def test_a_credential_in_a_reply_is_left_out(name, record, journal):
    record(ask, "q", model=lambda _: "see https://me:hunter2-secret@host/x")
    written = invoke(name, journal, "-o", "-").stdout
    assert "https://***@host/x" in written
    assert "hunter2" not in written


def test_an_interrupted_write_leaves_the_earlier_file_and_nothing_else(journal, tmp_path):
    journal.touch()
    (tmp_path / "out").write_text("earlier")
    with pytest.raises(KeyboardInterrupt), saving(tmp_path / "out", journal) as file:
        file.write("half")
        raise KeyboardInterrupt
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"runs.db": "", "out": "earlier"}


def test_every_frame_has_a_place_whether_its_parent_is_later_missing_or_in_a_circle():
    links = [
        (b"early", b"late"),
        (b"root", None),
        (b"late", b"root"),
        (b"lost", b"?"),
        (b"x", b"y"),
        (b"y", b"x"),
    ]
    tree = Tree(
        FrameRecord(key, parent, key.decode(), "", None, 0, "done", "", time, time)
        for time, (key, parent) in enumerate(links)
    )
    assert [frame.name for frame in tree.frames] == ["root", "late", "early", "lost", "x", "y"]
    assert tree.parents == [-1, 0, 1, -1, -1, 4]
    assert tree.frames[tree.place(b"unknown", 0)].name == "(not recorded)"
