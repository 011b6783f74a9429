"""A transformers model, set up to learn from packed batches and saved as an ordinary folder."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import nn
from torch.nn.utils import parametrize
from transformers import AutoConfig, AutoModelForCausalLM, AutoTokenizer, PreTrainedTokenizerBase
from transformers.modeling_layers import GradientCheckpointingLayer

from scaffold_training import tree_attention
from scaffold_training.adapter import Adapter, base_of
from scaffold_training.encoding import Encoder, build_tokenizer
from scaffold_training.packing import Batch, attention_mask, collate, plant, take_row
from scaffold_training.recipe import BatchSettings, ModelSettings
from scaffold_training.task import Sample, Task, Turn

SMALL = {"hidden_size": 128, "intermediate_size": 384, "num_hidden_layers": 4, "num_attention_heads": 4}
LOOK_BACK_STRENGTH = 3.0
TARGET_BLOCK = 64  # the output layer sees multiples of this many tokens: few shapes are faster


class SharedFeatures(nn.Module):
    """Adds to each row of a table the vectors of that token's features."""

    index: torch.Tensor
    offsets: torch.Tensor

    def __init__(self, features: list[list[str]], width: int, spread: float) -> None:
        super().__init__()
        names = {name: i for i, name in enumerate(sorted({name for row in features for name in row}))}
        self.vectors = nn.Parameter(spread * torch.randn(len(names), width))
        self.register_buffer("index", torch.tensor([names[name] for row in features for name in row]))
        self.register_buffer("offsets", torch.tensor([0, *map(len, features[:-1])]).cumsum(0))

    def forward(self, table: torch.Tensor) -> torch.Tensor:
        return table + nn.functional.embedding_bag(self.index, self.vectors, self.offsets, mode="sum")


