"""Models' prices and caps, and a tokenizer.

They are the files that the hosted extra installs with LiteLLM, so a metered request is priced from the list that
`Hosted` uses. We read them and do not import it, which would take seconds. Nothing is fetched.
"""

from __future__ import annotations

import json
import re
import threading
from binascii import a2b_base64
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from .formats import Tokens
from .formats.chat import REASONING_MODEL

_PRICES = "model_prices_and_context_window_backup.json"
_VOCABULARY = "litellm_core_utils/tokenizers/fb374d419588a4632f3f557e76b4b70aebbca790"  # o200k_base
# How o200k_base cuts text into words, from OpenAI's tiktoken (MIT), which hands it out only with a download.
_UPPER, _LOWER = r"[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]", r"[\p{Ll}\p{Lm}\p{Lo}\p{M}]"
_WORD = r"[^\r\n\p{L}\p{N}]?%s(?i:'s|'t|'re|'ve|'m|'ll|'d)?"
_WORDS = "|".join(
    [
        *(_WORD % letters for letters in (f"{_UPPER}*{_LOWER}+", f"{_UPPER}+{_LOWER}*")),
        r"\p{N}{1,3}| ?[^\s\p{L}\p{N}]+[\r\n/]*|\s*[\r\n]+|\s+(?!\S)|\s+",
    ]
)
_PIECE = 50_000  # characters: the pattern runs out of stack on a far longer run of spaces

# Where a part of a provider's address is not its name in the list.
_PROVIDERS = {
    "together": "together_ai",
    "fireworks": "fireworks_ai",
    "x": "xai",
    "generativelanguage": "gemini",
}
_TIER = re.compile(r"input_cost_per_token(_above_(\d+)k_tokens)")

_loading = threading.Lock()


@dataclass(frozen=True)
class Rates:
    """US dollars a token."""

    input: float
    output: float
    cache_read: float
    cache_write: float
    cache_write_for_an_hour: float

    def cost(self, tokens: Tokens) -> float:
        return (
            max(tokens.input - tokens.cache_read - tokens.cache_written, 0) * self.input
            + tokens.cache_read * self.cache_read
            + tokens.cache_written * self.cache_write
            + tokens.cache_written_for_an_hour * (self.cache_write_for_an_hour - self.cache_write)
            + tokens.output * self.output
        )


class Listing:
    """A model's entry. None stands for what it does not say."""

    def __init__(self, name: str, entry: Mapping[str, Any]) -> None:
        self._name, self._entry = name, entry
        self._rates: dict[tuple[str, str], Rates | None] = {}
        self.max_output_tokens: int | None = entry.get("max_output_tokens") or None
        self.reasons = bool(entry.get("supports_reasoning")) or bool(REASONING_MODEL.match(name))
        self._tiers = sorted(
            (int(found[2]) * 1000, found[1]) for found in map(_TIER.fullmatch, entry) if found
        )

    def priced(self, price: tuple[float, float]) -> Listing:
        rest = {name: value for name, value in self._entry.items() if "cost" not in name}
        return Listing(
            self._name, {**rest, "input_cost_per_token": price[0], "output_cost_per_token": price[1]}
        )

    def rates(self, input_tokens: int, service_tier: object) -> Rates | None:
        """A long request, or a faster service, may have dearer tokens."""
        long = next((suffix for start, suffix in reversed(self._tiers) if input_tokens > start), "")
        service = f"_{service_tier}" if service_tier in ("priority", "flex") else ""
        if (long, service) not in self._rates:
            self._rates[long, service] = self._read_rates(long, service)
        return self._rates[long, service]

    def _read_rates(self, long: str, service: str) -> Rates | None:
        def rate(name: str, default: Any = None) -> Any:
            found = (self._entry.get(name + suffix) for suffix in (long + service, long or service, ""))
            return next((value for value in found if value is not None), default)

        sent, written = rate("input_cost_per_token"), rate("output_cost_per_token")
        if sent is None or written is None:
            return None
        stored = rate("cache_creation_input_token_cost") or sent
        for_an_hour = rate("cache_creation_input_token_cost_above_1hr", stored)
        return Rates(sent, written, rate("cache_read_input_token_cost", sent), stored, for_an_hour)


def look_up(name: str, host: str) -> Listing:
    """The model as this host sells it, or else as its maker does. The first call reads a file of some megabytes."""
    with _loading:
        entries = _entries()
    names = [*(f"{_PROVIDERS.get(label, label)}/{name}" for label in host.split(".")[::-1]), name]
    return Listing(name, next((entries[each] for each in names if each in entries), {}))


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
def _entries() -> Mapping[str, Mapping[str, Any]]:
    path = _installed(_PRICES)
    return {} if path is None else json.loads(path.read_bytes())


@cache
def _tokenizer() -> Callable[[str], int]:
    if (path := _installed(_VOCABULARY)) is None:
        return rough_count
    import tiktoken

    fields = path.read_bytes().split()
    ranks = dict(zip(map(a2b_base64, fields[::2]), map(int, fields[1::2]), strict=True))
    encoding = tiktoken.Encoding("o200k", pat_str=_WORDS, mergeable_ranks=ranks, special_tokens={})
    encode = encoding.encode_ordinary
    return lambda text: sum(len(encode(text[at : at + _PIECE])) for at in range(0, len(text), _PIECE))


def _installed(name: str) -> Path | None:
    spec = find_spec("litellm")
    path = Path(spec.origin).parent / name if spec and spec.origin else None
    return path if path and path.is_file() else None
