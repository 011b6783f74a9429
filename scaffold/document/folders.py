"""The files of a folder that are worth reading, as git and ripgrep would choose them."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from ..extras import needs
from ..files import InputError, read_text
from ..files.cache import cache_root
from ..files.journals import is_journal_file
from ..files.text import open_bytes

with needs("documents", "Reading a folder"):
    from pathspec import GitIgnoreSpec

Rules = list[tuple[Path, GitIgnoreSpec]]

_IGNORE_FILES = (".git/info/exclude", ".gitignore", ".ignore")  # of two that disagree, the later wins
_CALL_TREE = re.compile(rb"<!doctype html>.*require-trusted-types-for.*<title>Call tree</title>", re.DOTALL)


def walk(folder: Path, skipped: dict[str, str]) -> Iterator[tuple[str, Path]]:
    """Each file, with its path from `folder`, in an order that is the same on any machine.

    What an ignore file names is left out, and so is what a run leaves behind. All else that is left out goes in
    `skipped`, with the reason.
    """
    root, cache = folder.resolve(), cache_root().resolve()
    pending: list[tuple[Path, Rules]] = [(root, _inherited(root))]
    while pending:
        path, rules = pending.pop()
        name = path.relative_to(root).as_posix()
        try:
            if path != root and (path.name in (".git", *_IGNORE_FILES) or _is_ignored(path, rules)):
                continue
            if path != root and (path == cache or _is_left_by_a_run(path)):
                continue
            if path != root and path.name.startswith("."):  # such as .env, which no provider should be sent
                skipped[name] = "is hidden"
            elif path.is_symlink() and not (path.is_file() and _is_plainly_in(path.resolve(), root)):
                skipped[name] = "is a link to a folder, or to what is hidden or outside"
            elif path.is_dir():
                rules = rules + _rules(path)
                pending.extend((entry, rules) for entry in sorted(path.iterdir(), key=str, reverse=True))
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


def _inherited(root: Path) -> Rules:
    """The rules of the repository around `root`, unless they ignore `root` itself, which was asked for by name."""
    rules: Rules = []
    for folder in (root, *root.parents):
        if folder != root:
            rules = _rules(folder) + rules
        if (folder / ".git").exists():
            return [] if _is_ignored(root, rules) else rules
    return []


def _rules(folder: Path) -> Rules:
    rules = []
    for file in (folder / name for name in _IGNORE_FILES):
        if file.is_file():
            try:
                rules.append((folder, GitIgnoreSpec.from_lines(read_text(file).splitlines())))
            except ValueError as error:
                raise InputError(f"its rules cannot be followed: {error}", path=file) from None
    return rules


def _is_ignored(path: Path, rules: Rules) -> bool:
    for folder, spec in reversed(rules):
        verdict = spec.check_file(path.relative_to(folder).as_posix() + "/" * path.is_dir()).include
        if verdict is not None:
            return verdict
    return False
