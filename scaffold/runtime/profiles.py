"""What a model can do and what it costs. Every pattern on models' names stands in this file."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

from .prices import Prices, Service


@dataclass(frozen=True)
class ModelProfile:
    """The facts about one model. None stands for what is not known.

    Attributes:
        name: It tells the model's family, from which the properties follow.
        window: The most tokens in a request and its reply together.
        max_input_tokens: The most in a request, where that is a limit of its own.
        max_output_tokens: The most in a reply.
        vision: Whether it reads images.
        prefill: Whether it continues an assistant's message.
        structured_output: Whether it can be held to a schema.
        reasons: Whether it can reason before it answers.
        must_reason: Whether its reasoning cannot be switched off.
        prices: Set by `priced` or `from_entry`.
    """

    name: str
    window: int | None = None
    max_input_tokens: int | None = None
    max_output_tokens: int | None = None
    vision: bool | None = None
    prefill: bool | None = None
    structured_output: bool | None = None
    reasons: bool | None = None
    must_reason: bool = False
    prices: Prices | None = None

    @staticmethod
    @lru_cache(maxsize=256)
    def named(name: str) -> ModelProfile:
        """That of a model of which only the name is known."""
        return ModelProfile(name)

    @classmethod
    def from_entry(cls, name: str, entry: Mapping[str, Any]) -> ModelProfile:
        """From an entry of LiteLLM's model list, which is empty for a model that is not listed."""
        reads, writes = entry.get("max_input_tokens") or 0, entry.get("max_output_tokens") or 0
        # For most models the list's "input" limit is the whole window. For Gemini and GPT-5 the reply comes on top.
        apart = reads and ("gemini" in name.lower() or reads + writes in (400_000, 1_050_000))
        features = "vision", "assistant_prefill", "response_schema", "reasoning"
        vision, prefill, schemas, reasons = (
            bool(entry.get(f"supports_{each}")) if reads else None for each in features
        )
        window, own_limit = (reads + writes, reads) if apart else (reads or None, None)
        must = bool(entry.get("thinking_always_on")) or entry.get("supports_none_reasoning_effort") is False
        return cls(
            name, window, own_limit, writes or None, vision, prefill, schemas, reasons, must, Prices(entry)
        )

    def priced(self, input: float, output: float) -> ModelProfile:
        """A copy with one price for every input token and one for every output token, in US dollars."""
        return replace(self, prices=Prices({"input_cost_per_token": input, "output_cost_per_token": output}))

    @cached_property
    def price(self) -> tuple[float, float] | None:
        """US dollars for an input token and an output token of an ordinary request."""
        rates = self.prices and self.prices.rates(1, Service())
        return (rates["input"], rates["output"]) if rates else None

    @cached_property
    def provider(self) -> str | None:
        """Whose price it has, by the list's name for them."""
        return self.prices.entry.get("litellm_provider") if self.prices else None

    @cached_property
    def is_claude(self) -> bool:
        return "claude" in self.name.lower()

    @cached_property
    def is_openai_reasoner(self) -> bool:
        """These reason unseen, and take their cap only as `max_completion_tokens`."""
        return bool(re.match(r"o\d|gpt-[5-9]", self.name))

    @cached_property
    def always_searches(self) -> bool:
        """Whether each request has the fee of a web search."""
        return bool(re.search(r"-search-(?:api|preview)|\bsonar\b", self.name))

    @cached_property
    def binds_reasoning(self) -> bool:
        """Whether signed reasoning is valid only after the very tools and messages that it followed.

        Claude 3 and 4 do not check that, and stop reasoning if a block is missing.
        """
        return not re.search(r"claude\D*[34]\b", self.name)

    def image_tokens(self, width: int, height: int, detail: str | None = None) -> int:
        """What an image counts as, by the published rule of the model's family; OpenAI's for an unknown one."""
        model = self.name.lower()
        if self.is_claude:
            older = re.search(r"claude-(?:3|\w+-4(?:[-.][0-6])?(?:\D|-\d{8}|$)(?!\d))", model)
            edge, most = (1568, 1600) if older else (2576, 4784)
            return min(math.ceil(width * height * min(1, edge / max(width, height)) ** 2 / 750), most)
        if "gemini" in model:
            tiles = math.ceil(width / 768) * math.ceil(height / 768)
            return 258 * tiles if re.search(r"gemini-[12]", model) else 1120
        if re.search(r"gpt-(?:4\.1|5)-(?:mini|nano)|o4-mini|gpt-5\.[2-9]|gpt-[6-9]", model):
            patches = math.ceil(width / 32) * math.ceil(height / 32)
            small = re.search("mini|nano", model)
            factor = 2.46 if "nano" in model else 1.72 if "o4" in model else 1.62 if small else 1.2
            return math.ceil(min(patches, 1536 if small else 10_000) * factor)
        base, tile = (2833, 5667) if "gpt-4o-mini" in model else (85, 170)
        if detail == "low":
            return base
        scale = min(1, 2048 / max(width, height), 768 / min(width, height))
        return base + tile * math.ceil(round(width * scale) / 512) * math.ceil(round(height * scale) / 512)
