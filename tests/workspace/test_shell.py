"""The real bubblewrap, against files and a server that the tests make."""

import json
import os
import socket
import subprocess
import sys
import uuid

import anyio
import psutil
import pytest

from scaffold import Reply, Runtime, ToolCall
from scaffold.bundled import agent, code_agent
from scaffold.testing import Scripted
from scaffold.tools import Workspace

pytestmark = pytest.mark.usefixtures("bubblewrap")


@pytest.fixture
def shell(folder, call):
    return lambda command, **options: call("shell", Workspace(folder, **options), command=command).content


def marked(mark):
    found = psutil.process_iter(["cmdline"])
    return [process for process in found if any(mark in word for word in process.info["cmdline"] or ())]


def test_a_command_works_in_the_folder_with_the_user_s_packages(folder, shell):
    assert shell("python -c 'import pydantic, sys; print(sys.prefix)' > a; awk 1 a") == f"{sys.prefix}\n"
    assert (folder / "a").exists()
    assert shell("echo out; echo err >&2; exit 3") == "Exit code 3\nout\nerr\n"
    assert shell("cat; printf '\\xff'") == "\ufffd"
    assert shell("true") == "(no output)"


def test_it_sees_nothing_else_and_none_of_the_user_s_variables(folder, shell, monkeypatch):
    home = folder.parent / "home"
    home.mkdir()
    (folder / "link").symlink_to(folder.parent / "secret.txt")
    monkeypatch.setenv("HOME", str(home))
    monkeypatch.setenv("MY_TOKEN", "the secret")
    assert "the secret" not in shell("cat ../secret.txt link /proc/*/environ; env")
    assert shell("ls /proc/1/fd").split() == ["0", "1", "2"]  # one of a folder would lead out
    assert shell("ls ..") == "project\n"
    shell(f"echo x > ../new; mkdir -p {home}; echo x > {home}/new; echo x > link")
    assert sorted(os.listdir(folder.parent)) == ["home", "project", "secret.txt"] and not os.listdir(home)
    assert (folder.parent / "secret.txt").read_text() == "the secret"
    assert shell(f"test -w /usr -o -w {sys.prefix}/lib -o -w / -o -w /dev") == "Exit code 1\n"
    assert (
        shell("echo $MY_TOKEN", env=["MY_TOKEN"])
        == shell("echo $A", env={"A": "the secret"})
        == "the secret\n"
    )


def test_mounts_are_read_only_unless_they_say_otherwise(folder, shell):
    secret = folder.parent / "secret.txt"
    command = f"cat {secret}; echo new > {secret}"
    assert "the secret" in shell(command, mounts=[secret]) and secret.read_text() == "the secret"
    shell(command, mounts={secret: "rw"})
    assert secret.read_text() == "new\n"


def test_a_read_only_workspace_has_no_way_to_write(folder, shell):
    names = [tool.name for tool in Workspace(folder, read_only=True).tools]
    assert names == ["read_file", "find_files", "search_files", "shell"]
    assert "Read-only" in shell("touch a", read_only=True) and not os.listdir(folder)


def test_it_has_no_network_unless_given(shell):
    with socket.create_server(("127.0.0.1", 0)) as server:
        command = f"echo > /dev/tcp/127.0.0.1/{server.getsockname()[1]}"
        assert "refused" in shell(command)
        assert shell(command, network=True) == "(no output)"


@pytest.mark.parametrize("repository", [".", "deep/inner"])
def test_it_can_commit_but_not_change_what_git_runs(folder, shell, repository):
    git = folder / repository / ".git"
    subprocess.run(["git", "init", "-q", "--template=", git.parent], check=True)
    config = (git / "config").read_text()
    shell(
        f"cd {repository}; mkdir .git/hooks; echo x > .git/hooks/pre-commit; git config a.b c; echo x >> .git/config;"
        "rm .git/config; mv .git/hooks .git/old; mv .git old; echo ../mine > .git/commondir;"
        f"mv {folder}/deep {folder}/moved"
    )
    assert (git / "config").read_text() == config and not os.listdir(git / "hooks")
    assert not (git / "commondir").exists()
    commit = (
        "touch a && git add a && git -c user.name=A -c user.email=a@b commit -qm One && git log --format=%s"
    )
    assert shell(f"cd {repository} && {commit}") == "One\n"


def test_a_python_environment_in_the_folder_is_read_only(folder, shell, call, monkeypatch):
    (folder / ".venv/lib").mkdir(parents=True)
    monkeypatch.setattr(sys, "prefix", str(folder / ".venv"))
    shell("touch .venv/lib/a.pth; mv .venv old")
    assert call("write_file", path=".venv/lib/a.pth", content="x").is_error
    assert os.listdir(folder) == [".venv"] and not os.listdir(folder / ".venv/lib")


