"""The fast path for causal models: frames keep their KV cache, requests share a batch, and copies are drafted."""

from .build import build_engine, fits_kernel, fits_layers
from .scheduler import Engine, Settings

__all__ = ["Engine", "Settings", "build_engine", "fits_kernel", "fits_layers"]
