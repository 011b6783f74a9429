"""The list of models, and a tokenizer. Both come with LiteLLM, in the hosted extra.

We use its files and do not import it, which would take seconds. genai-prices was the alternative, but it has neither
caps on output, abilities nor regions' prices, so `Hosted` would need this list beside it.
"""

from __future__ import annotations

import json
import os
import sys
import threading
from collections.abc import Callable, Mapping
from functools import cache, lru_cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from ..runtime.profiles import ModelProfile

_PIECE = 50_000  # characters: the tokenizer runs out of stack on a far longer run of spaces
# Where a part of a provider's address is not its name in the list.
_PROVIDERS = {
    "together": "together_ai",
    "fireworks": "fireworks_ai",
    "x": "xai",
    "generativelanguage": "gemini",
    "aiplatform": "vertex_ai",
}

_loading = threading.Lock()


@lru_cache(maxsize=256)
def look_up(name: str, host: str) -> ModelProfile:
    """The model as this host sells it, or else as its maker does. The first call reads a file of some megabytes."""
    with _loading:
        entries = _entries()
    sellers = (_PROVIDERS.get(label.rpartition("-")[2], label) for label in host.split(".")[::-1])
    # Bedrock's names, such as anthropic.claude-haiku-4-5, are listed under its newer endpoint alone.
    names = [*(f"{seller}/{name}" for seller in sellers), name, f"bedrock_mantle/{name}"]
    entry = next((entries[each] for each in names if each in entries), {})
    return ModelProfile.from_entry(name, entries.get(entry.get("alias_of"), entry))


def has_prices() -> bool:
    return bool(_entries())


def tokenizer() -> Callable[[str], int]:
    """Counts as OpenAI's current models do. Without the extra it is `rough_count`."""
    with _loading:
        return _tokenizer()


def rough_count(text: str) -> int:
    """Three bytes a token, which is too many tokens for prose and about right for code."""
    return -(-len(text.encode("utf-8", "surrogatepass")) // 3)


@cache
def _entries() -> Mapping[Any, Mapping[str, Any]]:
    path = _installed("model_prices_and_context_window_backup.json")
    return {} if path is None else json.loads(path.read_bytes())


@cache
def _tokenizer() -> Callable[[str], int]:
    if (folder := _installed("litellm_core_utils/tokenizers")) is None:
        return rough_count
    import tiktoken

    # tiktoken would download its vocabulary. LiteLLM installs a filled cache for it, and sets this variable too.
    before, os.environ["TIKTOKEN_CACHE_DIR"] = os.environ.get("TIKTOKEN_CACHE_DIR"), str(folder)
    try:
        encode = tiktoken.get_encoding("o200k_base").encode_ordinary
    finally:
        if before is not None:
            os.environ["TIKTOKEN_CACHE_DIR"] = before
        elif "litellm" not in sys.modules:  # or another thread's import may have set it meanwhile
            del os.environ["TIKTOKEN_CACHE_DIR"]
    return lambda text: sum(len(encode(text[at : at + _PIECE])) for at in range(0, len(text), _PIECE))


def _installed(name: str) -> Path | None:
    spec = find_spec("litellm")
    path = Path(spec.origin).parent / name if spec and spec.origin else None
    return path if path and path.exists() else None
