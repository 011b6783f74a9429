import importlib
import json

import pytest
from click.testing import CliRunner


@pytest.fixture
def load(repository, monkeypatch, tmp_path):
    """Imports an example, and leaves the test in an empty folder."""
    monkeypatch.syspath_prepend(repository / "examples")
    monkeypatch.chdir(tmp_path)
    return importlib.import_module


@pytest.fixture
def example(load):
    """Runs an example's command, and checks its exit status. The result has `.rows` under --json."""

    def example(name, *args, status=0, stdin=None):
        result = CliRunner().invoke(load(name).main, list(map(str, args)), stdin, catch_exceptions=False)
        assert result.exit_code == status, result.output
        if status:
            assert result.stderr.startswith("error: ") and len(result.stderr.splitlines()) <= 2
        elif "--json" in args:
            result.rows = [json.loads(line) for line in result.stdout.splitlines()]
        return result

    return example
