"""What a model's tokens cost, read from an entry in the form of LiteLLM's price list."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any, NamedTuple, TypeAlias
from zoneinfo import ZoneInfo

Tokens: TypeAlias = Mapping[str, int]
"""Counts by kind. A kind's tokens are also among those of the kind that it is a part of."""

# Each kind of token: its key in the list, and the kind that it is a part of.
KINDS = {
    "input": ("input_cost_per_token", ""),
    "cache_read": ("cache_read_input_token_cost", "input"),
    "cache_write": ("cache_creation_input_token_cost", "input"),
    "cache_write_1h": ("cache_creation_input_token_cost_above_1hr", "cache_write"),
    "cache_write_12h": ("cache_creation_input_token_cost_above_12hr", "cache_write"),
    "audio_input": ("input_cost_per_audio_token", "input"),
    "image_input": ("input_cost_per_image_token", "input"),
    "output": ("output_cost_per_token", ""),
    "reasoning": ("output_cost_per_reasoning_token", "output"),
    "audio_output": ("output_cost_per_audio_token", "output"),
    "image_output": ("output_cost_per_image_token", "output"),
}
_FEES = {
    "web_search": 0.01,
    "file_search": 0.0025,
}  # OpenAI's and Anthropic's for one use, where the list has none
_LONG = re.compile(r"input_cost_per_token(_above_(\d+)k_tokens)")


class Service(NamedTuple):
    """How a request is served. The empty string is the ordinary way."""

    tier: str = ""
    speed: str = ""
    region: str = ""


class Quote(NamedTuple):
    """The most that one request can use.

    Attributes:
        fixed: US dollars for its input and any fees; None if the price is not known.
        per_token: US dollars for an output token.
        passes: How often the provider may write up to the request's cap.
    """

    fixed: float | None
    per_token: float
    passes: int = 1


class Prices:
    """One model's prices, in US dollars."""

    def __init__(self, entry: Mapping[str, Any]) -> None:
        self.entry = entry
        # From how many input tokens other rates hold, the ending of their keys, and where they stand.
        bands = [(int(found[2]) * 1000, found[1], entry) for found in map(_LONG.fullmatch, entry) if found]
        bands += [
            (int(band["range"][0]), "", band) for band in entry.get("tiered_pricing") or () if "range" in band
        ]
        self._bands = sorted(bands, key=lambda band: band[0], reverse=True)
        self._rates: dict[object, dict[str, float] | None] = {}
        self._dearest: dict[object, tuple[float, float] | None] = {}

    def rates(self, input_tokens: int, service: Service, off_peak: bool = False) -> dict[str, float] | None:
        """The price of each kind of token in a request of that length; None if it is not known."""
        start, long, band = self._band(input_tokens)
        if (key := (start, service, off_peak)) not in self._rates:
            entry = {**self.entry, **band, **(self.entry["off_peak_pricing"] if off_peak else {})}
            self._rates[key] = _read_rates(entry, long, service)
        return self._rates[key]

    def dearest(
        self, input_tokens: int, services: tuple[Service, ...], kinds: frozenset[str]
    ) -> tuple[float, float] | None:
        """The most for an input token and for an output token, which may be cached, reasoning or of these kinds."""
        if (key := (self._band(input_tokens)[0], services, kinds)) not in self._dearest:
            each = [rates for service in services if (rates := self.rates(input_tokens, service))]
            written = {"output", "reasoning", *(kind for kind in kinds if KINDS[kind][1] == "output")}
            sides = {"input", "cache_write", *kinds} - written, written
            sent, most = (max((rates[kind] for rates in each for kind in side), default=0) for side in sides)
            self._dearest[key] = (sent, most) if each else None
        return self._dearest[key]

    def cost(self, tokens: Tokens, service: Service) -> float | None:
        hours = self.entry.get("off_peak_pricing")
        rates = self.rates(tokens["input"], service, bool(hours and _is_within(hours, datetime.now(UTC))))
        if rates is None:
            return None
        own = dict(tokens)
        for kind, count in tokens.items():
            if whole := KINDS[kind][1]:
                own[whole] = own.get(whole, 0) - count
        return math.fsum([count * rates[kind] for kind, count in own.items() if count > 0])

    def fees(self, uses: Mapping[str, int], search_size: str) -> float:
        """What a request costs besides its tokens, if the provider ran its own tools that often."""
        total: float = self.entry.get("input_cost_per_request", 0)
        for tool, count in uses.items():
            listed = self.entry.get("search_context_cost_per_query", {}) if tool == "web_search" else {}
            total += count * listed.get(f"search_context_size_{search_size}", _FEES.get(tool, 0))
        return total

    def lacks(self, service: Service) -> list[str]:
        """The parts of a service that may cost more than the list says, each as `FIELD=VALUE`."""
        entry, (tier, speed, region) = self.entry, service
        if (maker := entry.get("litellm_provider")) is None:  # the user's own price is for any service
            return []
        # Flex and batch are never dearer, and Anthropic's priority is paid for in advance.
        cheap = "", "flex", "batches", "priority" if maker == "anthropic" else ""
        factors = entry.get("provider_specific_entry") or {}
        known = {
            f"service_tier={tier}": tier in cheap or f"input_cost_per_token_{tier}" in entry,
            f"speed={speed}": not speed or speed in factors,
            f"inference_geo={region}": maker != "anthropic" or region in ("", "us", *factors),
        }
        return [name for name in known if not known[name]]

    def _band(self, input_tokens: int) -> tuple[int, str, Mapping[str, Any]]:
        for band in self._bands:
            if input_tokens > band[0]:
                return band
        return -1, "", {}


def _read_rates(entry: Mapping[str, Any], long: str, service: Service) -> dict[str, float] | None:
    tier = service.tier and f"_{service.tier}"
    rates: dict[str, float] = {}
    usual: dict[str, float] = {}
    for kind, (key, whole) in KINDS.items():
        usual[kind], exact = entry.get(key) or usual.get(whole, 0), entry.get(key + long + tier)
        if exact or (exact == 0 and kind in ("input", "output", "cache_read")):
            rates[kind] = exact
        elif whole:  # what the list leaves out keeps its usual ratio to the whole
            rates[kind] = rates[whole] * (usual[kind] / usual[whole] if usual[whole] else 1)
        elif listed := [entry[name] for name in (key + long, key + tier) if entry.get(name) is not None]:
            rates[kind] = max(listed)
        else:
            return None
    factors = entry.get("provider_specific_entry") or {}
    factor = factors.get(service.speed, 1) * (
        factors.get(service.region)
        or entry.get(f"regional_processing_uplift_multiplier_{service.region}")
        or (service.region and entry.get("regional_endpoint_uplift_multiplier"))
        or 1
    )
    return {kind: rate * factor for kind, rate in rates.items()}


def _is_within(hours: Mapping[str, Any], now: datetime) -> bool:
    zone = hours.get("weekday_timezone")
    day, time = (now.astimezone(ZoneInfo(zone)) if zone else now).isoweekday(), f"{now:%H:%M}"
    for window in hours.get("windows") or [hours]:
        spans = window.get("hours_utc") or ()
        for start, end in (span.split("-") for span in ([spans] if isinstance(spans, str) else spans)):
            inside = start <= time < end if start < end else not end <= time < start
            if inside and day in window.get("weekdays", [day]):
                return True
    return False
