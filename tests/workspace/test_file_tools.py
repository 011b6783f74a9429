import codecs
import os
import threading

import anyio.to_thread
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from scaffold import InputError, Runtime, approval, gather, recursive
from scaffold.tools import Workspace
from scaffold.tools.workspace.text import TextFile, diff

CALLS = [
    ("read_file", {}),
    ("write_file", {"content": "mine"}),
    ("edit_file", {"old": "secret", "new": "mine"}),
    ("search_files", {"pattern": "secret"}),
]


@pytest.mark.parametrize(("name", "arguments"), CALLS)
@pytest.mark.parametrize(
    "path", ["../secret.txt", "{outer}/secret.txt", "link", "up/secret.txt", "up/new", "dangling"]
)
def test_no_path_leaves_the_folder(folder, call, name, arguments, path):
    outer = folder.parent
    (folder / "link").symlink_to(outer / "secret.txt")
    (folder / "dangling").symlink_to(outer / "new")
    (folder / "up").symlink_to("..")
    result = call(name, path=path.format(outer=outer), **arguments)
    assert result.is_error and "outside the workspace" in result.content
    assert (outer / "secret.txt").read_text() == "the secret" and not (outer / "new").exists()
    assert (
        call("search_files", pattern="secret").content
        == call("find_files", pattern="**").content
        == "No match"
    )
    assert all(
        call("find_files", pattern=each).is_error for each in ("../*", "up/*", "..", f"{outer}/*", "/*")
    )


@pytest.mark.parametrize(("name", "arguments"), CALLS)
def test_a_link_that_appears_after_the_check_leads_nowhere(folder, call, monkeypatch, name, arguments):
    (folder / "sub").mkdir()
    (folder / "sub/secret.txt").write_text("no secret")
    workspace = Workspace(folder, shell=False)
    resolve = workspace._folder.resolve

    def overtaken(name):
        path = resolve(name)
        if not (folder / "sub").is_symlink():
            (folder / "sub").rename(folder / "moved")
            (folder / "sub").symlink_to("..")
        return path

    monkeypatch.setattr(workspace._folder, "resolve", overtaken)
    result = call(name, workspace, path="sub/secret.txt", **arguments)
    assert result.is_error and "the secret" not in result.content
    assert (folder.parent / "secret.txt").read_text() == "the secret"


def test_a_link_inside_is_followed_and_stays_a_link(folder, call):
    (folder / "real").write_text("one")
    (folder / "link").symlink_to("real")
    call("edit_file", path=str(folder / "link"), old="one", new="two")
    assert (folder / "link").is_symlink() and (folder / "real").read_text() == "two"


def test_reading_gives_lines_and_says_why_it_cannot(folder, call):
    (folder / "a").write_bytes(b"one\r\ntwo\x0c\r\nthree")
    (folder / "binary").write_bytes(bytes(range(256)))
    os.mkfifo(folder / "pipe")
    assert call("read_file", path="a").content == "one\ntwo\x0c\nthree"
    assert call("read_file", path="a", start=2, lines=1).content == "two\x0c\n"
    assert "has 3 lines" in call("read_file", path="a", start=4).content
    reasons = {
        "b/c": "b/c: No such file",
        ".": "a folder",
        "binary": "not a text",
        "pipe": "ordinary",
        "a/b": "Not a dir",
    }
    assert [
        path for path, reason in reasons.items() if reason not in call("read_file", path=path).content
    ] == []


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (b"", "utf-8"),
        (codecs.BOM_UTF8, "utf-8"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
        (codecs.BOM_UTF16_LE, "utf-16-le"),
        (b"", "utf-16-le"),
        (codecs.BOM_UTF32_LE, "utf-32-le"),
        (b"", "cp1252"),
    ],
)
def test_a_change_keeps_line_ends_encoding_and_mode(folder, call, mark, encoding, end):
    def saved(text):
        return mark + text.replace("\n", end).encode(encoding)

    file = folder / "menu"
    file.write_bytes(saved("café\nthé\neau\n"))
    file.chmod(0o751)
    assert call("read_file", path="menu").content == "café\nthé\neau\n"
    call("edit_file", path="menu", old="café\nthé", new="crème\nbière\npâté")
    assert file.read_bytes() == saved("crème\nbière\npâté\neau\n")
    call("write_file", path="menu", content="où\nlà\n")
    assert (file.read_bytes(), file.stat().st_mode & 0o777) == (saved("où\nlà\n"), 0o751)
    assert os.listdir(folder) == ["menu"]


