"""The wheel, with the lowest versions of the core's dependencies and nothing else, outside the checkout."""

import subprocess
import sys
import tomllib
import venv
import zipfile

import pytest

pytestmark = pytest.mark.timeout(600)

USER = '''
import generators, training
from pydantic import BaseModel
from scaffold import Runtime, gather, gen, recursive, self_call
from scaffold.bundled import agent
from scaffold import Reply, ToolCall
from scaffold.testing import Scripted

class Count(BaseModel):
    n: int

@recursive(model=lambda _: '{"n": 2}', memo=True)
async def leaves(height: int) -> int:
    width = (await gen(generators.PROMPT, output=Count)).n
    return sum(await gather(*(self_call(height - 1) for _ in range(width)))) if height else training.LEAF

def double(n: int) -> int:
    """Twice n."""
    return 2 * n

@recursive
async def uses_tools() -> str:
    model = Scripted(Reply("", tool_calls=(ToolCall("1", "double", '{"n": 21}'),)), "done")
    await agent(tools=[double], using=model)("task")
    return model.prompts[-1][-2:]
'''

TYPED = """
from typing import assert_type
from scaffold import Runtime, Text, gather, gen, recursive

@recursive(memo=True)
async def length(text: str) -> int:
    assert_type(await gen(text), Text)
    assert_type(await gen(text, output=list[int]), list[int])
    assert_type(await gather(length("a"), length("b")), list[int])
    return len(text)

class Agent:
    @recursive
    async def act(self, n: int) -> str:
        return str(n)

assert_type(Runtime().run_sync(length, "a").value, int)
assert_type(Runtime().run_sync(Agent().act, 1).value, str)
Runtime().run_sync(length, 1)  # type: ignore[arg-type]
"""


@pytest.fixture(scope="module")
def wheel(tmp_path_factory, repository):
    folder = tmp_path_factory.mktemp("wheel")
    subprocess.run(
        [sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", "-w", folder, repository], check=True
    )
    return next(folder.glob("*.whl"))


@pytest.fixture(scope="module")
def installed(tmp_path_factory, repository, wheel):
    folder = tmp_path_factory.mktemp("environment")
    venv.create(folder)
    declared = tomllib.loads((repository / "pyproject.toml").read_text())["project"]["dependencies"]
    lowest = [requirement.replace(">=", "==") for requirement in declared]
    pip = [sys.executable, "-m", "pip", "--python", folder / "bin" / "python"]
    subprocess.run([*pip, "install", "-q", wheel, *lowest], check=True)
    return folder / "bin"


@pytest.fixture
def scaffold(installed, tmp_path):
    files = {
        "generators.py": "PROMPT = 'p'",
        "training.py": "LEAF = 1",
        "mine.py": USER,
        "rows.jsonl": "1\n2\n",
    }
    for name, text in (files | {"f.cnf": "p cnf 1 1\n1 0\n"}).items():
        (tmp_path / name).write_text(text)
    return lambda line: subprocess.run(
        [installed / "scaffold", *line.split()], cwd=tmp_path, capture_output=True, text=True
    )


def test_the_wheel_has_the_models_the_recipes_and_the_page(wheel):
    with zipfile.ZipFile(wheel) as archive:
        sizes = {item.filename: item.file_size for item in archive.infolist()}
    for task in ("sat", "go"):
        assert 0 < sizes[f"scaffold_generators/tasks/{task}/weights/model.safetensors"] <= 8_000_000
    assert {
        "scaffold/py.typed",
        "scaffold/record/page/assets/page.html",
        "scaffold_training/recipes/go.toml",
    } <= set(sizes)
    assert {name.split("/")[0] for name in sizes if "dist-info" not in name} == {
        "scaffold",
        "scaffold_generators",
        "scaffold_training",
    }


@pytest.mark.parametrize(
    ("line", "output"),
    [
        ("run mine.py:leaves 5 --journal j.db --html j.html", "32\n"),
        ("run mine:uses_tools", "42\n"),
        ("map mine.py:leaves rows.jsonl", "2\n4\n"),
        ("sat f.cnf --model exact:sat", "sat"),
        ("--help", "Usage"),
    ],
)
def test_the_core_alone_works(scaffold, line, output):
    result = scaffold(line)
    assert (result.returncode, result.stdout[: len(output)]) == (0, output), result.stderr


@pytest.mark.parametrize(
    ("line", "extra"),
    [
        ("ask why --model openai/anything", "hosted"),
        ("ask why --model hf:anything", "local"),
        ("sat f.cnf", "local"),
        ("go XO../..../..../...X --model exact:go", "local"),
        ("train go", "train"),
        ("eval go", "train"),
        ("run mine.py:leaves 1 --otlp http://127.0.0.1:9", "otel"),
        ("ask why --model exact:sat --mcp server", "mcp"),
        ("map mine.py:leaves rows.jsonl --workers 2", "cluster"),
    ],
)
def test_a_missing_extra_is_one_line(scaffold, line, extra):
    result = scaffold(line)
    assert (result.returncode, len(result.stderr.splitlines())) == (2, 1), result.stderr
    assert f'pip install ".[{extra}]"' in result.stderr


def test_a_strict_type_check_sees_a_scaffold_s_real_types(installed, tmp_path):
    (tmp_path / "typed.py").write_text(TYPED)
    command = [
        sys.executable,
        "-m",
        "mypy",
        "--strict",
        "--python-executable",
        installed / "python",
        "typed.py",
    ]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout
