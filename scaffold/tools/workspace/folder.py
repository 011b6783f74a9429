"""A folder that no path can leave.

To check a path and then open it is not enough: a command may put a link in its way meanwhile. So a path is resolved
first, and then opened one name at a time from the folder's own descriptor, following no link. A race can make that
fail, but cannot lead it elsewhere.
"""

from __future__ import annotations

import os
import stat
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from ...files import LIMIT
from ...files.journals import check_openable, is_journal_file

_UNFINISHED = ".scaffold-write"  # one name, so that the next write clears what a kill left
_GENERATED = (".git", "__pycache__", "node_modules")
_MARKS_GENERATED = ("pyvenv.cfg", "CACHEDIR.TAG")


class Folder:
    """Files under `root`. The `Path`s that its methods take are those that `resolve` gave."""

    def __init__(self, root: Path) -> None:
        self.root = root

    def resolve(self, name: str) -> Path:
        """The real path of what a model named.

        Raises:
            PermissionError: It is outside, or is a journal's.
        """
        path = Path(os.path.realpath(self.root / name))
        if not path.is_relative_to(self.root):
            raise PermissionError(f"{name} is outside the workspace")
        if is_journal_file(path):
            raise PermissionError(f"{name} belongs to a journal, and is out of reach")
        return path

    def name(self, path: Path) -> str:
        return path.relative_to(self.root).as_posix()

    @contextmanager
    def open(self, path: Path, flags: int = os.O_RDONLY, *, create: bool = False) -> Iterator[int]:
        """A descriptor of a file or a folder. `create` makes the folders that are missing."""
        descriptor = os.open(self.root, os.O_RDONLY | os.O_DIRECTORY)
        try:
            parts = path.relative_to(self.root).parts
            for number, part in enumerate(parts, 1):
                if create:
                    with suppress(FileExistsError):
                        os.mkdir(part, dir_fd=descriptor)
                how = (flags if number == len(parts) else os.O_DIRECTORY) | os.O_NOFOLLOW | os.O_NONBLOCK
                try:
                    outer, descriptor = descriptor, os.open(part, how, dir_fd=descriptor)
                except OSError as error:
                    raise type(error)(f"{self.name(path)}: {error.strerror}") from None
                os.close(outer)
            yield descriptor
        finally:
            os.close(descriptor)

    def read(self, path: Path) -> bytes:
        check_openable(path)
        with self.open(path) as descriptor:
            found = os.fstat(descriptor)
            if stat.S_ISDIR(found.st_mode):
                raise IsADirectoryError(f"{self.name(path)} is a folder. find_files lists it")
            if not stat.S_ISREG(found.st_mode) or found.st_size > LIMIT:
                raise ValueError(f"{self.name(path)} is not an ordinary file of at most {LIMIT:,} bytes")
            with open(descriptor, "rb", closefd=False) as file:
                return file.read()

    def update(self, path: Path, change: Callable[[bytes | None], bytes]) -> None:
        """Replace a file, whole or not at all, by `change` of its bytes, or of None if there is no such file."""
        import fcntl

        with self.open(self.root) as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)  # against other threads and processes that do the same
            before = _state(path)
            data = change(None if before is None else self.read(path))
            if before is not None and not os.access(path, os.W_OK):
                raise PermissionError(f"{self.name(path)} is read-only")
            with self.open(path.parent, os.O_DIRECTORY, create=True) as folder, ExitStack() as stack:
                _discard(folder)
                stack.callback(_discard, folder)
                flags, mode = os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666 if before is None else 0o600
                with open(os.open(_UNFINISHED, flags, mode, dir_fd=folder), "wb") as file:
                    file.write(data)
                    file.flush()
                    if before is not None:
                        with suppress(PermissionError):
                            os.fchown(file.fileno(), before[1], before[2])
                        os.fchmod(file.fileno(), stat.S_IMODE(before[0]))
                    os.fsync(file.fileno())
                if _state(path) != before:  # a command takes no lock
                    raise ValueError(
                        f"{self.name(path)} changed just now, so nothing was written. Read it again"
                    )
                os.rename(_UNFINISHED, path.name, src_dir_fd=folder, dst_dir_fd=folder)

    def files(self, start: Path) -> Iterator[Path]:
        """The files at or below `start`, in order, without what tools generate. Links to folders are not followed."""
        if not start.is_dir():
            yield start
            return
        with self.open(start, os.O_DIRECTORY) as descriptor:
            for folder, folders, names, _ in os.fwalk(dir_fd=descriptor):
                is_generated = folder != "." and any(mark in names for mark in _MARKS_GENERATED)
                folders[:] = [] if is_generated else sorted(set(folders).difference(_GENERATED))
                for name in () if is_generated else sorted(set(names) - {_UNFINISHED}):
                    with suppress(PermissionError):
                        self.resolve(str(path := start / folder / name))
                        yield path


def _state(path: Path) -> tuple[int, ...] | None:
    try:
        found = path.lstat()
    except FileNotFoundError:
        return None
    return found.st_mode, found.st_uid, found.st_gid, found.st_ino, found.st_size, found.st_mtime_ns


def _discard(folder: int) -> None:
    with suppress(FileNotFoundError):
        os.unlink(_UNFINISHED, dir_fd=folder)