@settings(max_examples=200, deadline=None, derandomize=True)
@given(
    *[st.lists(st.sampled_from([b"a", b"\n", b"\r\n", b"\r", b"\xe9", b"\x81", "é".encode()])).map(b"".join)]
    * 2
)
def test_an_edit_touches_no_byte_outside_its_place(before, after):
    assert TextFile(before + b"OLD" + after, "a").edited("OLD", "NEW") == before + b"NEW" + after


@pytest.mark.parametrize(
    ("old", "new", "reason"),
    [
        ("four", "x", "not found"),
        ("one  two", "x", "other spaces"),
        ("two", "x", "more than once in a (lines 1, 2)"),
        ("aa", "x", "more than once"),
        ("", "x", "empty"),
        ("one", "one", "the same"),
        ("one", "一", "cp1252, which has no '一'"),
    ],
)
def test_an_edit_that_cannot_be_made_changes_nothing_and_says_why(folder, call, old, new, reason):
    (folder / "a").write_bytes(data := b"one two\ntwo caf\xe9\naaa")
    result = call("edit_file", path="a", old=old, new=new)
    assert result.is_error and reason in result.content
    assert (folder / "a").read_bytes() == data


def test_a_write_that_fails_leaves_the_old_file_and_nothing_else(folder, call, monkeypatch):
    def full(descriptor):
        raise OSError("No space left on device")

    (folder / "a").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    assert "No space" in call("write_file", path="a", content="new").content
    assert {file.name: file.read_text() for file in folder.iterdir()} == {"a": "old"}


def test_a_diff_has_the_line_numbers_of_a_large_file():
    before = "".join(f"{number}\n" for number in range(1, 100_001))
    assert diff(before, before.replace("\n50000\n", "\nhalf\n"), "a").splitlines()[2:] == [
        "@@ -49997,7 +49997,7 @@",
        *(" 49997", " 49998", " 49999", "-50000", "+half", " 50001", " 50002", " 50003"),
    ]


async def test_parallel_edits_of_one_file_all_count(folder, use):
    (folder / "a").write_text("".join(f"<{number}>" for number in range(30)))
    workspace = Workspace(folder, shell=False)

    @recursive
    async def child(number):
        return await use(workspace, "edit_file", path="a", old=f"<{number}>", new="x")

    async def parent():
        await gather(*map(child, range(30)))

    await Runtime().run(parent)
    assert (folder / "a").read_text() == "x" * 30


@pytest.mark.parametrize("reads", [False, True])
async def test_of_children_that_write_one_file_only_one_succeeds(folder, use, reads):
    (folder / "a").write_text("old")
    workspace, ready = Workspace(folder, shell=False), threading.Barrier(4)

    @recursive
    async def child(text):
        if reads:
            await use(workspace, "read_file", path="a")
        await anyio.to_thread.run_sync(ready.wait)
        return text, await use(workspace, "write_file", path="a", content=text)

    async def parent():
        return await gather(*map(child, "wxyz"))

    results = dict((await Runtime().run(parent)).value)
    assert not results.pop((folder / "a").read_text()).is_error
    assert ["have not seen" in result.content for result in results.values()] == [True] * 3


async def test_an_edit_does_not_pass_for_having_seen_another_s_change_even_after_a_resume(
    folder, use, tmp_path
):
    (folder / "a").write_text("one two")
    workspace, stops = Workspace(folder, shell=False), [KeyError()]

    @recursive
    async def other():
        await use(workspace, "edit_file", path="a", old="one", new="1")

    async def writer():
        await use(workspace, "read_file", path="a")
        await other()
        await use(workspace, "edit_file", path="a", old="two", new="2")
        if stops:
            raise stops.pop()
        refused = await use(workspace, "write_file", path="a", content="one 2")
        seen = await use(workspace, "read_file", path="a")
        await use(workspace, "write_file", path="a", content=seen.content + "!")
        return refused.is_error

    runtime = Runtime(journal=tmp_path / "runs.db", run_id="one")
    with pytest.raises(KeyError):
        await runtime.run(writer)
    assert (await runtime.run(writer)).value and (folder / "a").read_text() == "1 2!"


