"""Faster matrix products for a few tokens at a time, on the processor.

PyTorch's own product lays a weight out anew at each call, which for a short pass costs more than the arithmetic.
oneDNN can do that once, with the operators that `torch.compile` uses for frozen weights.
"""

from __future__ import annotations

import copy
from functools import partial
from typing import Any

import torch
from transformers.pytorch_utils import Conv1D

_TYPICAL = 16  # tokens in a pass: a hint for the layout


def with_packed_weights(model: Any) -> Any:
    """A twin of a float32 model that shares its tensors, and has a packed copy of each linear layer's weight."""
    twin = copy.deepcopy(model, {id(tensor): tensor for tensor in (*model.parameters(), *model.buffers())})
    for module in twin.modules():
        if type(module) in (torch.nn.Linear, Conv1D):
            weight = module.weight.T if type(module) is Conv1D else module.weight
            packed = torch.ops.mkldnn._reorder_linear_weight(weight.contiguous(), _TYPICAL)
            module.forward = partial(_linear, packed, module.bias)
    return twin


def _linear(weight: torch.Tensor, bias: torch.Tensor | None, x: torch.Tensor) -> Any:
    return torch.ops.mkldnn._linear_pointwise(x, weight, bias, "none", [], "")
