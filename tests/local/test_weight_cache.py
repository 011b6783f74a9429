import json
import os
import shutil

import pytest
from click.testing import CliRunner

from scaffold import Request
from scaffold.cli import command
from scaffold_generators import Local
from scaffold_generators.local import integers, weight_cache

pytestmark = pytest.mark.skipif(not integers.TILES, reason="only x86's weights are cached")


@pytest.fixture
def model(folder, tmp_path):
    return shutil.copytree(folder("qwen3"), tmp_path / "model")


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("SCAFFOLD_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(weight_cache, "WORTH_CACHING", 0)
    return tmp_path / "cache" / "weights"


@pytest.fixture
def start(cache, monkeypatch):
    """Load a model, and give its reply and the number of layers that had to be packed."""
    packed, lay_out = [], integers.lay_out
    monkeypatch.setattr(integers, "lay_out", lambda *args: packed.append(1) or lay_out(*args))

    async def start(path):
        packed.clear()
        reply = await Local(path, quantize="int8").generate(Request("a task", max_tokens=12))
        return reply.text, len(packed)

    return start


async def test_a_second_start_packs_nothing_and_says_the_same(start, model, cache):
    text, packed = await start(model)
    [file] = cache.iterdir()
    written = file.stat()
    assert (packed, await start(model), file.stat().st_ino) == (9, (text, 0), written.st_ino)


@pytest.mark.parametrize(
    ("damage", "packed"),
    [
        (lambda data: data[:100] + bytes([data[100] ^ 1]) + data[101:], 1),
        (lambda data: data[: len(data) // 2], 9),
        (lambda data: data.replace(b'"layers"', b'"layerz"'), 9),
        (lambda data: data.replace(b'head": [0,', b'head": [8,'), 1),
        (lambda data: b"", 9),
    ],
)
async def test_a_damaged_file_is_built_again(start, model, cache, damage, packed):
    text, _ = await start(model)
    [file] = cache.iterdir()
    data = damage(file.read_bytes())
    file.unlink()
    file.write_bytes(data)
    assert [await start(model), await start(model)] == [(text, packed), (text, 0)]


async def test_a_changed_model_takes_the_place_of_the_old_one(start, model, cache, folder):
    old, _ = await start(model)
    (model / "model.safetensors").unlink()
    shutil.copy2(folder("qwen3", noise=0.5) / "model.safetensors", model)
    new, packed = await start(model)
    assert (new != old, packed, len(list(cache.iterdir()))) == (True, 9, 1)


async def test_files_that_nobody_needs_are_swept(start, model, cache, folder):
    await start(model)
    shutil.rmtree(model)
    for name in ("old.part", "new.part"):
        (cache / name).touch()
    os.utime(cache / "old.part", (0, 0))
    await start(folder("qwen3"))
    assert sorted(path.name[:5] for path in cache.iterdir()) == ["new.p", "qwen3"]


async def test_a_failed_write_leaves_nothing_and_fails_nothing(start, model, cache, monkeypatch):
    def full(self, file, layers):
        raise OSError("No space left on device")

    monkeypatch.setattr(weight_cache.WeightCache, "_fill", full)
    assert ((await start(model))[1], list(cache.iterdir())) == (9, [])


async def test_the_command_shows_and_clears_it_and_leaves_trained_models(start, model, cache):
    await start(model)
    [file] = cache.iterdir()
    (cache.parent / "models").mkdir()
    (cache.parent / "models" / "mine").touch()
    assert file.name in CliRunner().invoke(command, ["cache"]).stdout
    assert (
        json.loads(CliRunner().invoke(command, ["cache", "weights", "--json"]).stdout)["bytes"]
        == file.stat().st_size
    )
    assert CliRunner().invoke(command, ["cache", "models", "--clear"]).exit_code == 2
    assert CliRunner().invoke(command, ["cache", "--clear"]).exit_code == 0
    assert [path.name for path in cache.parent.glob("*/*")] == ["mine"]
