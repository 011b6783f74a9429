import string
from functools import cache

import pytest
import torch
import transformers
from tokenizers import Tokenizer, decoders, models, pre_tokenizers

SMALL = {"hidden_size": 32, "num_hidden_layers": 2, "num_attention_heads": 4, "intermediate_size": 48}
ARCHITECTURES = {
    "gpt2": {"n_embd": 32, "n_layer": 2, "n_head": 4, "n_positions": 512},
    "llama": {**SMALL, "num_key_value_heads": 2, "max_position_embeddings": 512},
    "stablelm": {**SMALL, "num_key_value_heads": 4, "partial_rotary_factor": 0.5, "use_qkv_bias": True},
    "mistral": {**SMALL, "num_key_value_heads": 2, "sliding_window": 8},
    "gemma2": {**SMALL, "num_key_value_heads": 2, "head_dim": 8, "sliding_window": 8},
    "bloom": {"hidden_size": 32, "n_layer": 2, "n_head": 4},
    "gpt_neox": SMALL,
    "opt": {**SMALL, "ffn_dim": 48, "word_embed_proj_dim": 32},
    "qwen2": {**SMALL, "num_attention_heads": 2, "num_key_value_heads": 2},
    "qwen3": {**SMALL, "num_attention_heads": 6, "num_key_value_heads": 2, "head_dim": 32},
    "smollm3": {**SMALL, "num_attention_heads": 2, "num_key_value_heads": 1, "no_rope_layers": [1, 0]},
    "llama4_text": {
        **SMALL,
        "num_key_value_heads": 2,
        "head_dim": 8,
        "intermediate_size_mlp": 48,
        "num_local_experts": 2,
        "no_rope_layers": [1, 0],
        "floor_scale": 16,
        "attn_scale": 0.5,
    },
    "mamba": {"hidden_size": 32, "num_hidden_layers": 2, "state_size": 4},
    "t5": {
        "d_model": 32,
        "d_ff": 48,
        "d_kv": 8,
        "num_layers": 2,
        "num_heads": 4,
        "decoder_start_token_id": 1,
    },
}


def small_tokenizer():
    """Letters and a few merges, so that appended text can change the token before it."""
    merges = [(a, b) for a in "ab" for b in "abcde"]
    tokens = ["<eos>", "<unk>", *string.ascii_lowercase, *string.digits, *" :<>/\n", *map("".join, merges)]
    core = Tokenizer(models.BPE({token: i for i, token in enumerate(tokens)}, merges, unk_token="<unk>"))
    core.pre_tokenizer = pre_tokenizers.Split("\n", "isolated")
    core.decoder = decoders.Fuse()
    return transformers.PreTrainedTokenizerFast(tokenizer_object=core, eos_token="<eos>", unk_token="<unk>")


def byte_tokenizer():
    """Any text, with tokens that span the parts of JSON."""
    merges = [("{", '"'), ('"', ":"), ('"', "}"), ('"', ","), ("t", "r"), ("tr", "u"), ("tru", "e")]
    tokens = ["<eos>", "<unk>", *sorted(pre_tokenizers.ByteLevel.alphabet()), *map("".join, merges)]
    core = Tokenizer(models.BPE({token: i for i, token in enumerate(tokens)}, merges))
    core.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False)
    core.decoder = decoders.ByteLevel()
    tokenizer = transformers.PreTrainedTokenizerFast(
        tokenizer_object=core, eos_token="<eos>", unk_token="<unk>"
    )
    tokenizer.add_tokens(["<think>", "</think>"])
    return tokenizer


@pytest.fixture(scope="session")
def folder(tmp_path_factory):
    """Saves a tiny random model of an architecture, once for each set of options."""

    @cache
    def save(
        architecture,
        *,
        template=None,
        dtype=torch.float32,
        ends=False,
        noise=0.25,
        any_text=False,
        **settings,
    ):
        tokenizer = byte_tokenizer() if any_text else small_tokenizer()
        tokenizer.chat_template = template
        ids = {"vocab_size": len(tokenizer), "eos_token_id": 0, "bos_token_id": None, "pad_token_id": None}
        config = transformers.AutoConfig.for_model(architecture, **ARCHITECTURES[architecture], **ids)
        auto = (
            transformers.AutoModelForSeq2SeqLM if architecture == "t5" else transformers.AutoModelForCausalLM
        )
        torch.manual_seed(0)
        model = auto.from_config(config)
        with torch.no_grad():
            # As initialised, a model repeats one token whatever it reads, and would hide a wrong cache.
            for weight in model.parameters():
                weight += torch.randn_like(weight) * (noise if weight.dim() > 1 else noise / 5)
            if not ends:
                model.get_output_embeddings().weight[:2] = 0
        model.generation_config.update(**settings)
        path = tmp_path_factory.mktemp(architecture)
        model.to(dtype).save_pretrained(path)
        tokenizer.save_pretrained(path)
        return path

    return save


@pytest.fixture(scope="session")
def reference():
    """The greedy text of `transformers.generate` in float32."""

    @cache
    def load(path):
        seq2seq = transformers.AutoConfig.from_pretrained(path).is_encoder_decoder
        auto = transformers.AutoModelForSeq2SeqLM if seq2seq else transformers.AutoModelForCausalLM
        return auto.from_pretrained(path, dtype="float32"), transformers.AutoTokenizer.from_pretrained(path)

    @cache
    def text(path, prompt, tokens):
        model, tokenizer = load(path)
        inputs = tokenizer(prompt, return_tensors="pt", return_token_type_ids=False)
        ids = model.generate(**inputs, max_new_tokens=tokens, do_sample=False, pad_token_id=0)[0]
        start = 1 if model.config.is_encoder_decoder else inputs.input_ids.shape[1]
        return tokenizer.decode(ids[start:], skip_special_tokens=True)

    return text


@pytest.fixture
def passes(monkeypatch):
    """The rows of each forward pass of any engine, as (tokens read, slots) sizes."""
    from scaffold_generators.local.engine import Engine

    seen, run = [], Engine._run

    def record(self, work):
        seen.append([(len(row.tokens), len(row.slots)) for _, row in work])
        run(self, work)

    monkeypatch.setattr(Engine, "_run", record)
    return seen
