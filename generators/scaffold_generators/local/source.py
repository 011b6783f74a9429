"""Reading a model from a folder or the hub: quietly, without running its code, and with one line for a fault."""

from __future__ import annotations

import hashlib
import json
import os
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import huggingface_hub
import torch
import transformers
from transformers import PreTrainedConfig, PreTrainedTokenizerBase

from scaffold import GeneratorError
from scaffold.extend import redact

from . import adapters
from .quiet import DownloadBar, quiet

Kind = Literal["causal", "encoder-decoder", "masked"]

_CLASSES = {
    "causal": "AutoModelForCausalLM",
    "encoder-decoder": "AutoModelForSeq2SeqLM",
    "masked": "AutoModelForMaskedLM",
    "scoring": "AutoModelForSequenceClassification",
}
_PICKLES = ("pytorch_model*.bin", "adapter_model.bin")
_SAMPLE = 1 << 18  # bytes that a fingerprint reads at each of 64 places in a file
_LOADING = threading.RLock()  # transformers changes global state while it loads


@dataclass(frozen=True)
class Source:
    """Where a model is, and how to load it. `Local` describes the fields."""

    location: str
    device: str | None = None
    dtype: str | None = None
    revision: str | None = None
    trust_remote_code: bool = False
    allow_pickle: bool = False
    adapter: str | None = None
    quantize: str | None = None
    template_args: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        if self.quantize not in (None, "int8", "float16"):
            raise ValueError(f'quantize must be "int8", "float16" or None; got {self.quantize!r}')
        if self.quantize and (self.device not in (None, "cpu") or self.dtype not in (None, "float32")):
            raise ValueError("quantized weights run on the CPU in float32; leave device and dtype out")

    def fingerprint(self) -> str:
        """A digest of each folder's weights and settings, or a name and a revision, and how they are loaded."""
        parts = [f"hf:{_identity(self.location, self.revision)} {self.dtype or 'auto'}"]
        if Path(self.location).is_dir() and self._own_adapter:
            parts.append(f"base={_identity(*self._base)}")
        if self.adapter:
            parts.append(f"adapter={_identity(self.adapter, None)}")
        if self.template_args:
            parts.append(json.dumps(self.template_args, sort_keys=True, default=str))
        return " ".join([*parts, self.quantize] if self.quantize else parts)

    @property
    def is_as_stored(self) -> bool:
        """Whether `model` leaves the weights as their file has them."""
        return not self._adapters

    def folders(self) -> list[Path]:
        """Where the weights are, once `model` has downloaded them. Raises OSError if that cannot be told."""
        location, revision = self._base
        if not os.path.isdir(location):
            config = huggingface_hub.try_to_load_from_cache(location, "config.json", revision=revision)
            if not isinstance(config, str):
                raise FileNotFoundError(location)
            location = os.path.dirname(config)
        return [Path(location), *self._adapters]

    def config(self) -> PreTrainedConfig:
        config: PreTrainedConfig = self._read("AutoConfig")
        return config

    def tokenizer(self, config: PreTrainedConfig) -> PreTrainedTokenizerBase:
        """The base's, unless an adapter brings a tokenizer or a chat template of its own."""
        own = [str(folder) for folder in self._adapters if (folder / "tokenizer.json").is_file()]
        tokenizer: PreTrainedTokenizerBase = self._read("AutoTokenizer", *own[-1:], config=config)
        if len(tokenizer) <= len(tokenizer.all_special_ids):  # transformers makes up an empty one
            raise GeneratorError(f"Cannot load the model {self.location}: it has no tokenizer files")
        for folder in self._adapters:
            if (template := folder / "chat_template.jinja").is_file():
                with self._loading("adapter", str(folder)):
                    tokenizer.chat_template = template.read_text("utf-8-sig")
        return tokenizer

    def model(self, kind: Kind | Literal["scoring"]) -> Any:
        device = self.device or ("cpu" if self.quantize else _best_device())
        # Most CPUs are slower in 16 bits, and rounding would make a text depend on its batch.
        dtype = self.dtype or ("float32" if device.startswith("cpu") else "auto")
        if self.quantize and self.is_as_stored:
            dtype = "auto"  # mapped from the file, and never whole in float32
        safe = None if self.allow_pickle else True
        model, report = self._read(
            _CLASSES[kind],
            dtype=dtype,
            use_safetensors=safe,
            output_loading_info=True,
            tqdm_class=DownloadBar,
        )
        if missing := sorted(report["missing_keys"]):  # transformers would fill them with random numbers
            raise GeneratorError(
                f"{self.location} is not a whole {kind} language model: it has no weights for {missing[0]}"
            )
        for folder in self._adapters:
            with self._loading("adapter", str(folder)):
                model = adapters.merge(model, folder)
        try:
            return model.to(device).eval().requires_grad_(False)
        except (RuntimeError, AssertionError, ImportError) as error:
            raise GeneratorError(
                f"Cannot put {self.location} on the device {device}: {one_line(error)}"
            ) from error

    @cached_property
    def _own_adapter(self) -> Path | None:
        """The folder of `location`, if that is an adapter."""
        with self._loading("model", self.location):
            if adapters.is_adapter(self.location, self.revision):
                return adapters.fetch(self.location, self.revision, self.allow_pickle)
        return None

    @cached_property
    def _base(self) -> tuple[str, str | None]:
        """Where the whole model is, and its revision."""
        if self._own_adapter is None:
            return self.location, self.revision
        with self._loading("adapter", self.location):
            base, revision = adapters.base_of(self._own_adapter)
            return locate(base), revision

    @cached_property
    def _adapters(self) -> list[Path]:
        """The folders to merge into the base, in order."""
        folders = [self._own_adapter] if self._own_adapter else []
        if self.adapter:
            with self._loading("adapter", self.adapter):
                folders.append(adapters.fetch(self.adapter, None, self.allow_pickle))
        return folders

    def _read(self, auto_class: str, folder: str | None = None, **options: Any) -> Any:
        location, revision = (folder, None) if folder else self._base
        with self._loading("model", location):
            return getattr(transformers, auto_class).from_pretrained(
                location, revision=revision, trust_remote_code=self.trust_remote_code, **options
            )

    @contextmanager
    def _loading(self, what: str, location: str) -> Iterator[None]:
        try:
            with _LOADING, quiet():
                yield
        except Exception as error:  # each file format has errors of its own
            raise GeneratorError(
                f"Cannot load the {what} {location}: {self._explain(error, location)}"
            ) from error

    def _explain(self, error: Exception, location: str) -> str:
        if "trust_remote_code" in str(error):
            return (
                "it needs its own Python code. If you trust that code, use Local(..., trust_remote_code=True)"
            )
        if isinstance(error, OSError) and "model.safetensors" in str(error) and not self.allow_pickle:
            return "it has no model.safetensors. To read a pickle that you trust, use Local(..., allow_pickle=True)"
        if isinstance(error, OSError) and not Path(location).is_dir():
            return f"it is not a folder, and the hub did not give it ({one_line(error)})"
        return one_line(error)


