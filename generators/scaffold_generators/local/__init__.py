"""Models that run in this process, on transformers."""

from .generator import Local
from .prompts import encode_prompt

__all__ = ["Local", "encode_prompt"]
