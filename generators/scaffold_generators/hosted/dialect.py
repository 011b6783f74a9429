"""Writing a request in the form that a provider takes, and learning from what it refuses."""

from __future__ import annotations

import json
import logging
import re
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from scaffold import Message, Prompt, Request
from scaffold.extend import Misconfigured, Reasoning, as_messages

from ..wrapping import wrapped
from . import claude, schemas, servers
from .catalog import Listing
from .messages import CALL_FIELDS, REASONING_FIELDS, encodable, has_reasoning, sendable, signatures

CONTINUE = "Continue your last message from exactly where it ends. Do not repeat any of it."

_MOST_STOPS = 4
_UNSUPPORTED = (
    r"(?=.*(?:unsupported|n[o']t (?:be )?(?:support|allow|permit|accept)|unrecogni[sz]ed|unknown|unexpected"
    r"|deprecated|extra_forbidden|only the default|may only be))"
)
# What a request can do without, and how a refusal names it. A temperature out of range is the caller's to mend.
_REFUSALS = {
    "response_format": r".*(?:response_?(?:format|schema)|json.?schema|structured.?output|output_(?:format|config))",
    "tools": r".*(?:n[o']t support(?:ed)? (?:for )?(?:tool|function)|enable-auto-tool-choice|requires --jinja"
    r"|(?:tools?|function).?(?:use|calling)?\W+(?:is|are) not supported|endpoints found that support tool)",
    "cache_control": r".*cache_control",
    "return_token_ids": r".*return_token_ids",
    "stop": r".*\bstops?(?:_?sequences?)?\b",
    "prefill": r".*(?:prefill|\bprefix\b|continue_final_message|(?:last|final) (?:message|role)|end with a user)",
    "temperature": _UNSUPPORTED + r".*\btemperature\b",
    "top_p": _UNSUPPORTED + r".*\btop_p\b",
    "seed": _UNSUPPORTED + r".*\b(?:random_)?seed\b",
    "max_tokens": r"(?=.*\bmax_tokens\b).*\buse\W+max_completion_tokens",
    "stream_options": r".*(?:stream_options|include_usage)",
    "stream": r".*\bstream(?:ing)?\b",
    "chat_template_kwargs": r".*chat_template_kwargs",
    "reasoning": _UNSUPPORTED + rf".*(?:{'|'.join(REASONING_FIELDS + CALL_FIELDS)})",
}
_BAD_SCHEMA = re.compile(r"(?<!json.)(?<!response.)\bschemas?\b|grammar", re.IGNORECASE)
_BAD_LEVEL = re.compile(
    r"reasoning[._ ]effort|support (?:thinking|reasoning)|thinking.?(?:budget|level|config)", re.I
)
_BAD_SIGNATURE = re.compile(
    r"invalid\W+(?:signature|data)\W.*thinking|thinking.*cannot be modified", re.IGNORECASE
)

_log = logging.getLogger("scaffold.hosted")


@dataclass
class Call:
    """One attempt.

    Attributes:
        arguments: For `litellm.acompletion`.
        cap: The most tokens that the reply may have.
        features: Those of its parts that a provider may refuse.
        repeated: What the reply may say again before it goes on: all of the prefill, or its last spaces.
        wrapped: Whether the reply is to be the value under the key "value".
        on_trial: Whether it goes without its schema, to see if that was what the provider refused.
    """

    arguments: dict[str, Any]
    cap: int | None
    features: set[str] = field(default_factory=set)
    repeated: str = ""
    wrapped: bool = False
    on_trial: bool = False


