"""A LoRA adapter on a frozen model, saved in peft's format."""

from __future__ import annotations

import json
import warnings
from pathlib import Path
from typing import Any

import torch
from transformers.utils.hub import cached_file
from transformers.utils.peft_utils import find_adapter_config_file

from scaffold.extend import needs
from scaffold_training.recipe import LoraSettings, ModelSettings

TEMPLATE = "chat_template.jinja"


def base_of(location: str) -> str | None:
    """The model under the adapter in a folder or on the hub. None if `location` is not an adapter."""
    config = find_adapter_config_file(location)
    return json.loads(Path(config).read_bytes())["base_model_name_or_path"] if config else None


class Adapter:
    """Freezes `model`, and puts trainable low-rank matrices into it: those of `settings.init` if that is an
    adapter, or else new ones. Raises ValueError if they do not fit.
    """

    def __init__(self, model: Any, settings: ModelSettings) -> None:
        with needs("train", "Training an adapter"):
            import peft
        assert settings.init
        self.dtype, self.template = getattr(torch, settings.dtype), settings.chat_template
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "fan_in_fan_out")  # peft sets it right, as GPT-2 needs
            if base_of(settings.init):
                self.wrapped: Any = peft.PeftModel.from_pretrained(model, settings.init, is_trainable=True)
                self.template = self.template or _template_of(settings.init)
            else:
                assert settings.lora
                self.wrapped = peft.get_peft_model(model, peft.LoraConfig(**_options(settings.lora, model)))

    def save(self, folder: Path) -> None:
        """Write the adapter's weights and settings, and its chat template if that is not the base's."""
        trained = ((name, w) for name, w in self.wrapped.named_parameters() if w.requires_grad)
        weights = {name: weight.detach().to("cpu", self.dtype) for name, weight in trained}
        # Left to itself, peft asks the hub whether the vocabulary has grown.
        self.wrapped.save_pretrained(str(folder), state_dict=weights, save_embedding_layers=False)
        (folder / "README.md").unlink(missing_ok=True)  # an empty form, which would replace a user's own card
        if self.template:
            (folder / TEMPLATE).write_text(self.template, encoding="utf-8")


def _options(lora: LoraSettings, model: Any) -> dict[str, Any]:
    depth = model.config.get_text_config().num_hidden_layers
    if lora.layers is not None and not (lora.layers and all(a < b <= depth for a, b in lora.layers)):
        raise ValueError(f"model.lora.layers must be ranges [start, end] within the model's {depth} layers")
    return {
        "task_type": "CAUSAL_LM",
        "r": lora.rank,
        "lora_alpha": lora.alpha,
        "target_modules": lora.modules or "all-linear",
        "layer_replication": lora.layers,
    }


def _template_of(location: str) -> str | None:
    path = cached_file(location, TEMPLATE, _raise_exceptions_for_missing_entries=False)
    return Path(path).read_text(encoding="utf-8") if path else None
