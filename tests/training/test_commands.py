import codecs
import gzip
import json
import os
import signal
import socket
import subprocess
import sys

import pytest
import torch
from click.testing import CliRunner

from scaffold.files import InputError
from scaffold_training import cli
from scaffold_training.recipe_files import bundled_recipes, load_recipe, make_task
from scaffold_training.tasks.sample_file import SampleFile


def invoke(command, *args):
    return CliRunner().invoke(command, list(map(str, args)), catch_exceptions=False)


def test_train_then_eval_write_a_model_its_figures_and_their_plots(recipe_file):
    trained = json.loads(invoke(cli.train, recipe_file, "--json").stdout)
    assert (trained["model"], trained["steps"]) == (f"hf:{recipe_file.parent / 'model'}", 6)
    assert "words (3 problems): answer" in invoke(cli.evaluate, recipe_file, "--limit", 3).stdout
    results = recipe_file.parent / "model" / "results"
    result = json.loads((results / "letters.json").read_text())
    assert (result["training"]["step"], len(result["splits"]["words"]["problems"])) == (6, 3)
    assert {path.name for path in results.glob("*.png")} == {"letters-accuracy.png", "letters-context.png"}


def test_eval_before_training_says_what_to_do(recipe_file):
    with pytest.raises(InputError, match="run `scaffold train` first"):
        invoke(cli.evaluate, recipe_file)


def test_a_killed_run_goes_on_from_its_checkpoint(recipe_file):
    endless = ["--set", "train.steps=1000000", "--set", "train.checkpoint_seconds=0.01"]
    command = [sys.executable, "-m", "scaffold", "train", recipe_file, *endless]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        assert any("words: loss" in line for line in process.stderr)
        process.kill()
    saved = torch.load(recipe_file.parent / "model" / "checkpoint.pt")["progress"]["step"]
    output = invoke(cli.train, recipe_file, "--set", f"train.steps={saved + 1}").stderr
    assert output.split(",")[0].endswith(f"step {saved + 1}")


def test_ctrl_c_saves_a_checkpoint_and_exits_with_130(recipe_file, monkeypatch):
    from scaffold_training.schedule import Progress

    record = Progress.record
    monkeypatch.setattr(Progress, "record", lambda *args: (record(*args), signal.raise_signal(signal.SIGINT)))
    monkeypatch.setenv("RANK", "0")  # so that the second signal does not cut the save short
    assert invoke(cli.train, recipe_file).exit_code == 130
    assert json.loads((recipe_file.parent / "model" / "training.json").read_text())["step"] == 2


@pytest.mark.skipif(sys.platform != "linux", reason="names the loopback interface")
@pytest.mark.heavy
def test_two_processes_under_torchrun_share_training_and_evaluation(recipe_file):
    script = recipe_file.with_name("both.py")
    script.write_text(
        "import os, sys, torch\n"
        "from scaffold_training import cli, train\n"
        "torch.distributed.init_process_group('gloo')\n"
        "made, make = [], train.make_optimizers\n"
        "train.make_optimizers = lambda learner, settings: made.append(learner) or make(learner, settings)\n"
        "cli.train([sys.argv[1]], standalone_mode=False)\n"
        "torch.save(made[0].state_dict(), sys.argv[1] + os.environ['RANK'])\n"
        "cli.evaluate([sys.argv[1], '--json'], standalone_mode=False)\n"
        "torch.distributed.destroy_process_group()\n"
    )
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
    launch = [
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        "--local-addr=127.0.0.1",
        f"--master-port={port}",
    ]
    done = subprocess.run(
        [sys.executable, "-m", "torch.distributed.run", *launch, script, recipe_file],
        env={**os.environ, "GLOO_SOCKET_IFNAME": "lo"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    torch.testing.assert_close(torch.load(f"{recipe_file}0"), torch.load(f"{recipe_file}1"), rtol=0, atol=0)
    first, second = torch.load(recipe_file.parent / "model" / "checkpoint.pt")["streams"]
    assert first["pool"] != second["pool"]
    _, result = done.stdout.splitlines()
    assert json.loads(result)["splits"]["words"]["count"] == 12


@pytest.mark.parametrize("name", bundled_recipes())
def test_bundled_recipes_are_valid(name):
    assert load_recipe(name).name == name


@pytest.mark.parametrize(
    "save",
    [
        lambda text: codecs.BOM_UTF8 + text.replace("\n", "\r\n").encode(),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("float32", "Float32").encode(),
        lambda text: f"# café\n{text}".encode("cp1252"),
        lambda text: gzip.compress(text.encode()),
    ],
)
def test_a_recipe_reads_the_same_however_it_was_saved(recipe_file, save):
    expected = load_recipe(recipe_file)
    recipe_file.write_bytes(save(recipe_file.read_text()))
    assert load_recipe(recipe_file) == expected


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("train.stepz=3", r"letters\.toml: train\.stepz"),
        ("train.steps=", "set `steps`, `epochs` or `seconds`"),
        ("train.epochs=2", "never run out"),
        ("batch.rows=0", r"batch\.rows"),
        ("train.steps.more=1", "steps is not a table"),
        ("task.name=nowhere:Task", "nowhere: cannot be loaded"),
        ("task.name=json:JSONDecoder", "not a subclass"),
        ("task.options.size=3", "task.options.*size"),
        ("model.config.hiden_size=8", "llama has no setting hiden_size"),
        ("model.config.hidden_size=wide", "hidden_size"),
        ("model.architecture=lama", "lama"),
    ],
)
def test_a_wrong_setting_is_named(recipe_file, override, message):
    with pytest.raises(InputError, match=message):
        invoke(cli.train, recipe_file, "--set", override)


@pytest.mark.parametrize(
    ("text", "message"),
    [("a = 1\nb = \n", "line 2"), ("a = " + "[" * 5000, "nested too deeply"), ("#" * 2**21, "larger than")],
    ids=["broken", "deep", "large"],
)
def test_a_broken_recipe_is_refused(recipe_file, text, message):
    recipe_file.write_text(text)
    with pytest.raises(InputError, match=message):
        load_recipe(recipe_file)


def test_a_file_of_samples_trains_for_its_epochs(recipe_file):
    samples = [{"user": f"{n}é", "assistant_prefix": "", "assistant_content": "yes"} for n in range(40)]
    recipe_file.with_name("steps.jsonl").write_text("\n".join(map(json.dumps, samples)))
    task = 'task = { name = "scaffold_training.tasks.sample_file:SampleFile", options.path = "steps.jsonl" }'
    text = recipe_file.read_text().replace('task.name = "last_letter.py:LastLetter"', task)
    recipe_file.write_text(text.replace("steps = 6", "epochs = 3"))
    task = make_task(load_recipe(recipe_file))
    assert (task.size, len(task.held_out()["held out"])) == (38, 2)
    invoke(cli.train, recipe_file)
    assert (
        3 * 38 <= json.loads((recipe_file.parent / "model" / "training.json").read_text())["samples"] < 5 * 38
    )


def test_a_malformed_sample_is_refused_with_its_line(tmp_path):
    (tmp_path / "steps.jsonl").write_text('{"user": "a", "assistant_content": "b"}\n\n{"user": "a"}\n')
    with pytest.raises(InputError, match=r"line 3: .*assistant_content"):
        SampleFile(str(tmp_path / "steps.jsonl"))
