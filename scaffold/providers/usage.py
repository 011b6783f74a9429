"""What a provider reports that a reply used. The formats' names do not clash, so one reader serves them all."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from ..runtime.prices import Service
from ..runtime.profiles import ModelProfile
from ..runtime.protocol import Usage

# Each field of `usage` that counts tokens, and their kind.
_TOKENS = {
    "prompt_tokens": "input",
    "input_tokens": "input",
    "completion_tokens": "output",
    "output_tokens": "output",
    "total_tokens": "total",
    "cache_read_input_tokens": "cache_read",
    "prompt_cache_hit_tokens": "cache_read",
    "cache_creation_input_tokens": "cache_write",
    "cache_creation.ephemeral_1h_input_tokens": "cache_write_1h",
    "prompt_tokens_details.cached_tokens": "cache_read",
    "prompt_tokens_details.cache_write_tokens": "cache_write",
    "input_tokens_details.cached_tokens": "cache_read",
    "input_tokens_details.cache_write_tokens": "cache_write",
}


class Report:
    """The usage of one reply, gathered from its body or from the events of its stream.

    Attributes:
        tokens: Empty until some usage has come.
        cost: US dollars, if the provider names them.
    """

    def __init__(self) -> None:
        self.tokens: dict[str, int] = {}
        self.cost: float | None = None
        self._fields: dict[str, Any] = {}

    def add(self, document: Mapping[str, Any]) -> None:
        """Raises `ValueError` for a count that is none, or a reply could refund a budget."""
        for wrapper in ("message", "response", "x_groq"):
            if not document.get("usage") and isinstance(document.get(wrapper), dict):
                document = document[wrapper]
        if usage := document.get("usage"):  # the end of a stream need not repeat what its start said
            self._fields.update(_flat(usage))
            self.tokens = _tokens(self._fields)
            self.cost = _amount("cost", self._fields.get("cost", 0), (int, float)) or None

    def usage(self, profile: ModelProfile, service: Service, guess: tuple[int, int] | None = None) -> Usage:
        """`guess` is our own count of the input and the output, for a report that is missing or unfinished."""
        tokens, cost = self.tokens, self.cost
        if guess is not None:
            tokens = {
                "input": tokens.get("input") or guess[0],
                "output": max(tokens.get("output", 0), guess[1]),
            }
        if (guess or not cost) and profile.prices:
            cost = profile.prices.cost(tokens, service)
        return Usage(tokens["input"], tokens["output"], cost, tokens.get("cache_read", 0), guess is not None)


def _flat(fields: Mapping[str, Any], path: str = "") -> Iterator[tuple[str, Any]]:
    """Each value that is not empty or zero, by its dotted path."""
    for name, value in fields.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{path}{name}.")
        elif value:
            yield path + name, value


def _tokens(fields: Mapping[str, Any]) -> dict[str, int]:
    tokens = {"input": 0, "output": 0}
    tokens.update((_TOKENS[name], _amount(name, value)) for name, value in fields.items() if name in _TOKENS)
    if "prompt_tokens" not in fields:  # Anthropic leaves these out of its count of the input
        tokens["input"] += fields.get("cache_read_input_tokens", 0) + fields.get(
            "cache_creation_input_tokens", 0
        )
    # Gemini's reasoning is only in the total.
    tokens["output"] = max(tokens["output"], tokens.pop("total", 0) - tokens["input"])
    return tokens


def _amount(name: str, value: Any, kinds: tuple[type, ...] = (int,)) -> Any:
    if type(value) not in kinds or not value >= 0:
        raise ValueError(f"its usage has {value!r:.40} for {name}")
    return value
