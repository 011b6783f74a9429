import os
import sqlite3
import subprocess
import sys
from contextlib import closing, suppress
from pathlib import Path

import pytest

from scaffold import Document, InputError, Runtime, gen, recursive
from scaffold.files import read_text
from scaffold.files.cache import cache_folder
from scaffold.files.journals import is_journal_file
from scaffold.tools import Image

SECRET = "sk-0123456789abcdefghijklmnop"


def locks():
    """This process's POSIX locks, as the kernel lists them."""
    if not os.path.exists("/proc/self/fdinfo"):
        pytest.skip("needs Linux")
    lines = []
    for file in Path("/proc/self/fdinfo").iterdir():
        with suppress(FileNotFoundError):
            lines += file.read_text().splitlines()
    return sorted(line.split()[2:] for line in lines if line.startswith("lock:"))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("SOME_API_KEY", SECRET)  # so that the journal gets a key
    (tmp_path / "notes.txt").write_text("some notes")
    return tmp_path


@pytest.mark.parametrize("link", [None, os.symlink, os.link])
def test_no_reader_opens_a_live_journal_or_shows_it(folder, link):
    before = Document.open(folder)

    @recursive
    async def work(named: str):
        await gen("first")
        files, held = sorted(folder.glob("runs.db*")), locks()
        assert len(files) == 5 and len(held) >= 3
        if link:
            files = [link(file, to := folder / f"{n}.txt") or to for n, file in enumerate(files)]
        for file in files:
            for read in (Document.open, read_text, Image.open):
                with pytest.raises(InputError, match="journal's own file"):
                    read(file)
        during = Document.open(folder)
        assert (during.read(), during.skipped) == (before.read(), {})
        assert locks() == held

    runtime = Runtime(lambda _: SECRET, journal=folder / "runs.db")
    runtime.run_sync(work, str(folder / "runs.db"))  # a run hashes the files that its arguments name


def test_a_closed_journal_and_its_page_leave_the_folder_as_it_was(folder):
    before = Document.open(folder).fingerprint

    @recursive
    async def work():
        await gen("first")

    Runtime(lambda _: SECRET, journal=folder / "runs.db").run_sync(work)
    view = [sys.executable, "-m", "scaffold", "view", "runs.db", "-o", "page.html"]
    subprocess.run(view, cwd=folder, check=True, capture_output=True)
    assert Document.open(folder).fingerprint == before
    assert is_journal_file(folder / "runs.db-wal")  # before it exists
    (folder / "runs.db").unlink()
    (folder / "runs.db-key").rename(folder / "copy.txt")
    assert Document.open(folder).fingerprint == before


def test_another_database_keeps_its_locks_and_is_named(folder):
    with closing(sqlite3.connect(folder / "shop.db", isolation_level=None)) as db:
        db.executescript("CREATE TABLE t (x); PRAGMA journal_mode = WAL; INSERT INTO t VALUES (1)")
        held = locks()
        assert Document.open(folder).skipped["shop.db"] == "is not a text file"
        assert held and locks() == held


def test_files_that_only_look_like_a_journals_are_read(folder):
    texts = {"answer-key": "a" * 32, "travel-journal": "b" * 512, "empty": "", "notes.txt-wal": "c"}
    for name, text in texts.items():
        (folder / name).write_text(text)
    with (folder / "travel-journal").open("a"), (folder / "empty").open():
        files = Document.open(folder).files
    assert {name: files[name].read() for name in texts} == texts


def test_the_cache_is_private_and_may_be_missing(tmp_path, monkeypatch):
    monkeypatch.delenv("SCAFFOLD_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    (tmp_path / "scaffold" / "index").mkdir(0o755, parents=True)
    assert cache_folder("index") == tmp_path / "scaffold" / "index"
    assert cache_folder("index").stat().st_mode & 0o777 == 0o700
    (tmp_path / "file").touch()
    monkeypatch.setenv("SCAFFOLD_CACHE", str(tmp_path / "file"))
    assert cache_folder("index") is None
