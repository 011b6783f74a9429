"""What in a workspace the model may not change, since it would run outside, and what it may not see."""

from __future__ import annotations

import glob
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from ...files.journals import is_journal_file

PYTHON_PARTS = ("bin", "lib", "lib64", "include", "pyvenv.cfg")


def python_prefixes() -> list[Path]:
    """This Python's environment, and the installation behind it under each of its names."""
    base, program = Path(sys.base_prefix), Path(sys.executable).resolve()
    return list(dict.fromkeys([Path(sys.prefix), base, base.resolve(), program.parent.parent]))


class Protected:
    """The protected paths under `root`.

    A large tree cannot be searched for each command. So that is done once, and after it only the folder's own `.git`
    and the journals that this process has open are looked at.
    """

    def __init__(self, root: Path) -> None:
        self._root = root
        real = [prefix.resolve() for prefix in python_prefixes()]
        parts = (root / part for part in PYTHON_PARTS if root in real)
        self._python = [path for path in (*real, *parts) if root in path.parents and path.exists()]

    def forbids(self, path: Path) -> bool:
        """Whether the file tools must not write here."""
        in_git = ".git" in (part.lower() for part in path.relative_to(self._root).parts)
        return in_git or any(map(path.is_relative_to, self.read_only()))

    def read_only(self) -> list[Path]:
        paths = list(self._python)
        for git in self.repositories():
            parts = [git / "hooks", git / "config", git / "config.worktree"]
            if not (git / "config").is_file() or any(map(os.path.islink, parts)):
                paths.append(git)  # it points elsewhere, or has a part that no mount can cover
            paths += [part.resolve() for part in parts if part.exists()]
        return [path for path in paths if self._root in path.parents and not path.is_symlink()]

    def repositories(self) -> list[Path]:
        """Each `.git`, and the folders in one that belong to submodules and worktrees."""
        found = {self._root / ".git", *self._found[0]}
        return sorted(git for git in found if git.exists() and git.resolve() == git)

    def hidden(self) -> list[Path]:
        """The files of journals: in the folder, and wherever this process has one open."""
        journals = {*self._found[1], *filter(is_journal_file, _open_databases())}
        for journal in list(journals):
            journals.update(journal.parent.glob(f"{glob.escape(journal.name)}-*"))
        return sorted(
            path for path in journals if path.is_file() and path.resolve() == path and is_journal_file(path)
        )

    @cached_property
    def _found(self) -> tuple[list[Path], list[Path]]:
        gits, journals = list[Path](), list[Path]()
        for name, folders, files in os.walk(self._root):
            folder = Path(name)
            if ".git" in folder.relative_to(self._root).parts:
                if "HEAD" in files and ("config" in files or "commondir" in files):
                    gits.append(folder)
                folders[:] = set(folders) - {"objects"}
            gits += [folder / ".git"] * (".git" in (*folders, *files))
            folders[:] = (each for each in folders if folder / each not in self._python)
            journals += (folder / each for each in files if _may_be_a_journal(f"{name}/{each}"))
        return gits, journals


def _may_be_a_journal(path: str) -> bool:
    with suppress(OSError):
        size = os.lstat(path).st_size
        return (size == 32 or size % 512 == 0) and is_journal_file(path)
    return False


def _open_databases() -> Iterator[Path]:
    for descriptor in os.listdir("/proc/self/fd"):
        with suppress(OSError):
            if (path := os.readlink(f"/proc/self/fd/{descriptor}")).endswith("-wal"):
                yield Path(path.removesuffix("-wal"))
