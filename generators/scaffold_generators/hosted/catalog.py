"""What can be known about a model without connecting anywhere."""

from __future__ import annotations

import os
import re
from base64 import b64encode
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any
from urllib.parse import unquote_to_bytes

import litellm
from litellm.constants import openai_compatible_providers
from litellm.litellm_core_utils.get_llm_provider_logic import (
    get_llm_provider,
    resolve_model_and_provider_for_metadata,
)
from litellm.utils import get_model_info_helper

from scaffold import GeneratorError
from scaffold.extend import ModelProfile, redact

from .failures import detail

_NO_ADDRESS = ("hosted_vllm", "litellm_proxy", "lm_studio", "openai_like")  # servers that the user runs
_OPENAI_CLIENT = ("openai", "custom_openai", "text-completion-openai")


@dataclass(frozen=True)
class Listing:
    """A model as LiteLLM knows it. `route` is the name to give LiteLLM."""

    route: str
    provider: str
    profile: ModelProfile

    @property
    def is_claude(self) -> bool:
        return self.provider == "anthropic" or self.profile.is_claude

    @property
    def is_own_server(self) -> bool:
        """Whether the model is not listed, or runs on a server of the user's."""
        return self.profile.structured_output is None and not self.is_claude


def look_up(name: str, options: Mapping[str, Any]) -> Listing:
    """Raises `GeneratorError` if LiteLLM cannot tell the provider."""
    # `ollama/` reports a cut reply as a whole one; `ollama_chat/` is the same server and does not.
    route = "ollama_chat/" + name.removeprefix("ollama/") if name.startswith("ollama/") else name
    try:
        model, provider = resolve_model_and_provider_for_metadata(
            route, options.get("custom_llm_provider"), options.get("api_base")
        )
    except litellm.exceptions.BadRequestError as error:
        if error.__context__ is not None:  # the provider is known, and something else went wrong
            raise GeneratorError(
                f"Cannot use {redact(name)}: {detail(str(error.__context__), options)}"
            ) from None
        raise GeneratorError(
            f"Unknown model {redact(name)!r}. Write PROVIDER/MODEL, such as openai/gpt-4o-mini, "
            "or hf:NAME for a local model"
        ) from None
    model = model.removeprefix("responses/")  # it names the API, and is no part of the model's name
    info: Mapping[str, Any]
    try:
        info = get_model_info_helper(model, provider, catalog_only=True, preserve_unset_costs=True)
    except Exception:  # the type that means "not listed" varies with the provider
        info = {}
    profile = ModelProfile.from_entry(model, {key: value for key, value in info.items() if value is not None})
    if provider in (*_NO_ADDRESS, "ollama_chat"):  # a server of one's own may differ from what is listed
        profile = replace(profile, vision=None, structured_output=None, reasons=None, must_reason=False)
    return Listing(route, provider, replace(profile, prefill=True) if provider == "hosted_vllm" else profile)


def address_of(listing: Listing, options: Mapping[str, Any]) -> str | None:
    """The server's address, if the user has set one."""
    prefix = _prefix(listing)
    address: str | None = (
        options.get("api_base")
        or litellm.api_base
        or os.environ.get(f"{prefix}_BASE_URL")
        or os.environ.get(f"{prefix}_API_BASE")
    )
    return address


def _prefix(listing: Listing) -> str:
    return "OPENAI" if listing.provider in _OPENAI_CLIENT else listing.provider.upper()


def credentials(listing: Listing, options: Mapping[str, Any]) -> dict[str, Any]:
    """Options to add so that a request can be sent. Raises `GeneratorError` if it lacks a key or an address."""
    provider, name = listing.provider, redact(listing.route)
    prefix = _prefix(listing)
    address = address_of(listing, options)
    has_key = (
        options.get("api_key")
        or litellm.api_key
        or getattr(litellm, f"{prefix.lower()}_key", None)
        or os.environ.get(f"{prefix}_API_KEY", "").strip()
    )
    if address or options.get("client"):
        # A server of one's own may want no key, but OpenAI's client will not start without one.
        placeholder = {"api_key": "no-key"} if provider in _OPENAI_CLIENT and not has_key else {}
        return {**placeholder, **(_reach(address, options) if address else {})}
    if provider in _NO_ADDRESS:
        raise GeneratorError(f"{name} needs its server's address. Set {prefix}_API_BASE, or pass api_base")
    if not has_key and (variable := _missing_key(listing, prefix)):
        raise GeneratorError(f"{name} needs a key. Set {variable}, or pass api_key to Hosted")
    return {}


def _reach(address: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """The address, with its user and password as a header: LiteLLM's transport fails on them in a URL."""
    login = re.match(r"(\w+://)([^/]+)@(.*)", address)
    if login is None:
        return {"api_base": address}
    basic = "Basic " + b64encode(unquote_to_bytes(login[2])).decode()
    headers = {"Authorization": basic, **options.get("extra_headers", {})}
    return {"api_base": login[1] + login[3], "extra_headers": headers}


def _missing_key(listing: Listing, prefix: str) -> str | None:
    usual = f"{prefix}_API_KEY"
    if missing := litellm.utils.validate_environment(listing.route)["missing_keys"]:
        # The clouds have other ways in, such as a role or a login.
        return next((key for key in missing if key.endswith(("API_KEY", "API_TOKEN"))), None)
    # That check takes an empty variable for a key, and does not know the smaller providers.
    if listing.provider in openai_compatible_providers:
        _, _, key, address = get_llm_provider(listing.route, listing.provider)
        return usual if not key and str(address).startswith("https:") else None
    return usual if usual in os.environ or listing.provider in _OPENAI_CLIENT else None
