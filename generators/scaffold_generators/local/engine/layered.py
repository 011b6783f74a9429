"""Running a Llama-style model layer by layer: its packed products, and compiled code between them.

transformers' own pass spends about as long on small operations and on copying the cache as on the weights.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from ..linears import Packed
from ..simd import HALVES, Floats, Integers
from ..threads import for_each
from .attention import attend, remember
from .kernel import PANEL, add_and_norm, rotate, swiglu, turns_at
from .rows import Row, as_arrays
from .stores import Memory

_AT_ONCE = 120  # tokens in the widest layers, whose numbers for a whole prompt would take tens of megabytes
_WORTH_THREADS = 1 << 22


class _Norm(NamedTuple):
    weights: Floats  # the scale and the shift
    epsilon: float

    def __call__(self, x: Floats, change: Floats) -> Floats:
        """Add `change` to `x`, and give the norm of that."""
        out = np.empty_like(x)
        add_and_norm(x, change, self.weights, self.epsilon, False, out)
        return out


class _Layer(NamedTuple):
    before: _Norm
    qkv: Packed
    head_norms: tuple[_Norm, ...]  # of the queries and the keys, in a model that has them
    rotary: bool  # every fourth layer of SmolLM3 has no positions
    mix: Packed
    between: _Norm
    gate_up: Packed
    down: Packed

    def feed_forward(self, x: Floats) -> None:
        hidden = np.empty((len(x), self.down.in_features), np.float32)
        swiglu(self.gate_up.project(x), len(x), hidden)
        x[:] = self.down.project(hidden)


class LayeredRunner:
    """Rows of any lengths in one pass, with no padding. It shares the model's weights."""

    overhead = 6.0

    def __init__(self, model: Any, memory: Memory) -> None:
        body, attention = model.model, model.model.layers[0].self_attn
        self._size, self._scaling = attention.head_dim, np.float32(attention.scaling)
        states = memory.states
        if states.dtype == torch.float16 and not HALVES:
            raise ValueError("this CPU cannot convert 16-bit numbers")
        self._states = (states.view(torch.uint16) if states.dtype == torch.float16 else states).numpy()
        self._embedding, self._rotary = body.embed_tokens, body.rotary_emb
        self._layers = [_layer(layer) for layer in body.layers]
        self._norm = _norm(body.norm)
        self._head: Packed = model.lm_head
        self._lanes = (0,) * math.gcd(self._size, PANEL)
        # The widths of the queries and of the keys.
        self._asked, self._shared = attention.o_proj.in_features, states.shape[2]

    def __call__(self, rows: Sequence[Row]) -> Floats:
        ids, slots, sizes = as_arrays(rows)
        places = [(row, at) for row in rows for at in range(len(row.slots) - len(row.tokens), len(row.slots))]
        written = np.array([row.slots[at] for row, at in places])
        wanted = np.flatnonzero([at >= len(row.slots) - row.wanted for row, at in places])
        turns = turns_at(np.array([at for _, at in places]), self._rotary.inv_freq.numpy())
        turns *= np.float32(self._rotary.attention_scaling)
        threaded = torch.get_num_threads() > 1 and self._work(sizes) > _WORTH_THREADS
        x = self._embedding(torch.from_numpy(ids)).numpy()
        change = np.zeros_like(x)
        for index, layer in enumerate(self._layers):
            keys, values = self._states[2 * index], self._states[2 * index + 1]
            qkv = layer.qkv.project(layer.before(x, change))
            if layer.head_norms:
                self._norm_heads(qkv, layer.head_norms)
            if layer.rotary:
                rotate(qkv, turns, (self._asked + self._shared) // self._size, self._size)
            remember(keys, values, written, qkv)
            attended = self._attend(
                qkv[:, : self._asked] * self._scaling, (keys, values, slots, sizes), threaded
            )
            if layer is self._layers[-1]:  # the other tokens have given their keys and values
                if not len(wanted):
                    return np.empty((0, self._head.out_features), np.float32)
                x, attended = x[wanted], attended[wanted]
            change = layer.between(x, layer.mix.project(attended))
            for start in range(0, len(x), _AT_ONCE):
                layer.feed_forward(change[start : start + _AT_ONCE])
        return self._head.project(self._norm(x, change))

    def _work(self, sizes: Integers) -> int:
        """Of one layer's attention. Reading a key costs about as much as 4 tokens that look at it."""
        return int((sizes[:, 0] + 4) @ sizes[:, 1] * self._asked)

    def _attend(self, query: Floats, cache: tuple[Any, Any, Integers, Integers], threaded: bool) -> Floats:
        queries, heads = query.reshape(len(query), -1, self._size), self._shared // self._size
        out = np.empty_like(queries)
        work = partial(attend, queries, *cache, self._lanes, out)
        if threaded:
            for_each(work, ((head, head + 1) for head in range(heads)))
        else:
            work((0, heads))
        return out.reshape(query.shape)

    def _norm_heads(self, qkv: Floats, norms: Sequence[_Norm]) -> None:
        queries, keys = qkv[:, : self._asked], qkv[:, self._asked : -self._shared]
        for part, norm in zip((queries, keys), norms, strict=True):
            heads = part.flatten().reshape(-1, self._size)
            part[:] = norm(heads, np.zeros_like(heads)).reshape(part.shape)


def _layer(layer: Any) -> _Layer:
    attention, mlp = layer.self_attn, layer.mlp
    return _Layer(
        before=_norm(layer.input_layernorm),
        qkv=attention.q_proj.whole,
        head_norms=(_norm(attention.q_norm), _norm(attention.k_norm)) if hasattr(attention, "q_norm") else (),
        rotary=bool(getattr(attention, "use_rope", True)),
        mix=attention.o_proj,
        between=_norm(layer.post_attention_layernorm),
        gate_up=mlp.gate_proj.whole,
        down=mlp.down_proj,
    )


def _norm(module: Any) -> _Norm:
    scale = module.weight.numpy()
    return _Norm(np.stack([scale, np.zeros_like(scale)]), float(module.variance_epsilon))