async def test_a_journal_in_the_folder_is_out_of_reach(folder, use):
    (folder / "runs").mkdir()
    workspace = Workspace(folder)
    await Runtime().run(
        use, workspace, "shell", command="true"
    )  # the journal comes after the folder was searched

    async def main():
        command = (
            "cat runs/* 2>/dev/null | wc -c; for f in runs/*; do echo x > $f; done; rm -r runs; mv runs old"
        )
        return (await use(workspace, "shell", command=command)).content

    runtime = Runtime(journal=folder / "runs/a.db", run_id="one")
    results = [(await runtime.run(main)).value for _ in range(2)]
    assert results[0] == results[1] and results[0].splitlines()[1] == "0"
    assert len((folder / "runs/a.db-key").read_bytes()) == 32
    later = await Runtime().run(use, Workspace(folder), "shell", command="cat runs/* 2>/dev/null | wc -c")
    assert later.value.content == "0\n"


DETACHED = (
    "setsid sh -c 'touch started; sleep 100; : {0}' >&- 2>&- & until [ -e started ]; do sleep .01; done;"
)


@pytest.mark.parametrize(
    ("rest", "said"), [("echo begun; sleep 100", "timed out after 2 seconds\nbegun"), ("", "no output")]
)
def test_neither_a_time_out_nor_an_end_leaves_a_process(folder, shell, rest, said):
    mark = uuid.uuid4().hex
    assert said in shell(DETACHED.format(mark) + rest, timeout=2)
    assert marked(mark) == []


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_a_cancellation_leaves_no_process(folder, use, backend):
    mark = uuid.uuid4().hex

    async def work():
        await use(Workspace(folder), "shell", command=DETACHED.format(mark) + "sleep 100")

    async def main():
        async with anyio.create_task_group() as group:
            group.start_soon(Runtime().run, work)
            while not (folder / "started").exists():
                await anyio.sleep(0.01)
            assert marked(mark)
            group.cancel_scope.cancel()
        assert marked(mark) == []

    anyio.run(main, backend=backend)


def test_memory_and_output_have_limits(shell):
    assert "MemoryError" in shell("python -c 'bytearray(200_000_000)'", memory=100_000_000)
    several = (
        "for n in 1 2 3; do python -c 'import time; a = b\"x\" * 60_000_000; time.sleep(60)' & done; wait"
    )
    assert "limit of 100,000,000 bytes of memory" in shell(several, memory=100_000_000)
    assert "No space" in shell("head -c 30000000 /dev/zero > /tmp/a", memory=20_000_000)
    endless = shell("yes")
    assert "limit of 10,000,000 bytes" in endless[:100] and len(endless) < 10_000_100


@pytest.mark.parametrize(
    "program", [None, "#!/bin/sh\necho 'No permissions to create a namespace' >&2; exit 1"]
)
def test_without_bubblewrap_there_is_a_shell_only_on_request(folder, shell, monkeypatch, caplog, program):
    if program:
        (folder.parent / "bwrap").write_text(program)
        (folder.parent / "bwrap").chmod(0o755)
    monkeypatch.setenv("PATH", str(folder.parent))
    assert "shell" not in [tool.name for tool in Workspace(folder).tools]
    assert ("No permissions" if program else "not installed") in caplog.text
    assert shell("cat ../secret.txt; sleep 100 &", shell="unconfined") == "the secret"
    assert "timed out" in shell("sleep 100", shell="unconfined", timeout=0.1)


def test_a_long_output_becomes_a_document_even_without_a_bound(folder):
    def calling(name, **arguments):
        return Reply("", tool_calls=(ToolCall("", name, json.dumps(arguments)),))

    search = Reply(
        "", tool_calls=(ToolCall("", "search_document", '{"name": "result1", "terms": ["43210"]}'),)
    )
    model = Scripted(calling("shell", command="seq 50000"), search, "Done")
    Runtime(model).run_sync(agent(tools=Workspace(folder).tools), "Count")
    assert "document result1" in model.prompts[1] and len(model.prompts[2]) < 2000
    assert "43210" in model.requests[2].prompt[-1]["content"]


def test_the_code_agent_has_the_same_tools(folder):
    code = (
        "await write_file('a', 'one\\n')\nawait shell('echo two >> a')\ndone(await read_file('a', start=2))"
    )
    worker = code_agent(tools=Workspace(folder).tools)
    assert Runtime(Scripted(f"```python\n{code}\n```")).run_sync(worker, "Go").value == "two\n"
