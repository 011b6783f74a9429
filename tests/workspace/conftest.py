import json
import os
import shutil

import pytest

from scaffold import Runtime, ToolCall
from scaffold.tools import Workspace, call_tool


@pytest.fixture
def folder(tmp_path):
    """A workspace's folder. Beside it lies a file that no tool may reach."""
    (tmp_path / "secret.txt").write_text("the secret")
    (tmp_path / "project").mkdir()
    return tmp_path / "project"


@pytest.fixture
def bubblewrap():
    if not shutil.which("bwrap") and not os.environ.get("REQUIRE_REAL_MODELS"):
        pytest.skip("bubblewrap is not installed")


@pytest.fixture
def use():
    """A call of a workspace's tool in the current frame."""

    async def use(workspace, name, **arguments):
        return await call_tool(ToolCall("1", name, json.dumps(arguments)), workspace.tools)

    return use


@pytest.fixture
def call(folder, use):
    """One call in a run of its own, on the folder or on another workspace."""

    def call(name, workspace=None, **arguments):
        async def calling():
            return await use(workspace or Workspace(folder, shell=name == "shell"), name, **arguments)

        return Runtime().run_sync(calling).value

    return call
