"""The options that `Hosted` is given."""

from __future__ import annotations

import hashlib
import json
from typing import Any

from .failures import SECRET_OPTION

SAMPLING = ("temperature", "top_p", "top_k", "seed", "frequency_penalty", "presence_penalty")

_NOT_OPTIONS = {
    "messages": "pass messages to gen()",
    "stop": "pass stop to gen()",
    "tools": "pass tools to gen()",
    "n": "call gen() once for each sample",
    "stream": "it streams when someone listens",
    "fallbacks": "use scaffold.fallback, whose requests are budgeted",
}


def checked(given: dict[str, Any]) -> dict[str, Any]:
    options = {name: value for name, value in given.items() if value is not None}
    for name in options.keys() & _NOT_OPTIONS.keys():
        raise TypeError(f"Hosted does not take {name}: {_NOT_OPTIONS[name]}")
    if "base_url" in options:
        options.setdefault("api_base", options.pop("base_url"))
    return options


def pop_price(options: dict[str, Any]) -> tuple[float, float] | None:
    rates = options.pop("input_cost_per_token", None), options.pop("output_cost_per_token", None)
    if rates == (None, None):
        return None
    if not all(isinstance(rate, int | float) and rate >= 0 for rate in rates):
        raise ValueError(f"Give both input_cost_per_token and output_cost_per_token, 0 or more; got {rates}")
    return rates


def fingerprint(name: str, options: dict[str, Any]) -> str:
    """What a journal knows this generator by. A new key, address or time-out does not change its answers."""
    shaping = {
        option: value
        for option, value in options.items()
        if option not in ("api_base", "timeout") and not SECRET_OPTION.search(option)
    }
    written = json.dumps(shaping, sort_keys=True, default=lambda value: type(value).__name__)
    return f"{name}#{hashlib.sha256(written.encode()).hexdigest()[:16]}" if shaping else name
