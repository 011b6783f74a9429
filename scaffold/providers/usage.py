"""What a provider reports that a reply used. The formats' names do not clash, so one reader serves them all."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

from .features import KINDS
from .unknowns import SPENDING, Unknown

# Each field of `usage` that counts tokens at a price of their own, and their kind.
_TOKENS = {
    "prompt_tokens": "input",
    "input_tokens": "input",
    "completion_tokens": "output",
    "output_tokens": "output",
    "total_tokens": "total",
    "cached_tokens": "cache_read",
    "num_cached_tokens": "cache_read",
    "cache_read_input_tokens": "cache_read",
    "prompt_cache_hit_tokens": "cache_read",
    "cache_creation_input_tokens": "cache_write",
    "cache_creation.ephemeral_1h_input_tokens": "cache_write_1h",
    **{
        f"{details}_tokens_details.{name}": kind
        for details in ("prompt", "input")
        for name, kind in {
            "cached_tokens": "cache_read",
            "cache_write_tokens": "cache_write",
            "cache_creation_tokens": "cache_write",
            "cache_write_tokens_details.ttl_12h_tokens": "cache_write_12h",
            "cache_creation_token_details.ephemeral_1h_input_tokens": "cache_write_1h",
            "audio_tokens": "audio_input",
            "image_tokens": "image_input",
        }.items()
    },
    **{
        f"{details}_tokens_details.{name}_tokens": kind
        for details in ("completion", "output")
        for name, kind in {"reasoning": "reasoning", "audio": "audio_output", "image": "image_output"}.items()
    },
}
_SEARCHES = "server_tool_use.web_search_requests", "prompt_tokens_details.web_search_requests"
# The other fields that are read below, then parts of a count that have no price of their own, labels and timings.
_OTHERS = re.compile(
    r"iterations|type|model|service_tier|speed|inference_geo|cost(?:\..*|_details\..*|_in_usd_ticks)?|is_byok"
    r"|\w+_tokens_details\.(?:text|thinking|accepted_prediction|rejected_prediction)_tokens|reasoning_tokens"
    r"|.*\.(?:ephemeral_5m_input|ttl_30m)_tokens|prompt_cache_miss_tokens|server_tool_use\.web_fetch_requests"
    r"|fallback_credit\..*|estimated_cost|search_context_size|extra_properties\.google\.traffic_type"
    r"|latency_checkpoint\..*|time_\w+|\w+_(?:time|latency|per_sec|per_second)"
)
OF_SERVICE = "service_tier", "speed", "inference_geo"
_STEPS = "message", "fallback_message", "compaction", "advisor_message"


class Report:
    """The usage of one reply, gathered from its body or from the events of its stream.

    Attributes:
        steps: The tokens of each call of a model, with that model's name where it is given. Empty until usage comes.
        tokens: Their sum.
        context: The tokens that the last call of the asked model read and wrote: the conversation's size.
        cost: US dollars, if the provider names them.
        served: Those of `service_tier`, `speed` and `inference_geo` that it names.
        uses: How often it ran each of its own tools that have a fee.
    """

    def __init__(self) -> None:
        self.steps: list[tuple[dict[str, int], str | None]] = []
        self.tokens: dict[str, int] = {}
        self.context = 0, 0
        self.cost: float | None = None
        self.served: dict[str, str] = {}
        self.uses: dict[str, int] = {}
        self._fields: dict[str, Any] = {}
        self._strange: dict[str, str] = {}

    @property
    def unknown(self) -> list[Unknown]:
        """What it holds that we cannot price. Where the provider names the cost, there is no need to."""
        found = () if self.cost else self._strange.items()
        return [
            Unknown(name, f"The reply has {what} {name}, which is not known", SPENDING)
            for name, what in found
        ]

    def add(self, document: Mapping[str, Any]) -> None:
        """Raises `ValueError` for a count that is none, or a reply could refund a budget."""
        if not document.get("usage"):
            inner = document.get("message") or document.get("response") or document.get("x_groq")
            document = inner if isinstance(inner, dict) else document
        if tier := document.get("service_tier"):
            self.served["service_tier"] = str(tier)
        if items := document.get("output") or document.get("content") or document.get("content_block"):
            self._read_items(
                [item for item in (items if isinstance(items, list) else [items]) if isinstance(item, dict)]
            )
        if tools := document.get("tool_usage"):
            for name in _flat(tools):
                if not name.startswith(
                    ("image_gen.", "web_search.num_requests")
                ):  # the request has flagged the first
                    self._strange[f"tool_usage.{name}"] = "the field"
            if searched := tools.get("web_search"):
                self.uses["web_search"] = _amount("num_requests", searched["num_requests"])
        if usage := document.get("usage"):  # the end of a stream need not repeat what its start said
            self._fields.update(_flat(usage))
            self._read_usage(self._fields)

    def trust(self) -> None:
        """Flag none of the fields so far. They are a library's own, made from a format that we do not read."""
        self._strange.clear()

    def _read_items(self, items: list[dict[str, Any]]) -> None:
        kinds = [str(item.get("type")) for item in items]
        self._strange.update((kind, "an item of the kind") for kind in kinds if kind not in KINDS)
        if "file_search_call" in kinds:
            self.uses["file_search"] = kinds.count("file_search_call")
        if actions := [item.get("action") or {} for item in items if item.get("type") == "web_search_call"]:
            self.uses["web_search"] = sum(action.get("type", "search") == "search" for action in actions)

    def _read_usage(self, fields: Mapping[str, Any]) -> None:
        self.tokens = last = self._tokens(fields)
        self.steps = [(last, None)]
        if fields.keys() - _TOKENS.keys():
            last = self._read_steps(fields.get("iterations") or (), last)
            self.served.update((name, str(fields[name])) for name in fields.keys() & OF_SERVICE)
            self.uses.update(
                ("web_search", _amount(name, fields[name])) for name in fields.keys() & _SEARCHES
            )
            self.cost = _cost(fields) or None
        self.context = last["input"], last["output"]

    def _read_steps(self, steps: Sequence[Mapping[str, Any]], of_messages: dict[str, int]) -> dict[str, int]:
        """Gives the last message's tokens. The top of `usage` has those of the messages, and of no other step."""
        self.steps, self.tokens, last = [], {}, None
        for step in steps:
            self.steps.append((self._tokens(_flat(step), "iterations."), step.get("model")))
            if step.get("type") not in _STEPS:
                self._strange[f"usage.iterations.{step.get('type')}"] = "the field"
            last = self.steps[-1][0] if step.get("type") in _STEPS[:2] else last
        if last is None:
            self.steps.append((last := of_messages, None))
        for tokens, _ in self.steps:
            for kind, count in tokens.items():
                self.tokens[kind] = self.tokens.get(kind, 0) + count
        return last

    def _tokens(self, fields: Mapping[str, Any], path: str = "") -> dict[str, int]:
        tokens = {"input": 0, "output": 0}
        for name, value in fields.items():
            if name in _TOKENS:
                tokens[_TOKENS[name]] = _amount(name, value)
            elif name not in _SEARCHES and not _OTHERS.fullmatch(name):
                self._strange[f"usage.{path}{name}"] = "the field"
        if "prompt_tokens" not in fields:  # Anthropic leaves these out of its count of the input
            tokens["input"] += fields.get("cache_read_input_tokens", 0) + fields.get(
                "cache_creation_input_tokens", 0
            )
        # Gemini's reasoning is only in the total.
        tokens["output"] = max(tokens["output"], tokens.pop("total", 0) - tokens["input"])
        return tokens


def _flat(fields: Mapping[str, Any], path: str = "") -> dict[str, Any]:
    """Each value that is not empty or zero, by its dotted path."""
    flat = {}
    for name, value in fields.items():
        if type(value) is dict:
            flat.update(_flat(value, f"{path}{name}."))
        elif value:
            flat[path + name] = value
    return flat


def _cost(fields: Mapping[str, Any]) -> float:
    """OpenRouter's, Perplexity's or xAI's. With the user's own key, OpenRouter's is only its fee."""
    units = {"cost": 1, "cost.total_cost": 1, "cost_in_usd_ticks": 1e-10}
    if fields.get("is_byok"):
        units["cost_details.upstream_inference_cost"] = 1
    return float(
        sum(_amount(name, fields[name], (int, float)) * units[name] for name in units.keys() & fields.keys())
    )


def _amount(name: str, value: Any, kinds: tuple[type, ...] = (int,)) -> Any:
    if type(value) not in kinds or not value >= 0:
        raise ValueError(f"its usage has {value!r:.40} for {name}")
    return value
