"""Running a small Llama-style model with the compiled kernel."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch

from ..simd import Floats
from .kernel import PANEL, Weights, forward
from .rows import Row, as_arrays
from .stores import Memory


class CompiledRunner:
    """A copy of the model's weights, laid out for `kernel.forward`."""

    overhead = 5.0

    def __init__(self, model: Any, memory: Memory) -> None:
        self._weights = _weights(model)
        self._lanes = (0,) * model.model.layers[0].self_attn.head_dim
        self._vocabulary = model.lm_head.out_features
        self._states = memory.states.numpy()

    def __call__(self, rows: Sequence[Row]) -> Floats:
        return forward(self._weights, self._lanes, self._states, *as_arrays(rows))[:, : self._vocabulary]


def _weights(model: Any) -> Weights:
    body, config = model.model, model.config
    attention, mlps = [layer.self_attn for layer in body.layers], [layer.mlp for layer in body.layers]
    norms = [
        norm for layer in body.layers for norm in (layer.input_layernorm, layer.post_attention_layernorm)
    ]
    centred = isinstance(body.norm, torch.nn.LayerNorm)
    return Weights(
        embedding=body.embed_tokens.weight.numpy(),
        frequencies=body.rotary_emb.inv_freq.numpy(),
        norms=_stack([torch.stack([norm.weight, _bias(norm)]) for norm in (*norms, body.norm)]),
        qkv=_stack(
            [_panels(_rows(a.q_proj) * a.scaling, _rows(a.k_proj), _rows(a.v_proj)) for a in attention]
        ),
        mix=_stack([_panels(_rows(a.o_proj)) for a in attention]),
        gate_up=_stack([_panels(_rows(mlp.gate_proj), _rows(mlp.up_proj)) for mlp in mlps]),
        down=_stack([_panels(_rows(mlp.down_proj)) for mlp in mlps]),
        output=_panels(_rows(model.lm_head)).numpy(),
        heads=config.num_attention_heads,
        epsilon=float(body.norm.eps if centred else body.norm.variance_epsilon),
        centred=centred,
    )


def _bias(module: Any) -> torch.Tensor:
    bias: torch.Tensor | None = getattr(module, "bias", None)
    return torch.zeros(len(module.weight)) if bias is None else bias


def _rows(linear: Any) -> torch.Tensor:
    """Each output's weights, and then its bias."""
    return torch.cat([linear.weight, _bias(linear)[:, None]], dim=1)


def _panels(*parts: torch.Tensor) -> torch.Tensor:
    rows = torch.cat(parts)
    rows = torch.nn.functional.pad(rows, (0, 0, 0, -len(rows) % PANEL))
    return rows.view(-1, PANEL, rows.shape[1]).transpose(1, 2).contiguous()


def _stack(tensors: list[torch.Tensor]) -> Floats:
    return torch.stack(tensors).numpy()
