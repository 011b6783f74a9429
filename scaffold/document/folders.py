"""The files of a folder that are worth reading: those that git would list, less the hidden ones."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

from ..files import InputError
from ..files.cache import cache_root
from ..files.gitignore import Rule, is_ignored, listed_by_git, parse_rules
from ..files.journals import is_journal_file
from ..files.text import open_bytes

_GITS = (".git/info/exclude", ".gitignore")  # of two that disagree, the later wins
_OURS = (".ignore",)
_LONGEST_RULES = 2**20
_CALL_TREE = re.compile(rb"<!doctype html>.*require-trusted-types-for.*<title>Call tree</title>", re.DOTALL)


def walk(folder: Path, skipped: dict[str, str]) -> Iterator[tuple[str, Path]]:
    """Each file, with its path from `folder`, in an order that is the same on any machine.

    What an ignore file names is left out, and so is what a run leaves behind. All else that is left out goes in
    `skipped`, with the reason.
    """
    root, cache = folder.resolve(), cache_root().resolve()
    listed = listed_by_git(root)
    parents = {str(parent) for name in listed for parent in PurePosixPath(name).parents}
    pending = [(root, [] if listed else _inherited(root, _GITS), _inherited(root, _OURS))]
    while pending:
        path, gits, ours = pending.pop()
        name = path.relative_to(root).as_posix()
        try:
            is_folder = path.is_dir() and not path.is_symlink()
            if listed and name not in listed and name not in parents and os.access(path, os.R_OK):
                continue
            if path != root and (
                path.name in (".git", *_GITS, *_OURS)
                or is_ignored(path, is_folder, gits)
                or is_ignored(path, is_folder, ours)
                or path == cache
                or _is_left_by_a_run(path)
            ):
                continue
            if path != root and path.name.startswith("."):  # such as .env, which no provider should be sent
                skipped[name] = "is hidden"
            elif path.is_symlink() and not (path.is_file() and _is_plainly_in(path.resolve(), root)):
                skipped[name] = "is a link to a folder, or to what is hidden or outside"
            elif is_folder and name in listed:
                skipped[name] = "is another git repository"
            elif is_folder:
                gits, ours = [] if listed else gits + _rules(path, _GITS), ours + _rules(path, _OURS)
                pending.extend((entry, gits, ours) for entry in sorted(path.iterdir(), key=str, reverse=True))
            elif path.is_file():
                yield name, folder / name
            else:
                skipped[name] = "is not an ordinary file"
        except OSError as error:
            skipped[name] = f"cannot be read: {error.strerror}"


def _is_left_by_a_run(path: Path) -> bool:
    """A journal or its page. Even to name them would change the folder's text, and the run would not resume."""
    if is_journal_file(path) or path.name.startswith(".scaffold-"):
        return True
    if path.is_file():
        with suppress(InputError), open_bytes(path) as stream:
            return bool(_CALL_TREE.match(stream.read(1024)))
    return False


def _is_plainly_in(path: Path, root: Path) -> bool:
    return path.is_relative_to(root) and not any(part[0] == "." for part in path.relative_to(root).parts)


def _inherited(root: Path, names: tuple[str, ...]) -> list[Rule]:
    """The rules of the repository around `root`, unless they ignore `root` itself, which was asked for by name."""
    top = next((folder for folder in (root, *root.parents) if (folder / ".git").exists()), root)
    rules: list[Rule] = []
    for part in root.relative_to(top).parts:
        rules += _rules(top, names)
        if is_ignored(top := top / part, True, rules):
            return []
    return rules


def _rules(folder: Path, names: tuple[str, ...]) -> list[Rule]:
    rules = []
    for file in (folder / name for name in names):
        if file.is_file():
            with open_bytes(file) as stream:
                if len(data := stream.read(_LONGEST_RULES + 1)) > _LONGEST_RULES:
                    raise InputError(f"is larger than the limit of {_LONGEST_RULES:,} bytes", path=file)
            if data.startswith((b"\xff\xfe", b"\xfe\xff")):  # as PowerShell writes
                data = data.decode("utf-16", "replace").encode()
            rules += parse_rules(data, folder)
    return rules
