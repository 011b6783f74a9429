"""`Workspace`: the tools with which an agent works on the files of one folder."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any, Literal

from ...files import InputError, Source
from ...runtime.escapes import escaped
from ...runtime.hooks import logger
from ...runtime.protocol import ToolResult
from ..images import Image, format_of
from ..tool import Tool
from .folder import Folder
from .patterns import glob_matcher, line_matcher
from .protected import Protected
from .shell import ConfinedShell, Shell
from .text import TextFile, diff
from .versions import Versions, version

_LISTED = 1000  # files or lines that one search gives
_LINE = 300  # characters of a line that a search shows
_HASHED = 2**20  # bytes; a snapshot knows a larger file by its size and time


class Workspace:
    """A folder that an agent may read and change, and a shell that is confined to it. Give the agent `tools`.

    Args:
        folder: It must exist.
        read_only: Leave out the tools that write, and let no command write.
        shell: True offers it where bubblewrap can confine it, and else logs a warning. False leaves it out.
            "unconfined" runs commands with all your rights.
        network: Let commands use the network, this machine's own servers included.
        timeout: The seconds of one command.
        memory: The bytes of one command.
        mounts: More paths that commands may read. In a dict, each has "ro", or "rw" to let them write too.
        env: Variables for commands, or a list of the names of yours to pass on.

    Attributes:
        root: The folder's real path.
        tools: `read_file`, `find_files`, `search_files`, `write_file`, `edit_file` and `shell`.

    Raises:
        InputError: The folder or a mount does not exist.
        ValueError: An option is out of range.
    """

    def __init__(
        self,
        folder: Source,
        *,
        read_only: bool = False,
        shell: bool | Literal["unconfined"] = True,
        network: bool = False,
        timeout: float = 120,
        memory: int = 4_000_000_000,
        mounts: Iterable[Source] | Mapping[Any, Literal["ro", "rw"]] = (),
        env: Mapping[str, str] | Iterable[str] = (),
    ) -> None:
        if os.open not in os.supports_dir_fd:
            raise OSError("A Workspace needs Linux or macOS, where a path can be opened without a race")
        self.root = Path(folder).expanduser().resolve()
        if not self.root.is_dir():
            raise InputError("is not a folder", path=folder)
        if shell not in (True, False, "unconfined") or (read_only and shell == "unconfined"):
            raise ValueError(f'shell is True, False or, unless read_only, "unconfined"; got {shell!r}')
        if not timeout > 0 or not memory >= 10_000_000:
            raise ValueError("timeout must be above 0 seconds, and memory at least 10,000,000 bytes")
        self._folder, self._protected = Folder(self.root), Protected(self.root)
        self._shell = Shell(self._folder, timeout, int(memory), _variables(env))
        seen = {**_mounts(mounts), self.root: not read_only}
        if shell and shell != "unconfined":
            self._shell = ConfinedShell(self._shell, self._protected, seen, network=bool(network))
            if obstacle := self._shell.obstacle():
                logger.warning("The workspace offers its file tools and no shell, because %s", obstacle)
                shell = False
        self.tools: list[Tool] = [
            _WorkspaceTool(self.read_file),
            _WorkspaceTool(self.find_files),
            _WorkspaceTool(self.search_files),
            *(_WorkspaceTool(each, once=True) for each in (self.write_file, self.edit_file) if not read_only),
            *([_WorkspaceTool(self._run, name="shell", once=True, timeout=None)] if shell else []),
        ]

    @property
    def fingerprint(self) -> str:
        """What a journal knows it by. Neither its files nor its options count, so that no change repeats a command."""
        return str(self.root)

    def read_file(self, path: str, start: int = 1, lines: int | None = None) -> ToolResult:
        """Read a file, or some lines of it. The first line is 1."""
        real = self._folder.resolve(path)
        data = self._folder.read(real)
        if format_of(data):
            return ToolResult("[Image]", images=(Image(data).url,))
        whole = re.findall(r".*\n|.+", TextFile(data, path).text)
        if not 0 <= start <= max(len(whole), 1) or (lines is not None and lines < 1):
            raise ValueError(
                f"{path} has {len(whole)} lines. start must be one of them, and lines at least 1"
            )
        text = "".join(whole[max(start - 1, 0) :][:lines])
        return ToolResult(text, details={"file": str(real), "seen": version(data)})

    def find_files(self, pattern: str) -> str:
        """List the files that match a glob, such as *.py or src/**."""
        folder, _, name = re.split(r"[*?[{]", pattern)[0].rpartition("/")
        start = self._folder.resolve(folder or "/" * pattern.startswith("/"))
        rest = pattern.removeprefix(f"{folder}/")
        if rest == name and (start / name).is_dir():
            start, rest = self._folder.resolve(str(start / name)), "**"
        matches = glob_matcher(rest if "/" in pattern else f"**/{rest}")
        paths = self._folder.files(start) if start.is_dir() else ()
        return _listed(
            self._folder.name(path) for path in paths if matches(path.relative_to(start).as_posix())
        )

    def search_files(self, pattern: str, path: str = ".") -> str:
        """Find the lines that match a text or a regex, in a file or a folder."""
        start, matches = self._folder.resolve(path), line_matcher(pattern)
        if not start.exists():
            raise FileNotFoundError(f"{path}: No such file or directory")

        def lines_of(file: Path) -> Iterator[str]:
            name = self._folder.name(file)
            try:
                text = escaped(TextFile(self._folder.read(self._folder.resolve(name)), name).text)
            except (OSError, ValueError, InputError):
                if file == start:
                    raise
                return
            for number, line in enumerate(text.split("\n") if matches(text) else (), 1):
                if matches(line):
                    yield f"{name}:{number}: {line[:_LINE]}"

        return _listed(line for file in self._folder.files(start) for line in lines_of(file))

    def write_file(self, path: str, content: str) -> ToolResult:
        """Create a file, or replace all of it."""

        def change(file: TextFile | None, is_known: bool) -> bytes:
            if not is_known:
                raise ValueError(
                    f"{path} has changes that you have not seen, so nothing was written. Read it first"
                )
            return content.encode() if file is None else file.rewritten(content)

        return self._change(path, change, "Wrote")

    def edit_file(self, path: str, old: str, new: str) -> ToolResult:
        """Replace the text old, which must be in the file exactly once, by new."""

        def change(file: TextFile | None, is_known: bool) -> bytes:
            if file is None:
                raise FileNotFoundError(f"{path}: No such file or directory")
            return file.edited(old, new)

        return self._change(path, change, "Edited")

    async def _run(self, command: str) -> ToolResult:
        """Run a shell command in the workspace's folder. Each call starts afresh."""
        return await self._shell.run(command)

    def snapshot(self) -> dict[str, str]:
        """The state of each file, as plain data for `changes`."""
        states = {}
        for path in self._folder.files(self.root):
            with suppress(OSError):
                found, name = path.lstat(), self._folder.name(path)
                states[name] = f"{found.st_mode} {found.st_size} {found.st_mtime_ns}"
                with suppress(ValueError, InputError):
                    if found.st_size <= _HASHED:
                        states[name] = f"{found.st_mode} {version(self._folder.read(path))}"
        return states

    def changes(self, before: Mapping[str, str]) -> dict[str, str]:
        """Each file that differs from a `snapshot`, with "added", "changed" or "deleted"."""
        now = self.snapshot()
        return {
            name: "deleted" if name not in now else "changed" if name in before else "added"
            for name in sorted({*before, *now})
            if before.get(name) != now.get(name)
        }

    def _change(self, name: str, change: Callable[[TextFile | None, bool], bytes], verb: str) -> ToolResult:
        path, versions = self._folder.resolve(name), Versions.of_run()
        if self._protected.forbids(path):
            raise PermissionError(f"{name} is read-only: it belongs to git or to the Python environment")
        details = {"file": str(path)}

        def changed(data: bytes | None) -> bytes:
            file = None if data is None else TextFile(data, name)
            is_known = data is None or versions.is_known(str(path), version(data))
            new = change(file, is_known)
            details["diff"] = diff(
                file.text if file else "", TextFile(new, name).text, self._folder.name(path)
            )
            details.update(dict.fromkeys(["written", "seen"] if is_known else ["written"], version(new)))
            versions.note({"file": str(path), "written": details["written"]})  # before the next writer's turn
            return new

        self._folder.update(path, changed)
        return ToolResult(f"{verb} {name}", details=details)