class Learner(nn.Module):
    """A causal language model and its tokenizer. Calling it gives the logits of a batch's targets."""

    def __init__(self, settings: ModelSettings, task: Task, device: torch.device, bfloat16: bool) -> None:
        super().__init__()
        self.device, self.dtype = device, torch.bfloat16 if bfloat16 else torch.float32
        self.saved_dtype = getattr(torch, settings.dtype)
        attention = "eager" if device.type == "cpu" else None  # sdpa's backward pass is slow on a CPU
        self.tokenizer: PreTrainedTokenizerBase
        self.model: Any
        if settings.init:
            base = base_of(settings.init) or settings.init
            self.tokenizer = AutoTokenizer.from_pretrained(base)
            self.model = AutoModelForCausalLM.from_pretrained(
                base, dtype=torch.float32, attn_implementation=attention, **settings.config
            )
        else:
            self.tokenizer = build_tokenizer(task.vocabulary())
            config = _config(settings, self.tokenizer)
            self.model = AutoModelForCausalLM.from_config(config, attn_implementation=attention)  # type: ignore[no-untyped-call]
            _look_back(self.model, settings.look_back)
        adapted = settings.lora or (settings.init and base != settings.init)
        self.adapter = Adapter(self.model, settings) if adapted else None
        if template := self.adapter.template if self.adapter else settings.chat_template:
            self.tokenizer.chat_template = template
        self.encode = Encoder(self.tokenizer, task.stops)
        self.positions: float = math.inf  # rotary positions have no end; a table of them does
        if not getattr(self.model.config, "rope_parameters", None):
            self.positions = getattr(self.model.config, "max_position_embeddings", math.inf)
        if not self.adapter:
            self._share_features(task, fresh=not settings.init)
        self.to(device).train()
        self.kernel = False

    def _share_features(self, task: Task, fresh: bool) -> None:
        embedding, head = self.model.get_input_embeddings(), self.model.get_output_embeddings()
        self.tied = embedding.weight is head.weight
        rows, width = embedding.weight.shape
        tokens = {i: token for token, i in self.tokenizer.get_vocab().items()}
        special = set(self.tokenizer.all_special_ids)
        features = [
            list(task.features(tokens[i])) if i in tokens and i not in special else [] for i in range(rows)
        ]
        if not any(features):
            return
        spread = embedding.weight.std().item() if fresh else 0.0
        if fresh:  # a token that is seldom seen should start out as the sum of its features
            for table in (embedding, head):
                table.weight.data[torch.tensor([bool(row) for row in features])] = 0
        shared = SharedFeatures(features, width, spread)
        parametrize.register_parametrization(embedding, "weight", shared)
        shared = shared if self.tied else SharedFeatures(features, width, spread)
        parametrize.register_parametrization(head, "weight", shared)

    def forward(self, batch: Batch) -> torch.Tensor:
        tokens, positions, ends, sources, targets = (tensor.to(self.device) for tensor in batch)
        sources = nn.functional.pad(sources, (0, -len(sources) % TARGET_BLOCK))

        def targets_only(_: nn.Module, inputs: tuple[torch.Tensor]) -> torch.Tensor:
            return inputs[0].flatten(0, 1).index_select(0, sources)[None]

        with (
            torch.autocast(self.device.type, torch.bfloat16, enabled=self.dtype == torch.bfloat16),
            self.model.get_output_embeddings().register_forward_pre_hook(targets_only),
        ):
            logits: torch.Tensor = self.model(
                inputs_embeds=self.model.get_input_embeddings()(tokens),
                position_ids=positions,
                attention_mask=ends[:, None, None] if self.kernel else attention_mask(ends, self.dtype),
                use_cache=False,
            ).logits
        return logits.squeeze(0)[: len(targets)].float()

    def use_kernel(self) -> None:
        """Take the attention kernel for trees, where it suits the model and the machine."""
        if self.device.type == "cpu" and not self.adapter:  # the kernel reads the frozen weights alone
            self.kernel = tree_attention.install(self.model, self.dtype)

    def compile_blocks(self) -> None:
        """Compile the transformer's blocks. They share their code, so it takes the time of one."""
        for module in self.model.modules():
            if isinstance(module, GradientCheckpointingLayer):
                module.compile(dynamic=False)

    def trained(self) -> list[nn.Parameter]:
        """The weights that training changes."""
        return [weight for weight in self.parameters() if weight.requires_grad]

    def trained_state(self) -> dict[str, torch.Tensor]:
        """What a checkpoint must hold: all but the frozen weights, which `model.init` has."""
        frozen = {name for name, w in self.named_parameters(remove_duplicate=False) if not w.requires_grad}
        return {name: value for name, value in self.state_dict().items() if name not in frozen}

    def block_matrices(self) -> list[nn.Parameter]:
        """The weight matrices inside the transformer's blocks."""
        tables = (self.model.get_input_embeddings(), self.model.get_output_embeddings())
        tables += tuple(module for module in self.modules() if isinstance(module, nn.Embedding))
        outside = {id(weight) for table in tables for weight in table.parameters()}
        return [weight for weight in self.trained() if weight.ndim == 2 and id(weight) not in outside]

    def save(self, folder: Path) -> None:
        """Write the model, with its features summed in, and the tokenizer; or else the adapter alone."""
        if self.adapter:
            self.adapter.save(folder)
            return
        weights = {k: v for k, v in self.model.state_dict().items() if ".parametrizations." not in k}
        for name, module in self.model.named_modules():
            if parametrize.is_parametrized(module):
                weights[f"{name}.weight"] = module.weight.detach()
            if self.tied and module is self.model.get_output_embeddings():
                del weights[f"{name}.weight"]
        weights = {
            k: v.to("cpu", self.saved_dtype if v.is_floating_point() else None) for k, v in weights.items()
        }
        self.model.save_pretrained(folder, state_dict=weights)
        self.tokenizer.save_pretrained(folder)


