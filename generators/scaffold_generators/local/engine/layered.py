"""Running a Llama-style model layer by layer: its packed products, and compiled code between them.

transformers' own pass spends about as long on small operations and on copying the cache as on the weights.
"""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import torch

from ..linears import Packed, project
from ..simd import HALVES, Floats, Integers
from .attention import PANEL, attend, remember
from .kernel import add_and_norm, rotate, swiglu, turns_at
from .rows import Row, as_arrays
from .stores import Memory

_WORTH_THREADS = 1 << 20  # queries' numbers × keys in one layer's attention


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
    qkv: tuple[Packed, ...]
    head_norms: tuple[_Norm, ...]  # of the queries and the keys, in a model that has them
    mix: tuple[Packed]
    between: _Norm
    gate_up: tuple[Packed, ...]
    down: tuple[Packed]


class LayeredRunner:
    """Rows of any lengths in one pass, with no padding. It shares the model's weights."""

    overhead = 6.0

    def __init__(self, model: Any, memory: Memory) -> None:
        body, attention = model.model, model.model.layers[0].self_attn
        self._size, self._scaling = attention.head_dim, np.float32(attention.scaling)
        if self._size % PANEL:
            raise ValueError(f"the size of its heads is not a multiple of {PANEL}")
        states = memory.states
        if states.dtype == torch.float16 and not HALVES:
            raise ValueError("this CPU cannot convert 16-bit numbers")
        self._states = (states.view(torch.uint16) if states.dtype == torch.float16 else states).numpy()
        self._embedding, self._rotary = body.embed_tokens, body.rotary_emb
        self._layers = [_layer(layer) for layer in body.layers]
        self._norm, self._head = _norm(body.norm), (model.lm_head,)
        self._threads = ThreadPoolExecutor(torch.get_num_threads(), "scaffold-attention")
        self._heads = np.arange(states.shape[2] // self._size)

    def __call__(self, rows: Sequence[Row]) -> Floats:
        ids, slots, sizes = as_arrays(rows)
        places = [(row, at) for row in rows for at in range(len(row.slots) - len(row.tokens), len(row.slots))]
        written = np.array([row.slots[at] for row, at in places])
        wanted = np.flatnonzero([at >= len(row.slots) - row.wanted for row, at in places])
        turns = turns_at(np.array([at for _, at in places]), self._rotary.inv_freq.numpy())
        turns *= np.float32(self._rotary.attention_scaling)
        shares = self._shares(sizes)
        x = self._embedding(torch.from_numpy(ids)).numpy()
        change = np.zeros_like(x)
        for index, layer in enumerate(self._layers):
            keys, values = self._states[2 * index], self._states[2 * index + 1]
            query, key, value = project(layer.before(x, change), layer.qkv)
            if layer.head_norms:
                query, key = map(self._norm_heads, layer.head_norms, (query, key))
            rotate(key, turns, len(self._heads), self._size)
            rotate(query, turns, query.shape[1] // self._size, self._size)
            remember(keys, written, key)
            remember(values, written, value)
            attended = self._attend(query * self._scaling, (keys, values, slots, sizes), shares)
            if layer is self._layers[-1]:  # the other tokens have given their keys and values
                if not len(wanted):
                    return np.empty((0, self._head[0].out_features), np.float32)
                x, attended = x[wanted], attended[wanted]
            (change,) = project(attended, layer.mix)
            gate, up = project(layer.between(x, change), layer.gate_up)
            hidden = np.empty_like(gate)
            swiglu(gate, up, 0, len(hidden), hidden)
            (change,) = project(hidden, layer.down)
        return project(self._norm(x, change), self._head)[0]

    def _shares(self, sizes: Integers) -> list[Integers]:
        """The key heads that each thread takes."""
        work = int(sizes[:, 0] @ sizes[:, 1]) * self._layers[0].mix[0].in_features
        threads = min(torch.get_num_threads(), len(self._heads), 1 + work // _WORTH_THREADS)
        return np.array_split(self._heads, threads)

    def _attend(self, query: Floats, cache: tuple[Any, ...], shares: list[Integers]) -> Floats:
        queries = query.reshape(len(query), -1, self._size)
        out = np.empty_like(queries)
        others = [self._threads.submit(attend, queries, *cache, share, out) for share in shares[1:]]
        attend(queries, *cache, shares[0], out)  # type: ignore[call-arg]
        for other in others:
            other.result()
        return out.reshape(query.shape)

    def _norm_heads(self, norm: _Norm, x: Floats) -> Floats:
        heads = x.reshape(-1, self._size)
        return norm(heads, np.zeros_like(heads)).reshape(x.shape)


def _layer(layer: Any) -> _Layer:
    attention, mlp = layer.self_attn, layer.mlp
    return _Layer(
        before=_norm(layer.input_layernorm),
        qkv=(attention.q_proj, attention.k_proj, attention.v_proj),
        head_norms=(_norm(attention.q_norm), _norm(attention.k_norm)) if hasattr(attention, "q_norm") else (),
        mix=(attention.o_proj,),
        between=_norm(layer.post_attention_layernorm),
        gate_up=(mlp.gate_proj, mlp.up_proj),
        down=(mlp.down_proj,),
    )


def _norm(module: Any) -> _Norm:
    scale = module.weight.numpy()
    return _Norm(np.stack([scale, np.zeros_like(scale)]), float(module.variance_epsilon))
