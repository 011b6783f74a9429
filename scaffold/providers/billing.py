"""One request's money: the dearest case before it is sent, and the provider's report afterwards."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

from ..runtime.prices import Prices, Quote, Service
from ..runtime.profiles import ModelProfile
from ..runtime.protocol import Usage
from ..runtime.resources.budgets import BUDGET
from . import catalog
from .features import Features
from .replies import unknown_endings
from .unknowns import Allowed, Unknown
from .usage import OF_SERVICE, Report

# What providers call the ordinary service, and the price list's names for the others.
_NAMES = dict.fromkeys(
    ("auto", "default", "standard", "standard_only", "scale", "on_demand", "global", "not_available"), ""
)
_TIERS = {**_NAMES, "fast": "priority", "batch": "batches"}
_REGIONAL = re.compile(r"(?:^|\.)(eu|us)\.api\.openai\.com$|^(?!global)([\w-]+)-aiplatform\.googleapis\.com$")
_TOOL_PROMPT = 600  # tokens of Anthropic's own words on using tools


class Billing:
    """Prices one request. `Hosted` and `metered` both use it, so the same reply costs the same in both.

    Args:
        body: The request in one of the providers' formats.
        host: The server's name, which may tell a region.
    """

    def __init__(self, profile: ModelProfile, body: Mapping[str, Any], host: str, allowed: Allowed) -> None:
        self.profile, self.features, self.allowed = profile, Features(body), allowed
        self._body, self._host = body, host
        # Chat Completions does not report the one search that it makes.
        searches = body.get("web_search_options") is not None or profile.always_searches
        self._unreported = {"web_search": 1} if searches else {}
        self.asked = _service(host, *map(body.get, OF_SERVICE))

    def check(self) -> None:
        """Raises `Misconfigured` if a limit might not hold for this request."""
        if self.features.unknown or any(self.asked):
            self.allowed.check([*self.features.unknown, *self._unpriced(self.asked)])

    def price(self, size: int) -> tuple[float, float] | None:
        """That of a plain input token and of an output token, as it was asked for."""
        rates = self.profile.prices.rates(size, self.asked) if self.profile.prices else None
        return (rates["input"], rates["output"]) if rates else None

    def quote(self, most: int) -> Quote:
        """The dearest case, if the provider counts at `most` that many tokens for what we could count."""
        features, profile, prices = self.features, self.profile, self.profile.prices
        most += features.hidden + _TOOL_PROMPT * (profile.is_claude and bool(self._body.get("tools")))
        stored = [name for name in features.stored if name not in self.allowed]
        window = profile.max_input_tokens or profile.window
        most = max(most, window) if stored and window else most
        # After each use of a tool the model reads it all again, with the results so far.
        uses = sum(features.uses.values())
        longest = most + uses * features.read
        read = (uses + 1) * (most + longest) // 2
        compacts = features.compacts_at is not None and longest >= features.compacts_at
        read, passes = read * (1 + compacts), (1 if features.one_cap else uses + 1) * (1 + compacts)
        if (
            prices is None
            or (rates := prices.dearest(longest, self._possible(), frozenset(features.kinds))) is None
        ):
            return Quote(None, 0, passes)
        fixed = read * rates[0] + self._fees(prices, features.uses)
        if stored and (
            not window or fixed > min(each.allowed.get("cost", fixed) for each in BUDGET.get().chain())
        ):
            what = f"The request's {stored[0]} names what only the server holds, which may fill the model's window"
            self.allowed.check([Unknown(stored[0], what, ("cost",), reported=True)])
        return Quote(fixed, rates[1], passes)

    def usage(
        self, report: Report, endings: Sequence[str], guess: tuple[int, int] | None = None
    ) -> tuple[Usage, list[Unknown]]:
        """What a reply used, and all in it that we do not know.

        `guess` is our own count of the input and the output, for a report that is missing or unfinished.
        """
        tokens, steps, cost, unknown = report.tokens, report.steps, report.cost, report.unknown
        unknown += unknown_endings(self.profile.name, endings)
        if guess is not None:
            tokens = {**tokens, "input": tokens.get("input") or guess[0]}
            tokens["output"] = max(tokens.get("output", 0), guess[1])
            steps, cost = [(tokens, None)], None
        if cost is None and (prices := self.profile.prices) and self.profile.price:
            service = _service(
                self._host, *[report.served.get(name) or self._body.get(name) for name in OF_SERVICE]
            )
            cost = self._fees(prices, report.uses)
            unknown += self._unpriced(service)
            for step, model in steps:
                if (own := self._prices_of(model)) is None:
                    unknown.append(
                        Unknown(str(model), f"The price of {model}, which answered, is not known", ("cost",))
                    )
                cost += (own or prices).cost(step, service) or 0
        unsure = (
            guess is not None or bool(unknown) or not all(each.reported for each in self.features.unknown)
        )
        return Usage(tokens["input"], tokens["output"], cost, tokens.get("cache_read", 0), unsure), unknown

    def _prices_of(self, model: str | None) -> Prices | None:
        """A step may name the asked model too, at times with its date."""
        if not model or re.fullmatch(rf"{re.escape(self.profile.name)}(?:-\d{{8}})?", model):
            return self.profile.prices
        other = catalog.look_up(model, self._host)
        return other.prices if other.price else None

    def _possible(self) -> tuple[Service, ...]:
        """A provider may fall back to its ordinary service. The account's settings fill what is left open."""
        body, (tier, speed, region), maker = self._body, self.asked, self.profile.provider
        if maker in ("openai", "azure") and body.get("service_tier") in (None, "auto"):
            tier = "priority"
        if maker == "anthropic" and not body.get("inference_geo"):
            region = "us"
        return Service(tier, speed, region), Service("", speed, region)

    def _unpriced(self, service: Service) -> list[Unknown]:
        if not (any(service) and self.profile.prices and self.profile.price):
            return []
        model, lacking = self.profile.name, self.profile.prices.lacks(service)
        return [
            Unknown(name, f"The price of {model} with {name} is not known", ("cost",)) for name in lacking
        ]

    def _fees(self, prices: Prices, uses: dict[str, int]) -> float:
        size = "medium"
        if uses := self._unreported | uses:
            settings = [self._body.get("web_search_options") or {}, *(self._body.get("tools") or ())]
            size = next(filter(None, (each.get("search_context_size") for each in settings)), size)
        return prices.fees(uses, size)


@lru_cache(maxsize=256)
def _service(host: str, tier: str | None, speed: str | None, region: str | None) -> Service:
    of_host = found[found.lastindex or 0] if (found := _REGIONAL.search(host)) else ""
    tier, speed, region = tier or "", speed or "", region or ""
    return Service(_TIERS.get(tier, tier), _NAMES.get(speed, speed), _NAMES.get(region, region) or of_host)
