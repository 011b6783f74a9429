"""A recipe: everything that a training run depends on, read from TOML."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    field_validator,
    model_validator,
)

NAME = r"^\w[\w .+()-]*$"  # safe as a file's name


class Section(BaseModel):
    """A table of a recipe. A misspelt key is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @field_validator(
        "architecture", "dtype", "optimizer", "decay_shape", "precision", mode="before", check_fields=False
    )
    @classmethod
    def _in_any_case(cls, choice: object) -> object:
        return choice.strip().lower() if isinstance(choice, str) else choice


class TaskSettings(Section):
    """`name` is a `Task` subclass, as `module:Class` or `file.py:Class`; `options` go to its constructor."""

    name: str
    options: dict[str, Any] = {}


class LoraSettings(Section):
    """Train a LoRA adapter, and leave the model's own weights as they are."""

    rank: PositiveInt = 16
    alpha: PositiveFloat = 32  # the adapter's output is scaled by alpha / rank
    modules: list[str] | None = None  # names such as "q_proj"; None means every linear layer of the blocks
    layers: list[tuple[NonNegativeInt, PositiveInt]] | None = None  # keep only these ranges of the blocks


class ModelSettings(Section):
    """A model to go on from (`init`: a folder, a hub name or `recipe:NAME`), or one to train from scratch."""

    init: str | None = None
    architecture: str = "llama"  # a `model_type` of transformers; "stablelm" has partial rotary
    config: dict[str, Any] = {}  # fields of that architecture's config
    look_back: list[PositiveInt] = []  # the first layer's heads start out looking this many tokens back
    dtype: Literal["bfloat16", "float16", "float32"] = "bfloat16"  # of the saved weights
    chat_template: str | None = None  # Jinja, in place of the tokenizer's own; it is saved with the model
    lora: LoraSettings | None = None

    @model_validator(mode="after")
    def _adapts_a_model(self) -> Self:
        if self.lora and (self.config or not self.init):
            raise ValueError("`lora` needs a model in `init`, with its `config` unchanged")
        return self


class BatchSettings(Section):
    """The shape of a batch, in each process. A sample longer than a row is left out, and counted."""

    row_tokens: int = Field(default=256, ge=2, le=1 << 20)
    rows: int = Field(default=8, ge=1, le=1 << 16)
    worth_sharing: PositiveInt = 8  # samples with fewer first tokens in common go apart, to fill rows better
    pack: bool = True  # false puts one sample in a row
    truncate: bool = False  # keep the end of a sample that is too long
    accumulate: PositiveInt = 1  # batches to a step of the optimizer
    gap_rate: float = Field(default=0.0, ge=0, le=1)  # the chance that position ids jump before a token
    gap_max: PositiveInt = 16  # the longest jump


class TrainSettings(Section):
    """The run ends after `steps`, `epochs` or `seconds` of processor time, whichever comes first."""

    steps: PositiveInt | None = None
    epochs: PositiveFloat | None = None
    seconds: PositiveFloat | None = None
    optimizer: Literal["muon", "adamw"] = "muon"  # "muon" leaves all but the blocks' matrices to AdamW
    learning_rate: PositiveFloat = 3e-3
    weight_decay: float = Field(default=0.01, ge=0)
    warmup_steps: int = Field(default=50, ge=0)
    decay: float = Field(default=0.3, ge=0, le=1)  # the rate falls to zero over this last share of the run
    decay_shape: Literal["linear", "cosine"] = "linear"
    clip: PositiveFloat = 1.0
    first_level: int = Field(default=0, ge=0)
    promote_below: PositiveFloat = 0.03  # the mean loss a token at which the curriculum moves up...
    promote_window: PositiveInt = 30  # ...taken over this many steps
    checkpoint_seconds: PositiveFloat = 120
    precision: Literal["auto", "bfloat16", "float32"] = "auto"
    kernel: bool = True  # use the CPU kernel for attention over trees, where it can be built
    compile: bool = False
    gradient_checkpointing: bool = False
    threads: PositiveInt | None = None  # None leaves it to torch
    seed: int = 0

    @model_validator(mode="after")
    def _has_an_end(self) -> Self:
        if not (self.steps or self.epochs or self.seconds):
            raise ValueError("set `steps`, `epochs` or `seconds`")
        return self


class EvalSettings(Section):
    """How `scaffold eval` runs the task's problems."""

    figure: str | None = Field(default=None, pattern=NAME)  # results with one figure are plotted together
    label: str | None = None  # in the plots' legends; None means the result's name
    concurrency: PositiveInt = 64  # problems at once
    limit: PositiveInt | None = None  # problems from each split; None means all


class Recipe(Section):
    """A whole recipe. `output` is the folder for the model and its checkpoint; None means the cache."""

    name: str = Field(pattern=NAME)  # the file's stem, unless it says otherwise
    output: Path | None = None
    task: TaskSettings
    model: ModelSettings = ModelSettings()
    batch: BatchSettings = BatchSettings()
    train: TrainSettings
    eval: EvalSettings = EvalSettings()

    @property
    def folder(self) -> Path:
        """Where the model and its checkpoint go."""
        cache = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache")
        return (self.output or cache / "scaffold" / "models" / self.name).expanduser()
