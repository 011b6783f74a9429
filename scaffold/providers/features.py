"""What a request asks for that bears on its size or its price. One reader serves all the formats."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from typing import Any

from .unknowns import SPENDING, TOKEN_LIMITS, Unknown

# Fields that bring in no context and no work, or whose effect is read below or by a format.
# OpenAI's and Anthropic's come first, and then those of other servers.
FIELDS = frozenset(
    """
    model messages input instructions system tools tool_choice parallel_tool_calls functions function_call
    max_tokens max_completion_tokens max_output_tokens max_tool_calls n stop stop_sequences stream stream_options
    temperature top_p top_k seed frequency_penalty presence_penalty logit_bias logprobs top_logprobs prediction
    response_format text output_config output_format verbosity reasoning reasoning_effort thinking include
    metadata user safety_identifier store moderation access_programs storage_routing diagnostics billing_policy
    user_profile_id workspace_id betas anthropic_beta anthropic_version server_timeout_minutes fallback_credit_token
    service_tier speed inference_geo audio modalities image web_search_options container mcp_servers fallbacks
    cache_control prompt_cache_key prompt_cache_options prompt_cache_retention
    previous_response_id conversation thread resumption truncation context_management compaction
    background background_options

    n_predict min_p typical_p top_a min_tokens repetition_penalty repeat_penalty repeat_last_n length_penalty
    mirostat mirostat_tau mirostat_eta tfs_z random_seed ignore_eos stop_token_ids skip_special_tokens
    include_stop_str_in_output add_generation_prompt continue_final_message chat_template_kwargs return_token_ids
    grammar json_schema structured_outputs guided_json guided_regex guided_choice guided_grammar format
    cache_prompt cache_salt id_slot num_ctx num_thread num_gpu keep_alive think enable_thinking thinking_budget
    reasoning_format include_reasoning safe_prompt safety_settings provider usage session_id
    """.split()  # noqa: SIM905
)
# Kinds of item and of content whose text, if they have any, is in the request.
KINDS = frozenset(
    """
    message text input_text output_text refusal image image_url input_image computer_screenshot input_audio
    file input_file document search_result tool_reference container_upload
    reasoning reasoning_text thinking redacted_thinking compaction compaction_trigger fallback
    function_call function_call_output custom_tool_call custom_tool_call_output tool_use tool_result
    computer_call computer_call_output local_shell_call local_shell_call_output shell_call shell_call_output
    apply_patch_call apply_patch_call_output clock_call clock_call_output program program_output
    web_search_call file_search_call code_interpreter_call image_generation_call tool_search_call tool_search_output
    additional_tools tool_removal configuration_update reasoning_deadline current_time_reminder
    mcp_call mcp_list_tools mcp_approval_request mcp_approval_response mcp_tool_use mcp_tool_result mcp_tool_listing
    server_tool_use web_search_tool_result web_search_result web_fetch_tool_result web_fetch_result
    advisor_tool_result tool_search_tool_result code_execution_tool_result bash_code_execution_tool_result
    text_editor_code_execution_tool_result
    """.split()  # noqa: SIM905
)
_PLAIN = frozenset(
    """
    message text input_text output_text refusal image image_url input_image file input_file document reasoning
    reasoning_text thinking redacted_thinking function_call function_call_output tool_use tool_result
    """.split()  # noqa: SIM905
)
_TEXT = frozenset({"text", "input_text", "output_text", "function_call", "tool_use"})
_USUAL = frozenset({"model", "messages", "input", "tools", "max_tokens", "temperature", "stream"})
_TEXT_MESSAGE = frozenset({"role", "content", "name", "tool_calls", "tool_call_id"})
_CALLERS_TOOL = re.compile(
    r"(?:function|custom|namespace|computer|computer_use_preview|local_shell|apply_patch|bash|text_editor|memory"
    r"|(?:computer|browser)_toolset)(?:_\d+)?"
)
# Tools that the provider runs, and whose cost its reply gives in full.
_PROVIDERS_TOOL = re.compile(r"(web_search|web_fetch|file_search|tool_search|mcp|clock|advisor)(?:_\w+)?")
_READ_BY_A_TOOL = 5000  # tokens that are reserved for each result
# Characters of base64 for each token that is reserved. We cannot count what these hold.
_ENCRYPTED, _FILE, _AUDIO = 5, 10, 100


class Features:
    """One request's.

    Attributes:
        kinds: The kinds of token that it may be billed for, besides plain and cached ones.
        hidden: Input tokens to reserve for what we cannot count: files, audio and encrypted text.
        stored: What it names that only the server holds, and that may be of any size.
        uses: How often the provider's own tools may run, by their name.
        read: The tokens that those may read.
        compacts_at: The size from which the server may first write a summary; None if it never does.
        shrinks: Whether the server is told to leave out parts of it.
        plain: Whether all its items have a place in a chat message.
    """

    def __init__(self, body: Mapping[str, Any]) -> None:
        self.kinds: set[str] = set()
        self.hidden = self.read = 0
        self.stored: list[str] = []
        self.uses: dict[str, int] = {}
        self.compacts_at: int | None = None
        self.shrinks = body.get("truncation") == "auto" or bool(body.get("context_management"))
        self.plain = True
        self.unknown: list[Unknown] = []
        self._body = body
        # Responses has one cap on all that a request writes. Anthropic's is for each call of the model.
        self.one_cap = "messages" not in body
        self._items(body.get("messages") or body.get("input"))
        self._tools(body.get("tools") or ())
        if not body.keys() <= _USUAL:
            self._options(body)

    def _options(self, body: Mapping[str, Any]) -> None:
        for name in sorted(name for name in body.keys() - FIELDS if body[name]):
            self.unknown.append(Unknown(name, f"The request's field {name} is not known", TOKEN_LIMITS))
        self._items(body.get("system"))
        self._cache(body.get("cache_control") or body.get("prompt_cache_options"))
        if body.get("prompt_cache_retention") == "24h":
            self._cache({"ttl": "24h"})
        self.kinds.update(
            f"{each}_output" for each in body.get("modalities") or () if each in ("audio", "image")
        )
        for name in ("mcp_servers", "fallbacks"):
            if body.get(name):
                self._unbounded(name, f"With {name}, a request may use any number of tokens")
        if isinstance(reasoning := body.get("reasoning"), dict) and reasoning.get("mode") not in (
            None,
            "standard",
        ):
            self._unbounded(
                "reasoning.mode", "With this reasoning.mode, a request may use any number of tokens"
            )
        if (body.get("resumption") or {}).get("token"):
            self.stored.append("resumption.token")
        edits = body.get("context_management") or ()
        for edit in edits.get("edits") or () if isinstance(edits, dict) else edits:
            if (kind := edit["type"]).startswith("compact"):
                self.compacts_at = (
                    edit.get("compact_threshold") or (edit.get("trigger") or {}).get("value") or 0
                )
            elif not kind.startswith("clear_"):
                self.unknown.append(
                    Unknown(kind, f"The edit {kind} in context_management is not known", SPENDING)
                )

    def _items(self, items: object) -> None:
        for item in items if isinstance(items, list | tuple) else ():
            if not isinstance(item, (dict, Mapping)):
                continue
            if (
                _TEXT_MESSAGE.issuperset(item) and type(item.get("content")) is str
            ):  # most are, and need no more
                continue
            kind = item.get("type") or ("item_reference" if item.keys() <= {"id", "type"} else "message")
            if kind not in KINDS:
                self.unknown.append(
                    Unknown(kind, f"The size of an item of the kind {kind} is not known", TOKEN_LIMITS)
                )
            self.plain &= kind in _PLAIN
            if "cache_control" in item:
                self._cache(item["cache_control"])
            if kind in _TEXT:
                continue
            self._data(kind, item)
            if kind == "additional_tools":
                self._tools(item["tools"])
            content = item.get("content") or item.get("output")
            fetched = (
                kind.startswith("web_fetch") and isinstance(content, Mapping) and "error_code" not in content
            )
            self._items([content] if fetched else content)

    def _data(self, kind: str, item: Mapping[str, Any]) -> None:
        self.hidden += len(item.get("encrypted_content") or item.get("signature") or "") // _ENCRYPTED
        audio = kind == "input_audio" or bool(item.get("audio"))  # the second names an earlier spoken reply
        if not audio and kind not in ("file", "input_file", "document"):
            self.kinds.update(["image_input"] if "image" in kind else ())
            return
        self.kinds.update(["audio_input"] if audio else ())
        source = item.get("source") or item.get(kind) or item
        if source.get("type") in ("text", "content"):
            self.plain &= source["type"] == "text"
            return
        data = source.get("data") or source.get("file_data") or source.get("audio_url") or ""
        if data and not data.startswith("http"):
            self.hidden += len(data) // (_AUDIO if audio else _FILE)
        else:
            self.stored.append(kind if kind != "message" else "audio")

    def _cache(self, control: Mapping[str, Any] | None) -> None:
        if control and control.get("ttl") not in (None, "5m", "30m"):
            self.kinds.update(("cache_write_1h", "cache_write_12h"))

    def _tools(self, tools: Iterable[Mapping[str, Any]]) -> None:
        for tool in tools:
            self._cache(tool.get("cache_control"))
            kind = tool.get("type") or "function"
            local_shell = kind == "shell" and (tool.get("environment") or {}).get("type", "local") == "local"
            if (
                kind == "function"
                or _CALLERS_TOOL.fullmatch(kind)
                or local_shell
                or tool.get("execution") == "client"
            ):
                continue
            if (known := _PROVIDERS_TOOL.fullmatch(kind)) is None:
                what = f"What the provider charges for its tool {kind} is not known"
                self.unknown.append(Unknown(kind, what, ("cost",) if self.one_cap else SPENDING))
            elif (name := known[1]) == "advisor":
                self._unbounded(name, "The tool advisor asks another model")
            elif uses := tool.get("max_uses") or self._body.get("max_tool_calls"):
                self.uses[name] = self.uses.get(name, 0) + uses
                self.read = max(self.read, tool.get("max_content_tokens") or _READ_BY_A_TOOL)
            else:
                setting = "max_tool_calls" if self.one_cap else "max_uses"
                self._unbounded(
                    name, f"Without {setting}, the provider may run its tool {name} any number of times"
                )

    def _unbounded(self, name: str, what: str) -> None:
        self.unknown.append(Unknown(name, what, ("cost",) if self.one_cap else SPENDING, reported=True))
