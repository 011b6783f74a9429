"""LoRA adapters. They are merged into the weights on loading, so they cost nothing afterwards."""

from __future__ import annotations

import json
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import huggingface_hub
import torch
from transformers.utils.peft_utils import find_adapter_config_file

from scaffold.extend import needs

CONFIG = "adapter_config.json"


def is_adapter(location: str, revision: str | None) -> bool:
    """Whether a folder or a name on the hub is an adapter alone, with no model beside it."""
    config = find_adapter_config_file(location, revision=revision)
    return config is not None and not any(Path(config).parent.glob("model*.safetensors"))


def fetch(location: str, revision: str | None, allow_pickle: bool) -> Path:
    """An adapter's folder, downloaded if need be. Raises ValueError if it holds none."""
    weights = ["adapter_model.safetensors", *(["adapter_model.bin"] if allow_pickle else [])]
    folder = Path(location)
    if not folder.is_dir():
        files = [CONFIG, *weights, "tokenizer*", "*tokens*.json", "chat_template.jinja"]
        folder = Path(huggingface_hub.snapshot_download(location, revision=revision, allow_patterns=files))
    if not (folder / CONFIG).is_file():
        raise ValueError(f"it has no {CONFIG}")
    if not any((folder / name).is_file() for name in weights):
        raise ValueError(
            f"it has no {weights[0]}. To read a pickle that you trust, use Local(..., allow_pickle=True)"
        )
    return folder


def base_of(folder: Path) -> tuple[str, str | None]:
    """The model that an adapter was trained on, and its revision. A path may be relative to the adapter."""
    config = json.loads((folder / CONFIG).read_bytes())
    base = config.get("base_model_name_or_path")
    if not base or not isinstance(base, str):
        raise ValueError("it does not name its base. Use Local(base, adapter=...)")
    return str((folder / base).resolve()) if (folder / base).is_dir() else base, config.get("revision")


def merge(model: Any, folder: Path) -> Any:
    """The model with an adapter's changes. Raises ValueError if the adapter is not one of this model."""
    with needs("local", "An adapter"):
        import peft

    config = peft.PeftConfig.from_pretrained(str(folder))
    if config.is_prompt_learning:
        raise ValueError("it is a learned prompt, which cannot be merged into weights")
    config.base_model_name_or_path, config.inference_mode = None, True
    # New layers start from random numbers, and peft warns of just what is checked here.
    with torch.random.fork_rng(devices=[]), warnings.catch_warnings(action="ignore"):
        adapted = peft.PeftModel(model, config)
        report = adapted.load_adapter(str(folder), "default", torch_device="cpu")
        if strays := [*report.unexpected_keys, *report.missing_keys]:
            raise ValueError(f"it does not fit this model, at {strays[0]}")
        _untie(model)
        return adapted.merge_and_unload()


def _untie(model: Any) -> None:
    """A merge changes a weight in place, and tied embeddings and replicated layers share theirs."""
    uses = Counter(weight.data_ptr() for _, weight in model.named_parameters(remove_duplicate=False))
    for module in model.modules():
        if (layer := getattr(module, "base_layer", None)) is not None and uses[layer.weight.data_ptr()] > 1:
            layer.weight = torch.nn.Parameter(layer.weight.clone(), requires_grad=False)
