"""Writing a request in the form that a provider takes, and learning from what it refuses."""

from __future__ import annotations

import json
import logging
import re
from collections import deque
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any

from scaffold import Message, Prompt, Request

from .catalog import Listing

CONTINUE = "Continue your last message from exactly where it ends. Do not repeat any of it."
REASONING_FIELDS = ("reasoning_content", "reasoning_details", "reasoning_items", "thinking_blocks")

_MOST_STOPS = 4
_UNSUPPORTED = (
    r"(?=.*(?:unsupported|n[o']t (?:be )?(?:support|allow|permit|accept)|unrecogni[sz]ed|unknown|unexpected"
    r"|deprecated|extra_forbidden|only the default|may only be))"
)
# What a request can do without, and how a refusal names it. A temperature out of range is the caller's to mend.
_REFUSALS = {
    "stop": r".*\bstops?(?:_?sequences?)?\b",
    "prefill": r".*(?:prefill|\bprefix\b|continue_final_message|(?:last|final) (?:message|role)|end with a user)",
    "temperature": _UNSUPPORTED + r".*\btemperature\b",
    "seed": _UNSUPPORTED + r".*\b(?:random_)?seed\b",
    "max_tokens": r"(?=.*\bmax_tokens\b).*\buse\W+max_completion_tokens",
    "stream_options": r".*(?:stream_options|include_usage)",
    "stream": r".*\bstream(?:ing)?\b",
    "reasoning": _UNSUPPORTED + rf".*(?:{'|'.join(REASONING_FIELDS)})",
}

_log = logging.getLogger("scaffold.hosted")


@dataclass
class Call:
    """One attempt.

    Attributes:
        arguments: For `litellm.acompletion`.
        features: Those of its parts that a provider may refuse.
        repeated: What the reply may say again before it goes on: all of the prefill, or its last spaces.
    """

    arguments: dict[str, Any]
    features: set[str] = field(default_factory=set)
    repeated: str = ""


class Dialect:
    """How to ask one model."""

    def __init__(self, listing: Listing, options: Mapping[str, Any], prefill: bool | None) -> None:
        self.listing = listing
        self.options = options
        self.refused: set[str] = set()
        self._unstopped: deque[int] = deque(maxlen=1024)
        thinks = listing.is_claude and (options.get("thinking") or options.get("reasoning_effort"))
        if not (listing.prefill and not thinks if prefill is None else prefill):
            self.refused.add("prefill")

    def call(self, request: Request, max_tokens: int | None) -> Call:
        messages = self.messages(request.prompt, request.prefill)
        call = Call({**self.options, "model": self.listing.route, "messages": messages, "max_retries": 0})
        if any(name in message for message in messages for name in REASONING_FIELDS):
            call.features.add("reasoning")
        if request.prefill:
            self._add_prefill(call, request.prefill)
        self._add(call, "stop", self._stops(request, call.repeated) or None)
        self._add(call, "temperature", request.temperature)
        self._add(call, "seed", request.seed)
        if "max_tokens" in self.refused:
            call.arguments["max_completion_tokens"] = max_tokens
        else:
            self._add(call, "max_tokens", max_tokens)
        if request.on_text is not None and "stream" not in self.refused:
            self._add(call, "stream", True)
            self._add(call, "stream_options", {"include_usage": True})
        if request.tools:
            call.arguments["tools"] = [
                {
                    "type": "function",
                    "function": deepcopy({**vars(tool), "parameters": dict(tool.parameters)}),
                }
                for tool in request.tools
            ]
        else:  # providers refuse these without tools
            call.arguments.pop("tool_choice", None)
            call.arguments.pop("parallel_tool_calls", None)
        return call

    def messages(self, prompt: Prompt, prefill: str) -> list[dict[str, Any]]:
        chat = [{"role": "user", "content": prompt}] if isinstance(prompt, str) else prompt
        messages = [self._message(message) for message in chat]
        if prefill.strip():
            messages.append({"role": "assistant", "content": prefill})
            if "prefill" in self.refused:
                messages.append({"role": "user", "content": CONTINUE})
        return messages

    def learn(self, call: Call, complaint: str) -> bool:
        """Whether a provider's complaint names a feature of `call`. Later calls then do without it."""
        for feature, pattern in _REFUSALS.items():
            if feature in call.features and re.match(pattern, complaint, re.IGNORECASE | re.DOTALL):
                self.drop(feature)
                return True
        return False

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

    def _add_prefill(self, call: Call, prefill: str) -> None:
        provider = self.listing.provider
        call.repeated = prefill
        if "prefill" in self.refused or not prefill.strip():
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

    def _message(self, original: Message) -> dict[str, Any]:
        message = deepcopy(dict(original))  # LiteLLM edits messages in place
        if "reasoning" in self.refused:
            message = {name: value for name, value in message.items() if name not in REASONING_FIELDS}
        for tool_call in message.get("tool_calls") or ():
            function = tool_call["function"]
            if isinstance(function["arguments"], str) and not _is_object(function["arguments"]):
                # Providers parse the history, and would refuse the very turn that mends a broken call.
                function["arguments"] = json.dumps({"invalid_json": function["arguments"]})
        return message


def _is_object(text: str) -> bool:
    try:
        return isinstance(json.loads(text), dict)
    except (ValueError, RecursionError):
        return False
