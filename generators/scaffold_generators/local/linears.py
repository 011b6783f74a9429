"""Linear layers for the CPU, on PyTorch's own kernels, which hold their weights once and laid out for speed.

PyTorch's usual product lays a weight out anew at each call, which for a short pass costs more than the arithmetic.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from transformers.pytorch_utils import Conv1D

_Floats = NDArray[np.float32]
_TYPICAL = 16  # tokens in a pass: a hint for the layout


class Packed(torch.nn.Module):
    """A linear layer with float32 inputs and outputs.

    It has no `weight`, so a model that reads one fails, and does not compute with the wrong numbers.
    """

    product: Callable[[torch.Tensor], torch.Tensor]

    def __init__(self, weight: torch.Tensor, bias: torch.Tensor | None) -> None:
        super().__init__()
        self.out_features, self.in_features = weight.shape
        self.bias = None if bias is None else bias.float()

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        (out,) = project(x.reshape(-1, self.in_features).contiguous().numpy(), [self])
        return torch.from_numpy(out).view(*x.shape[:-1], self.out_features)

    def prepare(self, x: _Floats) -> tuple[_Floats, _Floats | None]:
        """What `product` takes, and what to multiply each row of its result by."""
        return x, None


def project(x: _Floats, layers: Sequence[Packed]) -> list[_Floats]:
    """The outputs of layers of one kind for the same rows, which are prepared once."""
    prepared, scales = layers[0].prepare(x)
    rows, outputs = torch.from_numpy(prepared), []
    for layer in layers:
        out = layer.product(rows).numpy()
        if scales is not None:
            out *= scales
        if layer.bias is not None:
            out += layer.bias.numpy()
        outputs.append(out)
    return outputs


class Float32(Packed):
    """On oneDNN, with the operators that `torch.compile` uses for frozen weights."""

    def __init__(self, weight: torch.Tensor, bias: torch.Tensor | None) -> None:
        super().__init__(weight, bias)
        packed = torch.ops.mkldnn._reorder_linear_weight(weight.contiguous(), _TYPICAL)
        self.product = lambda x: torch.ops.mkldnn._linear_pointwise(x, packed, None, "none", [], "")


class Float16(Packed):
    """On FBGEMM. Only the weights have 16 bits, since few CPUs compute with such numbers."""

    def __init__(self, weight: torch.Tensor, bias: torch.Tensor | None) -> None:
        super().__init__(weight, bias)
        packed = torch.ops.quantized.linear_prepack_fp16(weight.float().contiguous(), None)
        self.product = lambda x: torch.ops.quantized.linear_dynamic_fp16(x, packed)


class Int8(Packed):
    """Weights and inputs in 8 bits.

    Each token has a scale of its own and the sums are of integers, so no token depends on the rest of its batch.
    """

    def __init__(self, weight: torch.Tensor, bias: torch.Tensor | None) -> None:
        from .rounding import padded, round_rows  # Numba takes a while to import

        super().__init__(weight, bias)
        self._round = round_rows
        whole = torch.empty(len(weight), padded(self.in_features), dtype=torch.int8)
        scales = torch.empty(len(weight), 1)
        for start in range(
            0, len(weight), 256
        ):  # in parts, or the largest layer would be in float32 twice over
            rows = slice(start, start + 256)
            whole[rows], scales[rows] = map(
                torch.from_numpy, round_rows(weight[rows].float().contiguous().numpy(), True)
            )
        self.product = _fbgemm(whole, scales[:, 0]) or partial(_portable, whole, scales[:, 0])

    def prepare(self, x: _Floats) -> tuple[_Floats, _Floats]:
        return self._round(x, False)


KINDS: dict[str | None, type[Packed]] = {None: Float32, "float16": Float16, "int8": Int8}


def pack(model: Any, quantize: str | None, done: Callable[[torch.Tensor], None] = lambda _: None) -> None:
    """Replace a model's linear layers, one at a time, and make the rest of it compute in float32.

    `done` gets each old weight once it has been read.
    """
    embedding = model.get_input_embeddings()
    names = [name for name, module in model.named_modules() if type(module) in (torch.nn.Linear, Conv1D)]
    for name in reversed(names):  # the output layer is the largest, so it goes while the most memory is free
        module = model.get_submodule(name)
        weight = module.weight.T if type(module) is Conv1D else module.weight
        model.set_submodule(name, KINDS[quantize](weight, module.bias))
        done(module.weight)
    # The table stays as its file has it, since only the rows that are looked up are then read.
    table, embedding.weight = embedding.weight, None
    model.float()
    embedding.weight = table
    embedding.register_forward_hook(lambda module, ids, rows: rows.float())


def has_fbgemm() -> bool:
    return torch.backends.quantized.engine in ("x86", "fbgemm")


def _fbgemm(whole: torch.Tensor, scales: torch.Tensor) -> Callable[[torch.Tensor], torch.Tensor] | None:
    """The fastest of PyTorch's integer products on x86; None where there is no such thing."""
    if not has_fbgemm():
        return None
    try:
        with (
            warnings.catch_warnings()
        ):  # that quantized tensors will go; then the portable product takes over
            warnings.simplefilter("ignore")
            zeros = torch.zeros(len(scales), dtype=torch.long)
            weight = torch._make_per_channel_quantized_tensor(whole, scales.double(), zeros, 0)
            packed = torch.ops.quantized.linear_prepack(weight, None)
        product = torch.ops.quantized.linear_with_input_q_dq_qweight_dq_output_fp32.default
    except (AttributeError, RuntimeError):
        return None
    return lambda x: product(x, 1.0, 128, packed)


def _portable(whole: torch.Tensor, scales: torch.Tensor, x: torch.Tensor) -> torch.Tensor:
    return torch._weight_int8pack_mm(x, whole, scales)