class _WorkspaceTool(Tool):
    longest = 30_000
    follows_inputs = False

    def note(self, result: ToolResult) -> None:
        if result.details:
            Versions.of_run().note(result.details)


def _listed(lines: Iterable[str]) -> str:
    found = list(islice(lines, _LISTED + 1))
    more = [f"[Only the first {_LISTED:,} are shown. Narrow the search]"] * (len(found) > _LISTED)
    return "\n".join(found[:_LISTED] + more) or "No match"


def _variables(env: Mapping[str, str] | Iterable[str]) -> dict[str, str]:
    if isinstance(env, str):
        raise ValueError(f"env is a dict, or a list of names; got {env!r}")
    given = (
        dict(env)
        if isinstance(env, Mapping)
        else {name: os.environ[name] for name in env if name in os.environ}
    )
    for name, value in given.items():
        if not isinstance(value, str) or not re.fullmatch(r"[^=\0]+", name) or "\0" in value:
            raise ValueError(f"env[{name!r}] is not a variable's name with a text")
    return given


def _mounts(mounts: Iterable[Source] | Mapping[Any, str]) -> dict[Path, bool]:
    if isinstance(mounts, str | os.PathLike):
        raise ValueError(f"mounts is a list of paths; got {mounts!r}")
    modes = mounts if isinstance(mounts, Mapping) else dict.fromkeys(mounts, "ro")
    for path, mode in modes.items():
        if mode not in ("ro", "rw"):
            raise ValueError(f'A mount is "ro" or "rw"; got {mode!r} for {path}')
        if not Path(path).expanduser().exists():
            raise InputError("cannot be mounted: there is no such file or folder", path=path)
    return {Path(path).expanduser().resolve(): mode == "rw" for path, mode in modes.items()}
