"""The options that `Hosted` is given."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from typing import Any

from litellm.types.utils import all_litellm_params

from .catalog import Listing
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

# These are for LiteLLM itself, or say how to reach the provider.
_NOT_SENT = {
    *all_litellm_params,
    "timeout",
    "headers",
    "extra_headers",
    "extra_query",
    "extra_body",
    "api_version",
}
_NOT_SENT |= {"deployment_id", "organization", "project", "drop_params", "cache_control_injection_points"}
_CLAUDES_SEARCHES = {"low": 1, "medium": 5, "high": 10}
_OF_A_CLOUD = "aws_", "azure_", "vertex_", "watsonx_", "oci_"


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


def body_fields(options: Mapping[str, Any], listing: Listing) -> dict[str, Any]:
    """The options that end up in a request's body."""
    fields = {
        name: value
        for name, value in options.items()
        if name not in _NOT_SENT and not name.startswith(_OF_A_CLOUD)
    }
    for point in options.get("cache_control_injection_points") or ():
        if (point.get("control") or {}).get("ttl"):
            fields["cache_control"] = point["control"]
    if "web_search_options" in fields and not listing.profile.always_searches:  # LiteLLM makes a tool of it
        search = fields.pop("web_search_options")
        uses = _CLAUDES_SEARCHES.get(search.get("search_context_size")) if listing.is_claude else None
        fields["tools"] = [{**search, "type": "web_search", "max_uses": uses}]
    return {**fields, **options.get("extra_body", {})}


def fingerprint(name: str, options: dict[str, Any]) -> str:
    """What a journal knows this generator by. A new key, address or time-out does not change its answers."""
    shaping = {
        option: value
        for option, value in options.items()
        if option not in ("api_base", "timeout") and not SECRET_OPTION.search(option)
    }
    written = json.dumps(shaping, sort_keys=True, default=lambda value: type(value).__name__)
    return f"{name}#{hashlib.sha256(written.encode()).hexdigest()[:16]}" if shaping else name