def _config(settings: ModelSettings, tokenizer: PreTrainedTokenizerBase) -> Any:
    fields = {**SMALL, "tie_word_embeddings": False, **settings.config}
    defaults = AutoConfig.for_model(settings.architecture)
    known = {*SMALL, "partial_rotary_factor", "rope_theta"}
    if unknown := [name for name in fields if name not in known and not hasattr(defaults, name)]:
        raise ValueError(f"model.config: {settings.architecture} has no setting {', '.join(unknown)}")
    fields.setdefault("num_key_value_heads", fields["num_attention_heads"])
    if settings.look_back:
        fields["use_qkv_bias" if hasattr(defaults, "use_qkv_bias") else "attention_bias"] = True
    ids = {"bos_token_id": None, "pad_token_id": None, "eos_token_id": tokenizer.eos_token_id}
    return AutoConfig.for_model(settings.architecture, **{**fields, **ids, "vocab_size": len(tokenizer)})


@torch.no_grad()
def _look_back(model: Any, distances: list[int]) -> None:
    """Bias the first heads' queries and keys so that their rotations agree at the given distances."""
    if not distances:
        return
    heads = model.config.num_attention_heads
    if model.config.model_type not in ("llama", "stablelm") or model.config.num_key_value_heads != heads:
        raise ValueError("model.look_back needs the llama or stablelm architecture, with a key for each head")
    if len(distances) > heads:
        raise ValueError(f"model.look_back has {len(distances)} distances for {heads} heads")
    attention, rates = model.base_model.layers[0].self_attn, model.base_model.rotary_emb.inv_freq
    queries, keys = attention.q_proj.bias.view(heads, -1), attention.k_proj.bias.view(heads, -1)
    fast = rates > 0.05  # slow pairs tell no neighbours apart
    size = LOOK_BACK_STRENGTH * queries.shape[1] ** 0.25 * fast
    for head, distance in enumerate(distances):
        queries[head, : len(rates)] = size
        keys[head, : 2 * len(rates)] = torch.cat(
            [size * (distance * rates).cos(), size * (distance * rates).sin()]
        )


@torch.no_grad()
def score(
    learner: Learner, traces: Sequence[Sequence[Sample | Turn]], shape: BatchSettings
) -> dict[str, float]:
    """Teacher-forced accuracy: the mean `loss` of a token, and the shares of `token`s, `step`s and `trace`s
    that greedy decoding would write exactly.

    A step that is too long for the model's positions counts as wrong.
    """
    steps = list(dict.fromkeys(step for trace in traces for step in trace if step[2]))
    encoded = {step: ids for step in steps if len((ids := learner.encode(step)).ids) - 1 <= learner.positions}
    wrong = set(steps) - encoded.keys()
    steps = list(encoded)
    row_tokens = max([shape.row_tokens, *(len(sample.ids) - 1 for sample in encoded.values())])
    pool = list(plant(list(encoded.values()), row_tokens))
    loss = misses = tokens = 0.0
    learner.eval()
    while pool:
        rows = [
            take_row(pool, row_tokens) for _ in range(max(1, shape.rows * shape.row_tokens // row_tokens))
        ]
        batch = collate(rows, row_tokens)
        with torch.compiler.set_stance("force_eager"):  # not worth a second compilation
            logits = learner(batch).cpu()
        owners = torch.tensor([owner for row in rows for tree in row for owner in tree.owners])
        missed = owners[logits.argmax(-1) != batch.targets].tolist()
        wrong.update(steps[owner] for owner in missed)
        loss += torch.nn.functional.cross_entropy(logits, batch.targets, reduction="sum").item()
        misses, tokens = misses + len(missed), tokens + len(owners)
    learner.train()
    return {
        "loss": loss / max(tokens, 1),
        "token": 1 - misses / tokens if tokens else 0.0,
        "step": sum(step not in wrong for trace in traces for step in trace) / max(sum(map(len, traces)), 1),
        "trace": sum(wrong.isdisjoint(trace) for trace in traces) / max(len(traces), 1),
    }