def locate(name_or_folder: str | os.PathLike[str]) -> str:
    """A folder's full path, or a name for the hub. What can only be a path is never sent there."""
    where = os.path.expanduser(name_or_folder)
    if not where.strip():
        raise GeneratorError("A local model needs a name or a folder, as in hf:distilbert/distilgpt2")
    if where.lower().endswith(".gguf") and not os.path.isdir(where):
        raise GeneratorError(
            f"{redact(where)} is a GGUF file. Serve it with llama.cpp's llama-server, and use it as a hosted model"
        )
    if os.path.isfile(where):
        raise GeneratorError(f"{where} is a file; a local model is a folder that holds config.json")
    if os.path.isdir(where):
        if not any(Path(where, name).is_file() for name in ("config.json", adapters.CONFIG)):
            raise GeneratorError(
                f"The folder {where} holds no model: it has no config.json or {adapters.CONFIG}"
            )
        return os.path.abspath(where)
    if not isinstance(name_or_folder, str) or not re.fullmatch(r"\w[\w.-]*(/[\w.-]+)?", where):
        raise GeneratorError(f"There is no model folder {redact(where)}")
    return where


def kind_of(config: PreTrainedConfig) -> Kind:
    if config.is_encoder_decoder:
        return "encoder-decoder"
    if any(name.endswith("ForCausalLM") for name in config.architectures or ()):
        return "causal"
    masked = type(config) in transformers.MODEL_FOR_MASKED_LM_MAPPING
    return "masked" if masked and not getattr(config, "is_decoder", False) else "causal"


def window_of(config: PreTrainedConfig, tokenizer: PreTrainedTokenizerBase) -> int | None:
    """The most tokens that the model reads, or None if it does not say."""
    text = config.get_text_config()
    sizes = [getattr(text, name, None) for name in ("max_position_embeddings", "n_positions", "max_seq_len")]
    if kind_of(config) != "causal":  # RoBERTa has two positions that no token may use
        sizes.append(tokenizer.model_max_length)
    return min((size for size in sizes if isinstance(size, int) and 0 < size < 10**9), default=None)


def one_line(error: BaseException) -> str:
    return redact(str(error).strip().partition("\n")[0])[:300] or type(error).__name__


def _identity(location: str, revision: str | None) -> str:
    folder, digest = Path(location), hashlib.sha256()
    if not folder.is_dir():
        return f"{location}@{revision or 'main'}"
    for pattern in ("*config.json", "tokenizer.json", "*.jinja", "*.safetensors", *_PICKLES):
        for path in sorted(folder.glob(pattern)):
            with suppress(OSError), path.open("rb") as file:  # loading says what is wrong
                size = path.stat().st_size
                for start in range(0, size, max(size // 64, _SAMPLE)):  # all of a small file
                    file.seek(start)
                    digest.update(file.read(_SAMPLE))
    return digest.hexdigest()[:16]


def _best_device() -> str:
    accelerator = torch.accelerator.current_accelerator(check_available=True)
    return accelerator.type if accelerator else "cpu"