FILES = ["a.py", "b.txt", "src/c.py", "src/deep/d.py", "src/[e].md"]


@pytest.mark.parametrize(
    ("pattern", "found"),
    [
        ("*.py", [0, 2, 3]),
        ("./*.py", [0]),
        ("src/*.py", [2]),
        ("src/**/*.py", [2, 3]),
        ("**/[a-c].{py,txt}", [0, 1, 2]),
        ("src", [4, 2, 3]),
        (".", [0, 1, 4, 2, 3]),
        ("d.py", [3]),
        ("src/[e].md", [4]),
    ],
)
def test_files_are_found_by_a_glob_without_what_tools_generate(folder, call, pattern, found):
    for name in *FILES, "node_modules/x.py", "env/pyvenv.cfg", "env/lib/y.py", "src/__pycache__/z.py":
        assert not call("write_file", path=name, content="").is_error
    assert call("find_files", pattern=pattern).content.splitlines() == [FILES[index] for index in found]


@pytest.mark.parametrize(
    ("pattern", "lines"),
    [("f(x)", [1]), ("f(", [1]), (r"^\s+return \w$", [2]), ("(?i)DEF", [1]), ("(a+)+$", [])],
)
def test_a_search_takes_a_text_or_a_regex_and_none_takes_long(folder, call, pattern, lines):
    (folder / "a.py").write_text(text := f"def f(x):\n    return x\n{'a' * 100}!")
    (folder / "binary").write_bytes(b"\0\0\1\2 def f(x)" + bytes(9))
    expected = "\n".join(f"a.py:{line}: {text.splitlines()[line - 1]}" for line in lines)
    assert call("search_files", pattern=pattern).content == (expected or "No match")


def test_the_file_tools_do_not_write_what_git_would_run(folder, call):
    (folder / ".git").mkdir()
    (folder / "scripts").mkdir()
    (folder / ".git/hooks").symlink_to("../scripts")
    for path in ".git/config", ".git/hooks/pre-commit", "scripts/pre-commit", "sub/.git/config", "sub/.GIT":
        assert "read-only" in call("write_file", path=path, content="x").content
    assert not call("write_file", path=".gitignore", content="x").is_error


async def test_a_journal_in_the_folder_is_out_of_reach(folder, use):
    workspace = Workspace(folder, shell=False)

    async def main():
        (folder / "alias").symlink_to("runs.db")
        for path in {*os.listdir(folder), "runs.db-key"}:
            for name, arguments in CALLS:
                assert "journal" in (await use(workspace, name, path=path, **arguments)).content
        return (await use(workspace, "find_files", pattern="*")).content

    assert (await Runtime(journal=folder / "runs.db").run(main)).value == "No match"


async def test_a_refused_call_changes_nothing(folder, use):
    async def main():
        return await use(Workspace(folder, shell=False), "write_file", path="a", content="x")

    result = await Runtime(hooks=[approval(lambda call: f"No {call.name}")]).run(main)
    assert result.value.content == "The call was refused: No write_file" and os.listdir(folder) == []


def test_changes_are_told_by_content(folder):
    for name in "same", "changed", "deleted":
        (folder / name).write_text("one")
    workspace = Workspace(folder, shell=False)
    before = workspace.snapshot()
    for name, text in ("same", "one"), ("changed", "two"), ("added", ""):
        (folder / name).write_text(text)
    (folder / "deleted").unlink()
    assert workspace.changes(before) == {name: name for name in ("added", "changed", "deleted")}


@pytest.mark.parametrize(
    "options",
    [
        {"timeout": 0},
        {"memory": 512},
        {"shell": "yes"},
        {"shell": "unconfined", "read_only": True},
        {"env": "PATH"},
        {"env": {"A": 1}},
        {"mounts": "data"},
        {"mounts": {".": "/data"}},
        {"mounts": ["no such folder"]},
    ],
)
def test_a_bad_option_is_refused(folder, options):
    with pytest.raises((ValueError, InputError)):
        Workspace(folder, **options)
