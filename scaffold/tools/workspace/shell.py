"""Running a command under limits, confined by bubblewrap.

The command gets namespaces of its own, in which there is only what is mounted here. Its first process is number 1
there. So when that ends or is killed, the kernel ends all the others, however they have detached themselves.
"""

from __future__ import annotations

import json
import os
import shutil
import signal
import site
import subprocess
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from glob import glob
from pathlib import Path
from time import monotonic

import anyio
import anyio.to_thread

from ...runtime.calls.live import LIVE
from ...runtime.protocol import ToolResult
from .folder import Folder
from .protected import PYTHON_PARTS, Protected, python_prefixes

OUTPUT = 10_000_000  # bytes
PROCESSES = 1000

_WATCH = 0.1  # seconds between two looks at a command's processes
_SYSTEM = ("/usr", "/bin", "/sbin", "/lib", "/lib32", "/lib64", "/nix/store")
_ETC = ("alternatives", "hosts", "java*", "ld.so.cache", "passwd", "R")  # each mount costs half a millisecond
_ETC_NETWORK = ("nsswitch.conf", "resolv.conf", "ssl/certs", "ssl/cert.pem", "pki/tls/certs", "pki/ca-trust")
_CONFINED = "--unshare-all --cap-drop ALL --new-session --die-with-parent --as-pid-1 --proc /proc --dev /dev"
# It stays as process 1, which ignores signals as no command expects to. The limit is on what a process writes to,
# since many programs reserve far more addresses than they use.
_FIRST = 'ulimit -c 0; ulimit -d "$1" 2>/dev/null; "$2" -c "$3"; exit $?'


