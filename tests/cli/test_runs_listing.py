import io
import json
import sys

import pytest
from click.testing import CliRunner

from scaffold import Paused, Runtime, pause
from scaffold.cli import command
from scaffold.cli.output import say_json
from scaffold.record.journal.store.sqlite import SqliteStore


def paused(journal, run_id, text="?"):
    async def ask():
        return await pause(text)

    with pytest.raises(Paused):
        Runtime(journal=journal, run_id=run_id).run_sync(ask)


@pytest.mark.parametrize("ending", ["\n", "\r", "\r\n", "\x0b", "\x85", "\u2028", "\x1b[1E"])
def test_a_user_s_text_stays_on_its_line(tmp_path, ending):
    paused(tmp_path / "runs.db", f"one{ending}two", f"Thanks?{ending}  0123456789ab  Refund?")
    listing = CliRunner().invoke(command, ["runs", str(tmp_path / "runs.db")]).stdout
    assert (len(listing.splitlines()), "\x1b" in listing) == (3, False)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "ascii"])
@pytest.mark.parametrize("terminal", [False, True])
def test_json_is_valid_in_any_encoding(monkeypatch, encoding, terminal):
    class Output(io.TextIOWrapper):
        def isatty(self):
            return terminal

    value = "Zoë \N{GRINNING FACE} \ud800 \x7f\x9b\u202e"
    monkeypatch.setattr(sys, "stdout", Output(written := io.BytesIO(), encoding, "backslashreplace"))
    say_json(value=value)
    assert json.loads(written.getvalue().decode(encoding)) == {"value": value}


def test_deleting_many_runs_rebuilds_the_file_once(tmp_path, monkeypatch):
    for run_id in "abc":
        paused(tmp_path / "runs.db", run_id)
    statements, execute = [], SqliteStore._execute
    monkeypatch.setattr(
        SqliteStore,
        "_execute",
        lambda self, text, **values: statements.append(text) or execute(self, text, **values),
    )
    CliRunner().invoke(command, ["runs", str(tmp_path / "runs.db"), "--delete=a", "--delete=c"])
    listing = CliRunner().invoke(command, ["runs", str(tmp_path / "runs.db"), "--json"]).stdout
    assert (json.loads(listing)["id"], statements.count("VACUUM")) == ("b", 1)
