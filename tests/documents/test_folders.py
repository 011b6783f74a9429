"""A folder's files are those that git lists. Git itself is the judge."""

import os
import random
import re
import shutil
import subprocess

import pytest

from scaffold import Document
from scaffold.document.folders import walk

FOLDERS = ["", "a/", "a/b/", "a/b/a/", "ab/", "b c/", "b c/a/"]
NAMES = ["x", "a.py", "b.c", "ab.c", "B", "é", "#x", "!x", "x ", "[a]", "*", "-"]
PIECES = [
    *("a", "b", "ab", "x", "b c", "a.py", ".c", "é", "#x", "\\#x", "\\!x", "x\\ ", "\\[a]", "\\*", "\\", " "),
    *("*", "*", "*", "**", "**", "***", "?", "??", "*.c", "a*", "*b*"),
    *("[ab]", "[!a]", "[^a-b]", "[a-]", "[]a]", "[b-a]", "[", "[[:upper:]]", "[[:odd:]]", "[\\-x]", "[a/]"),
]


@pytest.fixture(autouse=True)
def _no_settings(monkeypatch, tmp_path):
    monkeypatch.setenv("GIT_CONFIG_GLOBAL", os.devnull)
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path / "config"))


def git(folder, *words):
    return os.fsdecode(subprocess.check_output(["git", *words], cwd=folder, stderr=subprocess.DEVNULL))


def make(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(text.encode())


def rule(rng):
    segments = [
        "".join(rng.choices(PIECES, k=rng.choice([1, 1, 1, 2]))) for _ in range(rng.choice([1, 1, 2, 3]))
    ]
    # Versions of git disagree about two stars that follow other characters.
    segments = [re.sub(r"(?<=[^*])\*\*+", "*", segment) for segment in segments]
    start, end = rng.choice(["", "", "/", "!", "!", "!/"]), rng.choice(["", "", "", "/", "  ", "\r"])
    return start + "/".join(segments) + end + "\n"


@pytest.mark.parametrize("has_git", [True, False])
def test_random_rules_give_the_files_that_git_lists(tmp_path, monkeypatch, has_git):
    make(tmp_path, {folder + name: "text" for folder in FOLDERS for name in NAMES})
    git(tmp_path, "init", "-q")
    if not has_git:
        monkeypatch.setattr("scaffold.document.folders.listed_by_git", lambda _: set())
    sizes = set()
    for seed in range(int(os.environ.get("FOLDER_SEEDS", 20 if has_git else 60))):
        rng = random.Random(seed)
        places = [".git/info/exclude", ".gitignore", "a/.gitignore", "a/b/.gitignore"]
        rules = {place: "".join(rule(rng) for _ in range(rng.randrange(5))) for place in places}
        make(tmp_path, rules)
        listed = git(tmp_path, "ls-files", "-z", "--others", "--exclude-standard").split("\0")
        expected = {name for name in listed if name and not name.endswith(".gitignore")}
        assert {name for name, _ in walk(tmp_path, {})} == expected, rules
        sizes.add(len(expected))
    assert len(sizes) > 10


@pytest.mark.parametrize("in_repository", [True, False])
def test_a_nested_rule_does_not_expose_what_is_ignored(tmp_path, in_repository):
    rules = {".gitignore": "*.csv\n", "data/.gitignore": "!sub\n", ".ignore": "notes\n"}
    make(tmp_path, {**rules, "data/sub/secret.csv": "a", "data/sub/open.txt": "b", "data/notes": "c"})
    if in_repository:
        git(tmp_path, "init", "-q")
    assert list(Document.open(tmp_path).files) == ["data/sub/open.txt"]


def test_tracked_files_the_users_rules_and_inner_repositories_count_as_in_git(tmp_path):
    files = dict.fromkeys(["build/kept", "build/junk", "mine.txt", "inner/a", "top"], "text")
    make(folder := tmp_path / "project", {".gitignore": "build\n", **files})
    make(tmp_path, {"config/git/ignore": "mine.txt\n"})
    git(folder, "init", "-q")
    git(folder / "inner", "init", "-q")
    git(folder, "add", "-f", "build/kept")
    git(folder, "config", "core.fsmonitor", f"touch {tmp_path}/ran")
    document = Document.open(folder)
    assert (list(document.files), document.skipped) == (
        ["build/kept", "top"],
        {"inner": "is another git repository"},
    )
    assert not (tmp_path / "ran").exists()
    shutil.rmtree(folder / ".git")
    assert "inner/a" in Document.open(folder).files


def test_a_rule_of_many_stars_is_no_trap(tmp_path):
    make(tmp_path, {".gitignore": "*a" * 30 + "*b\n" + "**/a/" * 30 + "b\n", "a/" * 60 + "a" * 200: "text"})
    assert len(Document.open(tmp_path).files) == 1