class Shell:
    """Commands in a folder, with limits and without confinement."""

    def __init__(self, folder: Folder, timeout: float, memory: int, env: Mapping[str, str]) -> None:
        self.folder, self.timeout, self.memory = folder, timeout, memory
        self.env = {
            "PATH": f"{os.path.dirname(sys.executable)}:/usr/local/bin:/usr/bin:/bin:/usr/sbin:/sbin",
            "HOME": "/tmp",
            "LANG": "C.UTF-8",
            "PYTHONDONTWRITEBYTECODE": "1",  # a cached module hides an edit of the same size in the same second
            **({"PYTHONUSERBASE": site.getuserbase()} if site.ENABLE_USER_SITE else {}),
            **env,
        }

    async def run(self, command: str) -> ToolResult:
        await self.prepare()
        output, problem, deadline = bytearray(), "", monotonic() + self.timeout
        with self.start(command) as (process, first):
            assert process.stdout is not None
            pipe, look_at = process.stdout.fileno(), monotonic() + _WATCH
            os.set_blocking(pipe, False)
            while not problem:
                with anyio.move_on_after(min(look_at, deadline) - monotonic()):
                    await anyio.wait_readable(pipe)
                has_ended = process.poll() is not None
                data = process.stdout.read(2**16)  # None if there is nothing yet
                if not data and (has_ended or data is not None):
                    process.wait()
                    break
                output += data or b""
                if len(output) > OUTPUT:
                    problem = f"it wrote more than the limit of {OUTPUT:,} bytes"
                elif monotonic() >= deadline:
                    problem = f"it timed out after {self.timeout:g} seconds"
                elif monotonic() >= look_at:
                    problem, look_at = self.excess(first), monotonic() + _WATCH
        text = output[:OUTPUT].decode(errors="replace")
        if problem:
            return ToolResult(f"The command was stopped: {problem}\n{text}", is_error=True)
        # A failing test is a finding and not a broken call, so it is no error.
        return ToolResult(
            f"Exit code {process.returncode}\n{text}" if process.returncode else text or "(no output)"
        )

    async def prepare(self) -> None:
        """Do what is too slow for the event loop."""

    @contextmanager
    def start(self, command: str) -> Iterator[tuple[subprocess.Popen[bytes], int]]:
        """The process that we wait for, and the id of the command's first. None of them outlives the block."""
        with self._spawn([], command, self.env, []) as process:
            try:
                yield process, process.pid
            finally:
                with suppress(ProcessLookupError, PermissionError):
                    os.killpg(process.pid, signal.SIGKILL)

    def excess(self, first: int) -> str:
        """The limit that the command's processes together have passed, or ""."""
        return ""

    def _spawn(
        self, prefix: list[str], command: str, env: Mapping[str, str], descriptors: list[int]
    ) -> subprocess.Popen[bytes]:
        shell = shutil.which("bash", path="/usr/bin:/bin") or "/bin/sh"
        return subprocess.Popen(
            [*prefix, "/bin/sh", "-c", _FIRST, "sh", str(self.memory // 1024), shell, command],
            bufsize=0,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            cwd=self.folder.root,
            env=env,
            pass_fds=descriptors,
            start_new_session=True,
        )


class ConfinedShell(Shell):
    """The same under bubblewrap. `mounts` has each path that it sees, the folder's too, and whether it may write."""

    def __init__(
        self, shell: Shell, protected: Protected, mounts: Mapping[Path, bool], *, network: bool
    ) -> None:
        super().__init__(shell.folder, shell.timeout, shell.memory, shell.env)
        self._protected, self._mounts, self._network = protected, mounts, network
        self._program = shutil.which("bwrap")
        self._is_prepared = False
        self._system = self._system_arguments()

    def obstacle(self) -> str:
        """Why it cannot run here, or ""."""
        if self._program is None or sys.platform != "linux":
            return "bubblewrap is not installed (on Linux: apt install bubblewrap)"
        try:
            with self.start("true", protect=False) as (process, _):
                said = process.communicate(timeout=30)[0].decode(errors="replace").strip()
        except (OSError, subprocess.TimeoutExpired) as error:
            return f"bubblewrap cannot run: {error}"
        return f"bubblewrap cannot run: {said or 'it failed'}" if process.returncode else ""

    async def prepare(self) -> None:
        if not self._is_prepared:
            await anyio.to_thread.run_sync(self._protected.repositories)
            self._is_prepared = True

    def _hidden(self) -> list[Path]:
        hidden = [path for path in self._protected.hidden() if any(map(path.is_relative_to, self._mounts))]
        frame = LIVE.get()
        # Only what exists can be hidden, and a command must not choose the key.
        keys = [Path(str(path).removesuffix("wal") + "key") for path in hidden if path.name.endswith("-wal")]
        if frame and frame.run.journal and not set(keys) <= set(hidden):
            frame.run.journal.create_key()
        return sorted({*hidden, *filter(Path.exists, keys)})

    @contextmanager
    def start(self, command: str, protect: bool = True) -> Iterator[tuple[subprocess.Popen[bytes], int]]:
        with ExitStack() as stack:
            descriptors: list[int] = []
            arguments = [*self._system, *self._folder_arguments(stack, descriptors, protect)]
            # Through a file, so that the variables are not in the list of processes, and do not reach bubblewrap.
            file = stack.enter_context(open(os.memfd_create("arguments"), "w+b"))
            file.write(b"".join(os.fsencode(each) + b"\0" for each in arguments))
            file.seek(0)
            reading, writing = os.pipe()
            info = stack.enter_context(open(reading, "rb"))
            prefix = [str(self._program), "--args", str(file.fileno()), "--info-fd", str(writing)]
            try:
                process = stack.enter_context(
                    self._spawn(prefix, command, {}, [*descriptors, file.fileno(), writing])
                )
            finally:
                os.close(writing)
            first = process.pid
            try:
                first = json.loads(info.read() or "{}").get("child-pid", first)
                yield process, first
            finally:
                if process.poll() is None:  # bubblewrap ends once the kernel has ended them all
                    with suppress(ProcessLookupError):
                        os.kill(first, signal.SIGKILL)

    def excess(self, first: int) -> str:
        root = f"/proc/{first}/root"
        with suppress(OSError):
            if os.path.samefile(f"{root}/proc", "/proc"):  # bubblewrap is still setting up
                return ""
        processes = glob(f"{root}/proc/[0-9]*")
        if len(processes) > PROCESSES:
            return f"it had more than the limit of {PROCESSES:,} processes"
        # The first figure is quick to get, but counts twice what processes share.
        for file, kind in ("status", "VmRSS:"), ("smaps_rollup", ("Pss_Anon:", "Pss_Shmem:")):
            if sum(_kilobytes(f"{process}/{file}", kind) for process in processes) * 1024 <= self.memory:
                return ""
        return f"it needed more than the limit of {self.memory:,} bytes of memory"

    def _system_arguments(self) -> list[str]:
        arguments = [*_CONFINED.split(), *["--share-net"] * self._network]
        for scratch in "/tmp", "/dev/shm":
            arguments += ["--size", str(self.memory), "--tmpfs", scratch]
        shared = [path for name in _ETC + _ETC_NETWORK * self._network for path in glob(f"/etc/{name}")]
        for prefix in python_prefixes():  # not all of it: it may be a home folder, or another project
            parts = PYTHON_PARTS + ("share", "ssl") * (prefix / "conda-meta").exists()
            shared += [str(prefix / part) for part in parts]
        shared += [site.getusersitepackages()] * bool(site.ENABLE_USER_SITE)
        shared = [*_SYSTEM, *(path for path in shared if not any(map(Path(path).is_relative_to, _SYSTEM)))]
        for path in filter(os.path.exists, shared):
            is_alias = os.path.islink(path) and os.readlink(path) in ("lib", f"usr{path}")
            arguments += ["--symlink", os.readlink(path), path] if is_alias else ["--ro-bind", path, path]
        for name, value in self.env.items():
            arguments += ["--setenv", name, value]
        return arguments

    def _folder_arguments(self, stack: ExitStack, descriptors: list[int], protect: bool) -> Iterator[str]:
        root, mounts = self.folder.root, dict(self._mounts)
        hidden = self._hidden() if protect else []
        if protect and mounts[root]:
            self._guard_repositories(stack)
            mounts |= dict.fromkeys(self._protected.read_only(), False)
            # A mount cannot be renamed. Without one on each folder above, the whole could be swapped for another.
            for path in [*mounts, *hidden]:
                for above in (folder for folder in reversed(path.parents) if root in folder.parents):
                    mounts.setdefault(above, mounts[above.parent])
        for path, writable in sorted(mounts.items()):
            option = "--bind" if writable else "--ro-bind"
            if path.is_relative_to(root):  # by descriptor, since another command may be changing the folder
                descriptors.append(stack.enter_context(self.folder.open(path, os.O_PATH)))
                yield from (f"{option}-fd", str(descriptors[-1]), str(path))
            else:
                yield from (option, str(path), str(path))
        for path in hidden:
            yield from ("--ro-bind", "/dev/null", str(path))
        yield from ("--remount-ro", "/dev", "--remount-ro", "/", "--chdir", str(root))

    def _guard_repositories(self, stack: ExitStack) -> None:
        """Only what exists can be mounted. So make `hooks`, and afterwards undo a redirection to another config."""
        for git in filter(lambda git: (git / "config").is_file(), self._protected.repositories()):
            folder = stack.enter_context(self.folder.open(git, os.O_DIRECTORY))
            with suppress(OSError):
                os.mkdir("hooks", dir_fd=folder)
            stack.callback(_remove, "commondir", folder)


def _remove(name: str, folder: int) -> None:
    with suppress(OSError):
        os.unlink(name, dir_fd=folder)


def _kilobytes(file: str, kinds: str | tuple[str, ...]) -> int:
    with suppress(OSError), open(file, errors="replace") as lines:
        return sum(int(line.split()[1]) for line in lines if line.startswith(kinds))
    return 0
