"""Linear layers for the CPU, which hold their weights once and laid out for speed.

PyTorch's usual product lays a weight out anew at each call, which for a short pass costs more than the arithmetic.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from transformers.pytorch_utils import Conv1D

_Floats = NDArray[np.float32]
Panels: TypeAlias = NDArray[np.uint8]

_TYPICAL = 16  # tokens in a pass: a hint for the layout
_ROWS = 256  # that are rounded at a time, or the largest layer would be in float32 twice over
_FINER = 254  # what rounding leaves is within ±0.5, so this makes it ±127
_SAME_INPUT = (("q_proj", "k_proj", "v_proj"), ("gate_proj", "up_proj"))


class Packed(torch.nn.Module):
    """A linear layer with float32 inputs and outputs.

    It has no `weight`, so a model that reads one fails, and does not compute with the wrong numbers.
    """

    _product: Callable[[torch.Tensor], torch.Tensor]

    def __init__(self, weight: torch.Tensor, bias: torch.Tensor | None) -> None:
        super().__init__()
        self.out_features, self.in_features = weight.shape
        self.bias = None if bias is None else bias.float()

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        out = self.project(x.reshape(-1, self.in_features).contiguous().numpy())
        return torch.from_numpy(out).view(*x.shape[:-1], self.out_features)

    def project(self, x: _Floats) -> _Floats:
        """`forward` for the rows of an array."""
        out = self._multiply(x)
        if self.bias is not None:
            out += self.bias.numpy()
        return out

    def _multiply(self, x: _Floats) -> _Floats:
        return self._product(torch.from_numpy(x)).numpy()


class Float32(Packed):
    """On oneDNN, with the operators that `torch.compile` uses for frozen weights."""

    def __init__(self, weight: torch.Tensor, bias: torch.Tensor | None) -> None:
        super().__init__(weight, bias)
        packed = torch.ops.mkldnn._reorder_linear_weight(weight.contiguous(), _TYPICAL)
        self._product = lambda x: torch.ops.mkldnn._linear_pointwise(x, packed, None, "none", [], "")


class Float16(Packed):
    """On FBGEMM. Only the weights have 16 bits, since few CPUs compute with such numbers."""

    def __init__(self, weight: torch.Tensor, bias: torch.Tensor | None) -> None:
        if not has_fbgemm():
            raise ValueError("float16 weights need an x86 CPU with AVX2")
        super().__init__(weight, bias)
        packed = torch.ops.quantized.linear_prepack_fp16(weight.float().contiguous(), None)
        self._product = lambda x: torch.ops.quantized.linear_dynamic_fp16(x, packed)


class Int8(Packed):
    """Weights and inputs in 8 bits.

    Each token has a scale of its own and the sums are of integers, so no token depends on the rest of its batch.
    """

    fine = False  # see `fine_inputs`

    def __init__(self, weight: torch.Tensor, bias: torch.Tensor | None, panels: Panels | None = None) -> None:
        """With the `panels` of an earlier layer, `weight` gives only its shape."""
        from . import integers, rounding  # Numba takes a while to import

        super().__init__(weight, bias)
        self._rotated, self._round = rounding.rotated, rounding.round_rows
        rows = (weight[start : start + _ROWS] for start in range(0, len(weight), _ROWS))
        parts = (rounding.to_bytes(part.float().contiguous().numpy()) for part in rows)
        self._sums: Callable[[_Floats, _Floats], _Floats]
        if integers.TILES:
            tile = integers.TILES[0]
            self.panels = integers.lay_out(parts, len(weight), tile) if panels is None else panels
            self._sums = integers.Product(self.panels, len(weight), tile)
        else:
            whole, scales = (torch.from_numpy(np.concatenate(each)) for each in zip(*parts, strict=True))
            self._sums = lambda x, by: (
                torch._weight_int8pack_mm(torch.from_numpy(x), whole, scales).numpy() * by
            )

    def _multiply(self, x: _Floats) -> _Floats:
        whole, scales = self._round(x, False)
        out = self._sums(whole, scales)
        if self.fine:
            out += self._sums(
                np.rint((self._rotated(x) / scales - whole) * _FINER), scales / np.float32(_FINER)
            )
        return out


@contextmanager
def fine_inputs(model: torch.nn.Module) -> Iterator[None]:
    """Give a model's 8-bit layers inputs of 16 bits, at twice the cost, so that two passes can be compared.

    At 8 bits a last digit decides a rounding, which decides more in the next layer. Two right passes then end
    nearly as far apart as a right and a wrong one.
    """
    layers = [module for module in model.modules() if isinstance(module, Int8)]
    for layer in layers:
        layer.fine = True
    try:
        yield
    finally:
        for layer in layers:
            layer.fine = False


class Part(torch.nn.Module):
    """One of several layers that were packed as one. It is slow, so a fast pass uses `whole`."""

    def __init__(self, whole: Packed, start: int, end: int) -> None:
        super().__init__()
        self.whole, self._outputs = whole, slice(start, end)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return self.whole.forward(x)[..., self._outputs].contiguous()


def pack(
    model: Any,
    quantize: str | None,
    *,
    join: bool,
    done: Callable[[torch.Tensor], None],
    cached: dict[str, Panels] | None = None,
) -> None:
    """Replace a model's linear layers, one at a time, and make the rest of it compute in float32.

    With `join`, a Llama-style model's layers that read the same input become one, since each call has a cost.
    `done` gets each old weight once it has been read. `cached` has 8-bit layers by name, which are then not read;
    it gets those that it lacks.
    """
    kind = {None: Float32, "float16": Float16, "int8": Int8}[quantize]
    names = [name for name, module in model.named_modules() if type(module) in (torch.nn.Linear, Conv1D)]
    for name in reversed(names):  # the output layer is the largest, so it goes while the most memory is free
        path, _, own = name.rpartition(".")
        parent = model.get_submodule(path)
        if not isinstance(getattr(parent, own), Part):
            together = next((group for group in _SAME_INPUT if join and own in group), (own,))
            key = f"{path}.{'+'.join(together)}"
            whole = _replace(parent, together, kind, done, cached.get(key) if cached else None)
            if cached is not None:
                cached[key] = whole.panels
    # The table stays as its file has it, since only the rows that are looked up are then read.
    embedding = model.get_input_embeddings()
    table, embedding.weight = embedding.weight, None
    model.float()
    embedding.weight = table
    embedding.register_forward_hook(lambda module, ids, rows: rows.float())


def _replace(
    parent: Any,
    names: Sequence[str],
    kind: type[Packed],
    done: Callable[[torch.Tensor], None],
    panels: Panels | None,
) -> Any:
    layers = [getattr(parent, name) for name in names]
    weights = [layer.weight.T if type(layer) is Conv1D else layer.weight for layer in layers]
    bias = None if layers[0].bias is None else torch.cat([layer.bias for layer in layers])
    if panels is None:
        whole = kind(torch.cat(weights) if len(names) > 1 else weights[0], bias)
    else:
        whole = Int8(torch.empty(sum(map(len, weights)), weights[0].shape[1], device="meta"), bias, panels)
    start = 0
    for name, layer, weight in zip(names, layers, weights, strict=True):
        setattr(parent, name, Part(whole, start, start + len(weight)) if len(names) > 1 else whole)
        start += len(weight)
        if panels is None:
            done(layer.weight)
    return whole


def has_fbgemm() -> bool:
    return torch.backends.quantized.engine in ("x86", "fbgemm")
