"""A CPU kernel for the attention of packed rows, put in place of a small model's own while it trains.

Dense attention scores every pair of tokens in a row, and most pairs in a row of trees are masked.
"""

from __future__ import annotations

import ctypes
import os
import platform
import subprocess
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from torch import Tensor

FLAGS = ["-std=c++20", "-O3", "-march=native", "-ffp-contract=fast", "-fopenmp", "-shared", "-fPIC"]
if platform.machine() == "x86_64":
    FLAGS.append("-mprefer-vector-width=512")


def install(model: Any, dtype: torch.dtype) -> bool:
    """Switch `model` to the kernel, and say whether that could be done.

    It must then compute in `dtype`, with the trees' `ends` (rows x 1 x 1 x tokens) for its mask.
    """
    config = model.config
    if config.model_type not in ("llama", "stablelm") or getattr(config, "qk_layernorm", False):
        return False
    if config.num_key_value_heads != config.num_attention_heads or config.attention_dropout:
        return False
    layers = [layer.self_attn for layer in model.base_model.layers]
    head, rotary = layers[0].head_dim, 2 * len(model.base_model.rotary_emb.inv_freq)
    if head % 16 or _build(head, rotary, dtype) is None:
        return False
    for layer in layers:
        layer.forward = partial(_forward, layer)
    return True


def _forward(
    layer: Any,
    hidden_states: Tensor,
    attention_mask: Tensor,
    position_embeddings: tuple[Tensor, Tensor],
    **_: Any,
) -> tuple[Tensor, None]:
    parts = (layer.q_proj, layer.k_proj, layer.v_proj)
    bias = None if layer.q_proj.bias is None else torch.cat([part.bias for part in parts])
    qkv = torch.nn.functional.linear(hidden_states, torch.cat([part.weight for part in parts]), bias)
    mixed = _attend(torch.unflatten(qkv, -1, (3, -1, layer.head_dim)), *position_embeddings, attention_mask)
    return layer.o_proj(mixed.flatten(2)), None


@cache
def _build(head: int, rotary: int, dtype: torch.dtype) -> Any:
    """The kernel for these sizes, or None where there is no compiler that can build it."""
    source = Path(__file__).with_suffix(".cpp")
    with TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        library = str(Path(folder, "tree_attention.so"))
        sizes = [f"-DHEAD={head}", f"-DROTARY={rotary}", f"-DBFLOAT16={int(dtype == torch.bfloat16)}"]
        command = [os.environ.get("CXX", "c++"), *FLAGS, *sizes, str(source), "-o", library]
        try:
            subprocess.run(command, check=True, capture_output=True)
            kernel = ctypes.CDLL(library).attention
        except (OSError, subprocess.CalledProcessError):
            return None
    kernel.argtypes, kernel.restype = [ctypes.c_int] * 4 + [ctypes.c_void_p] * 7, None
    return kernel


def _run(qkv: Tensor, cos: Tensor, sin: Tensor, ends: Tensor, *results: Tensor | None) -> None:
    rows, tokens, _, heads, head = qkv.shape
    assert qkv.dtype in (torch.bfloat16, torch.float32)
    assert (cos.dtype, ends.dtype) == (torch.float32, torch.int64)
    assert cos.shape[:2] == (rows, tokens)
    assert ends.shape == (rows, 1, 1, tokens)
    tensors = [None if each is None else each.contiguous() for each in (qkv, cos, sin, ends, *results)]
    pointers = [None if each is None else each.data_ptr() for each in tensors]
    _build(head, cos.shape[-1], qkv.dtype)(rows, tokens, heads, torch.get_num_threads(), *pointers)


def _empty_output(qkv: Tensor, *_: Tensor) -> Tensor:
    return qkv.new_empty(qkv[:, :, 0].shape)


def _empty_gradient(qkv: Tensor, *_: Tensor) -> Tensor:
    return qkv.new_empty(qkv.shape)


@torch.library.custom_op("scaffold::tree_attention", mutates_args=())
def _attend(qkv: Tensor, cos: Tensor, sin: Tensor, ends: Tensor) -> Tensor:
    out = _empty_output(qkv)
    _run(qkv, cos, sin, ends, out, None, None)
    return out


@torch.library.custom_op("scaffold::tree_attention_backward", mutates_args=())
def _gradient(qkv: Tensor, cos: Tensor, sin: Tensor, ends: Tensor, out: Tensor, dout: Tensor) -> Tensor:
    dqkv = _empty_gradient(qkv)
    _run(qkv, cos, sin, ends, out, dout, dqkv)
    return dqkv


_attend.register_fake(_empty_output)
_gradient.register_fake(_empty_gradient)
_attend.register_autograd(
    lambda ctx, dout: (_gradient(*ctx.saved_tensors, dout), None, None, None),
    setup_context=lambda ctx, inputs, output: ctx.save_for_backward(*inputs, output),
)
