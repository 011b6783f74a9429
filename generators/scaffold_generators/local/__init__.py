"""Models that run in this process, on transformers."""

from .generator import CacheSize, Local
from .prompts import encode_prompt, encode_reply

__all__ = ["CacheSize", "Local", "encode_prompt", "encode_reply"]
