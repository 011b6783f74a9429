import json

import pytest
import torch
from click.testing import CliRunner
from safetensors.torch import load_file
from transformers import AutoConfig, AutoModelForCausalLM

from scaffold import InputError, Runtime, gen, recursive
from scaffold_training import cli
from scaffold_training.encoding import build_tokenizer
from scaffold_training.recipe_files import load_recipe, make_task
from scaffold_training.train import train

ANSWERS = {"cat": "meow", "dog": "woof"}
SIZES = {"hidden_size": 32, "intermediate_size": 64, "num_hidden_layers": 3, "num_attention_heads": 2}


@recursive
async def ask(word: str) -> str:
    return await gen(word, max_tokens=6)


@pytest.fixture
def overrides(tmp_path):
    """Saves a random base model, and gives the settings that make the recipe `adapter` tune it on ANSWERS."""

    def make(architecture="llama"):
        torch.manual_seed(0)
        tokenizer = build_tokenizer(None)
        ids = {"vocab_size": len(tokenizer), "bos_token_id": 0, "eos_token_id": 0}
        config = AutoConfig.for_model(architecture, **SIZES, **ids, initializer_range=0.2)
        AutoModelForCausalLM.from_config(config).save_pretrained(tmp_path / "base")
        tokenizer.save_pretrained(tmp_path / "base")
        samples = [{"user": word, "assistant_content": answer} for word, answer in ANSWERS.items()]
        (tmp_path / "steps.jsonl").write_text("\n".join(map(json.dumps, samples)))
        paths = {"task.options.path": "steps.jsonl", "model.init": "base", "output": "tuned"}
        return [
            *(f"{key}={tmp_path / name}" for key, name in paths.items()),
            *("batch.row_tokens=32", "train.epochs=", "train.steps=80", "train.learning_rate=0.01"),
        ]

    return make


def run(*overrides, **options):
    recipe = load_recipe("adapter", overrides)
    train(recipe, make_task(recipe), **options)
    return recipe.folder


def answers(folder):
    runtime = Runtime(f"hf:{folder}")
    return {word: runtime.run_sync(ask, word).value for word in ANSWERS}


@pytest.mark.parametrize(
    ("architecture", "more"),
    [
        ("gpt2", []),
        (
            "llama",
            ["model.lora.layers=[[0, 1], [2, 3]]", "model.chat_template='Q {{ messages[0].content }}='"],
        ),
    ],
)
def test_an_adapter_learns_exported_samples_and_runs_as_a_model(architecture, more, overrides):
    folder = run(*overrides(architecture), *more)
    assert answers(folder) == ANSWERS
    assert all("lora_" in name for name in torch.load(folder / "checkpoint.pt")["learner"])
    assert not (folder / "model.safetensors").exists()


def test_an_interrupted_adapter_ends_with_the_same_weights(overrides, tmp_path):
    settings = [*overrides(), "train.steps=4"]
    whole = run(*settings, f"output={tmp_path / 'whole'}")
    run(*settings, stop=lambda: True)
    weights = [load_file(folder / "adapter_model.safetensors") for folder in (whole, run(*settings))]
    torch.testing.assert_close(*weights, rtol=0, atol=0)


def test_an_adapter_is_scored_and_trained_further_with_its_own_template(overrides, tmp_path):
    settings = overrides()
    first = run(*settings, "model.chat_template='Q {{ messages[0].content }}='")
    flags = [f"--set={each}" for each in (*settings, "task.options.held_out_share=0.5")]
    result = CliRunner().invoke(cli.evaluate, ["adapter", *flags, "--json"], catch_exceptions=False)
    assert json.loads(result.stdout)["teacher_forced"]["held out"]["step"] == 1
    second = run(*settings, f"model.init={first}", f"output={tmp_path / 'further'}", "train.steps=1")
    assert answers(second) == ANSWERS


@pytest.mark.parametrize(
    ("setting", "error", "message"),
    [
        ("model.lora.layers=[[0, 9]]", ValueError, "within the model's 3 layers"),
        ("model.lora.modules=['wings']", ValueError, "wings"),
        ("model.init=", InputError, "needs a model in `init`"),
    ],
)
def test_an_adapter_that_does_not_fit_is_refused(setting, error, message, overrides):
    with pytest.raises(error, match=message):
        run(*overrides(), setting)