class Dialect:
    """How to ask one model.

    Attributes:
        refused: The features that its requests go without.
        thinks_first: Whether its template has been seen to open a reasoning block.
    """

    def __init__(self, listing: Listing, options: Mapping[str, Any], prefill: bool | None) -> None:
        self.listing = listing
        self.options = options
        self.refused: set[str] = set()
        self.thinks_first = self._takes_schemas = False
        self._unstopped: deque[int] = deque(maxlen=1024)
        self._refused_schemas: deque[int] = deque(maxlen=1024)
        self._on_trial: deque[int] = deque(maxlen=1024)
        self._stale: set[int] = set()
        self.thinking = claude.thinking_of(listing, options)
        if listing.profile.structured_output is False or "response_format" in options:
            self.refused.add("response_format")
        self._prefill_given = prefill is not None
        if not (listing.profile.prefill if prefill is None else prefill):
            self.refused.add("prefill")

    def call(self, request: Request, max_tokens: int | None, wrap: bool = True) -> Call:
        """`wrap` allows a schema to be put in an object of its own."""
        chat = self.chat(request.prompt, request.prefill, request.reasoning)
        messages = [sendable(message, "reasoning" not in self.refused, self._stale) for message in chat]
        call = Call(
            {**self.options, "model": self.listing.route, "messages": messages, "max_retries": 0}, max_tokens
        )
        if any(map(has_reasoning, messages)):
            call.features.add("reasoning")
        if request.prefill:
            self._add_prefill(call, request.prefill, request.reasoning)
        self._add(call, "stop", self._stops(request, call.repeated) or None)
        self._add(call, "temperature", request.temperature)
        self._add(call, "top_p", request.top_p)
        if request.logprobs:
            call.arguments["logprobs"] = True
            if servers.has_chat_template(self.listing) and "return_token_ids" not in self.refused:  # for vLLM
                call.arguments["extra_body"] = {
                    **call.arguments.get("extra_body", {}),
                    "return_token_ids": True,
                }
                call.features.add("return_token_ids")
        self._add(call, "seed", request.seed)
        if "max_tokens" in self.refused:
            call.arguments["max_completion_tokens"] = max_tokens
        else:
            self._add(call, "max_tokens", max_tokens)
        if request.on_text is not None and "stream" not in self.refused and not request.logprobs:
            self._add(call, "stream", True)
            self._add(call, "stream_options", {"include_usage": True})
        self._add_tools(call, request)
        self._add_schema(call, request, wrap)
        if request.reasoning:
            self._add_level(call, request.reasoning)
        if self.listing.is_claude:
            thinking = (
                claude.thinking_of(self.listing, call.arguments) if request.reasoning else self.thinking
            )
            claude.fit_thinking(call.arguments, thinking, max_tokens)
            if "cache_control" not in self.refused and claude.cache_prefix(
                call.arguments, request, self.listing.provider
            ):
                call.features.add("cache_control")
        return call

    def chat(self, prompt: Prompt, prefill: str, level: Reasoning | None) -> list[Message]:
        messages = as_messages(prompt)
        if prefill.strip():
            messages.append({"role": "assistant", "content": prefill})
            if not self._prefills(level):
                messages.append({"role": "user", "content": CONTINUE})
        return messages

    def learn(self, request: Request, call: Call, complaint: str) -> bool:
        """Whether a provider's complaint may be about a feature of `call`. The next call then does without it."""
        signed = {each for message in call.arguments["messages"] for each in signatures(message)}
        if signed and _BAD_SIGNATURE.search(complaint):  # a block is valid only after what came before it
            self._stale |= signed
            return True
        constrained = "response_format" in call.features
        of_format = re.match(_REFUSALS["response_format"], complaint, re.IGNORECASE | re.DOTALL)
        if constrained and (_BAD_SCHEMA.search(complaint) or (of_format and self._takes_schemas)):
            self._refused_schemas.append(_hash(request.schema))
            return True
        for feature, pattern in _REFUSALS.items():
            if feature in call.features and re.match(pattern, complaint, re.IGNORECASE | re.DOTALL):
                self.drop(feature)
                return True
        if request.reasoning and _BAD_LEVEL.search(complaint):
            return False
        if constrained:  # many servers do not say what they object to
            self._on_trial.append(hash(request.text))
        return constrained

    def served(self, request: Request, call: Call) -> None:
        """A server that has taken one schema takes the option, whatever it says of another."""
        self._takes_schemas |= "response_format" in call.features
        if call.on_trial and self._takes_schemas:
            self._refused_schemas.append(_hash(request.schema))
        elif call.on_trial:
            self.drop("response_format")

    def check_level(self, level: Reasoning | None) -> None:
        profile = self.listing.profile
        if level == "off" and profile.must_reason:
            raise Misconfigured(
                f'{profile.name} always reasons, so it cannot take reasoning="off". Use "low"'
            )
        if level not in (None, "off") and profile.reasons is False:
            raise Misconfigured(
                f'{profile.name} does not reason, so it cannot take reasoning="{level}". Use "off"'
            )

    def _add_level(self, call: Call, level: Reasoning) -> None:
        """LiteLLM turns `reasoning_effort` into each provider's own setting. A chat template needs a variable too."""
        arguments = call.arguments
        arguments.pop("thinking", None)
        if self.listing.profile.reasons is False:
            return
        arguments["reasoning_effort"] = "none" if level == "off" else level
        arguments["drop_params"] = False
        if servers.has_chat_template(self.listing) and "chat_template_kwargs" not in self.refused:
            body = arguments.get("extra_body", {})
            variables = {**body.get("chat_template_kwargs", {}), "enable_thinking": level != "off"}
            arguments["extra_body"] = {**body, "chat_template_kwargs": variables}
            call.features.add("chat_template_kwargs")

    def _prefills(self, level: Reasoning | None) -> bool:
        """Claude takes no prefill while it thinks."""
        thinks = (
            level != "off" if level else self.options.get("thinking") or self.options.get("reasoning_effort")
        )
        return "prefill" not in self.refused and (
            self._prefill_given or not (self.listing.is_claude and thinks)
        )

    def drop(self, feature: str) -> None:
        if feature not in self.refused:
            self.refused.add(feature)
            _log.info("Requests to %s now go without %s", self.listing.provider, feature)

    def drop_stops_for(self, request: Request) -> None:
        """Send the next attempt at this one request without stops."""
        self._unstopped.append(hash(request.text))

    def _add(self, call: Call, name: str, value: object) -> None:
        default = call.arguments.pop(name, None)
        value = default if value is None else value
        if value is not None and name not in self.refused:
            call.arguments[name] = value
            call.features.add(name)

    def _add_tools(self, call: Call, request: Request) -> None:
        if not request.tools:  # providers refuse these without tools
            call.arguments.pop("tool_choice", None)
            call.arguments.pop("parallel_tool_calls", None)
            return
        functions = (
            {**vars(tool), "parameters": schemas.portable(tool.parameters)} for tool in request.tools
        )
        call.arguments["tools"] = [{"type": "function", "function": encodable(each)} for each in functions]
        call.features.add("tools")
        if (choice := request.tool_choice) in ("auto", "required", "none"):
            call.arguments["tool_choice"] = choice
        elif choice is not None:
            call.arguments["tool_choice"] = {"type": "function", "function": {"name": choice}}

    def _add_schema(self, call: Call, request: Request, wrap: bool) -> None:
        """Not after a prefill, where the grammar would start again, nor where it would rule out a tool call."""
        schema, may_call = request.schema, request.tools and request.tool_choice != "none"
        if schema is None or request.prefill or may_call or "response_format" in self.refused:
            return
        call.on_trial = hash(request.text) in self._on_trial
        if not call.on_trial and _hash(schema) not in self._refused_schemas:
            call.wrapped = wrap and schema.get("type") != "object"
            self._add(
                call, "response_format", schemas.response_format(wrapped(schema) if call.wrapped else schema)
            )

    def _add_prefill(self, call: Call, prefill: str, level: Reasoning | None) -> None:
        provider = self.listing.provider
        call.repeated = prefill
        if not self._prefills(level) or not prefill.strip():
            return
        call.features.add("prefill")
        if self.listing.is_claude or provider in ("deepseek", "hosted_vllm"):  # these never echo
            call.repeated = prefill[len(prefill.rstrip()) :]
        if provider in ("codestral", "deepseek", "mistral"):
            call.arguments["messages"][-1]["prefix"] = True
        elif provider in ("hosted_vllm", "openai"):
            vllm = {"continue_final_message": True, "add_generation_prompt": False}
            call.arguments["extra_body"] = {**call.arguments.get("extra_body", {}), **vllm}

    def _stops(self, request: Request, repeated: str) -> list[str]:
        """The stops worth sending. They only save tokens: every reply is scanned for all of them."""
        if self._unstopped and hash(request.text) in self._unstopped:
            return []
        usable = (stop for stop in request.stop if stop.strip() or not self.listing.is_claude)
        return [str(stop) for stop in usable if stop not in repeated][:_MOST_STOPS]


def _hash(schema: object) -> int:
    return hash(json.dumps(schema, default=dict))
