"""`Local(adapter=)`, against peft's own unmerged model."""

import json
import pickle
import shutil

import huggingface_hub.constants
import peft
import pytest
import torch
import transformers

from scaffold import GeneratorError, Request
from scaffold_generators import Local

ASKED = Request("1234", max_tokens=12)


def train(base, path, **options):
    """Saves a random adapter, and gives the text that peft writes with it."""
    torch.manual_seed(1)
    model = transformers.AutoModelForCausalLM.from_pretrained(base)
    options = {"target_modules": "all-linear", "fan_in_fan_out": model.config.model_type == "gpt2"} | options
    adapted = peft.get_peft_model(model, peft.LoraConfig(r=2, init_lora_weights=False, **options)).eval()
    adapted.save_pretrained(path, save_embedding_layers=False)
    tokenizer = transformers.AutoTokenizer.from_pretrained(base)
    ids = torch.tensor([tokenizer.encode(ASKED.prompt)])
    written = adapted.generate(input_ids=ids, max_new_tokens=12, do_sample=False, pad_token_id=0)
    return tokenizer.decode(written[0, 4:], skip_special_tokens=True)


@pytest.fixture
def adapter(folder, tmp_path):
    train(folder("llama"), tmp_path / "my adapter")
    return tmp_path / "my adapter"


def configure(adapter, **settings):
    file = adapter / "adapter_config.json"
    file.write_text(json.dumps(json.loads(file.read_text()) | settings))


@pytest.mark.filterwarnings("ignore:Model has `tie_word_embeddings")
@pytest.mark.parametrize(
    ("architecture", "options"),
    [
        ("llama", {}),
        ("llama", {"layer_replication": [(0, 2), (1, 2)]}),
        ("llama", {"layer_replication": [(1, 2)]}),
        ("gpt2", {}),
        ("gpt2", {"target_modules": ["lm_head"], "fan_in_fan_out": False}),
    ],
)
async def test_an_adapter_gives_pefts_text(folder, reference, tmp_path, architecture, options):
    base = folder(architecture)
    text = train(base, tmp_path, **options)
    assert text != reference(base, "1234", 12)
    state = torch.get_rng_state()
    for local in (pickle.loads(pickle.dumps(Local(base, adapter=tmp_path))), Local(tmp_path)):
        assert (await local.generate(ASKED)).text == text
    assert torch.equal(state, torch.get_rng_state())
    assert (await Local(base).generate(ASKED)).text == reference(base, "1234", 12)


async def test_an_adapter_and_its_base_come_from_the_hubs_cache(folder, adapter, tmp_path, monkeypatch):
    text = (await Local(adapter).generate(ASKED)).text
    configure(adapter, base_model_name_or_path="someone/base")
    for name, files in (("base", folder("llama")), ("lora", adapter)):
        cached = tmp_path / f"models--someone--{name}"
        shutil.copytree(files, cached / "snapshots" / ("0" * 40))
        (cached / "refs").mkdir()
        (cached / "refs" / "main").write_text("0" * 40)
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path))
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", True)
    for local in (Local("someone/lora"), Local("someone/base", adapter="someone/lora"), Local(adapter)):
        assert (await local.generate(ASKED)).text == text


def test_an_adapters_chat_template_replaces_the_bases(adapter):
    (adapter / "chat_template.jinja").write_text("x:{{ messages[0].content }}:")
    assert Local(adapter).count_prompt("12") == 5


def test_an_adapters_tokenizer_replaces_the_bases(folder, adapter):
    assert Local(adapter).count_tokens("true") == 4
    for file in folder("llama", any_text=True).glob("tokenizer*"):
        shutil.copy(file, adapter)
    assert Local(adapter).count_tokens("true") == 1


def test_the_fingerprint_tells_weights_adapters_bits_and_settings_apart(folder, adapter, tmp_path):
    base, other = folder("llama"), tmp_path / "other"
    train(base, other, lora_alpha=3)
    models = [base, folder("llama", repetition_penalty=1.5), adapter, other]
    prints = [Local(model, quantize=bits).fingerprint for model in models for bits in (None, "int8")]
    prints += [Local(base, adapter=path).fingerprint for path in (adapter, other)]
    configure(adapter, base_model_name_or_path="../base")
    for weights in (base, folder("llama", noise=0)):
        shutil.copytree(weights, tmp_path / "base", dirs_exist_ok=True)
        prints.append(Local(adapter).fingerprint)
    assert len(set(prints)) == len(prints)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: (path / "adapter_config.json").write_text("{"), "Cannot load the adapter"),
        (lambda path: (path / "adapter_model.safetensors").write_text("no"), "Cannot load the adapter"),
        (
            lambda path: (path / "adapter_model.safetensors").rename(path / "adapter_model.bin"),
            "allow_pickle",
        ),
        (lambda path: configure(path, base_model_name_or_path=None), "does not name its base"),
        (lambda path: configure(path, base_model_name_or_path="/no/where"), "no model folder /no/where"),
        (lambda path: configure(path, target_modules=["q_proj"]), "does not fit this model"),
        (lambda path: configure(path, r=3), "Cannot load the adapter"),
    ],
)
async def test_an_adapter_that_cannot_be_loaded_is_one_line(adapter, damage, message):
    damage(adapter)
    with pytest.raises(GeneratorError, match=message) as caught:
        await Local(adapter).generate(ASKED)
    assert "\n" not in str(caught.value)


async def test_an_adapter_of_another_model_is_refused(folder, adapter):
    with pytest.raises(GeneratorError, match="Cannot load the adapter"):
        await Local(folder("gpt2"), adapter=adapter).generate(ASKED)
    with pytest.raises(GeneratorError, match=r"no adapter_config\.json"):
        await Local(folder("llama"), adapter=folder("gpt2")).generate(ASKED)
