"""Muon (Keller Jordan, 2024), with matrices of one shape orthogonalised together.

`torch.optim.Muon` takes them one at a time, which for a small model costs as much as a thousand tokens.
"""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import torch

NEWTON_SCHULZ = (3.4445, -4.7750, 2.0315)
MOMENTUM = 0.95


class Muon(torch.optim.Optimizer):
    """Steps are scaled to the size of AdamW's, so that the two share a learning rate."""

    def __init__(self, matrices: list[torch.nn.Parameter], weight_decay: float, dtype: torch.dtype) -> None:
        super().__init__(matrices, {"lr": 0.0, "weight_decay": weight_decay})
        self.dtype = dtype

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        (group,) = self.param_groups
        by_shape = defaultdict(list)
        for weight in group["params"]:
            if weight.grad is None:
                continue
            if not self.state[weight]:
                self.state[weight]["momentum"] = torch.zeros_like(weight)
            momentum = self.state[weight]["momentum"].lerp_(weight.grad, 1 - MOMENTUM)
            update = weight.grad.lerp(momentum, MOMENTUM).to(self.dtype)
            wide = (weight.T, update.T) if weight.shape[0] > weight.shape[1] else (weight, update)
            by_shape[wide[0].shape].append(wide)
        for (_, columns), pairs in by_shape.items():
            weights, updates = zip(*pairs, strict=True)
            for weight, update in zip(weights, orthogonalise(torch.stack(updates)), strict=True):
                weight.mul_(1 - group["lr"] * group["weight_decay"])
                weight.add_(update, alpha=-0.2 * columns**0.5 * group["lr"])


def orthogonalise(matrices: torch.Tensor) -> torch.Tensor:
    """Bring the singular values of each wide matrix close to 1."""
    a, b, c = NEWTON_SCHULZ
    x: torch.Tensor = matrices / matrices.norm(dim=(1, 2), keepdim=True).clamp(min=1e-7)
    for _ in range(5):
        gram = x @ x.mT
        x = torch.baddbmm(x, torch.baddbmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return x
