"""What a model's configuration and tokenizer say about a request, without its weights."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

from transformers import PreTrainedTokenizerBase

from scaffold import GeneratorError, Prompt, Reply, Request, ToolSchema
from scaffold.extend import Misconfigured, Reasoning, call_schema, prompt_tools, read_prompted

from .job import Job, Spelling
from .plain import encode_masked
from .prompts import decoder, encode, encode_prompt, template_of
from .replies import Thinking, with_tool_calls, without_channels
from .source import Kind, Source, kind_of, window_of

_THINK = re.compile(r"<think>\s*\Z")
_ROOM_TO_ANSWER = 16  # tokens. A caller who allows fewer wants only the start of the text.
_LONGEST_REPLY = 4096  # tokens, for a model that has no window to end one


class Input(NamedTuple):
    """`ids` are what the model reads first, and `lead` the last ids before its reply."""

    ids: list[int]
    lead: list[int]


class Reader:
    """Turns requests into jobs, and what a job wrote into a reply.

    Attributes:
        length: The most tokens in one sequence, or None if the model does not say.
    """

    def __init__(self, source: Source) -> None:
        config = source.config()
        self.tokenizer = source.tokenizer(config)
        self.kind = kind_of(config)
        self.length = window_of(config, self.tokenizer)
        self._vocabulary: float = getattr(config.get_text_config(), "vocab_size", None) or math.inf
        self._spelling = Spelling(decoder(self.tokenizer))
        self._template = template_of(self.tokenizer) if self.kind == "causal" else None
        arguments = source.template_args or {}
        if unread := [name for name in arguments if not (self._template and self._template.reads(name))]:
            raise Misconfigured(f"The chat template of {source.location} has no variable {unread[0]}")
        self._read = partial(_read, self.tokenizer, self.kind, arguments)
        # The runtime counts a request just before it sends it, and tokenising can cost as much as answering.
        self._read_text = lru_cache(maxsize=256)(self._read)

    def size(
        self, prompt: Prompt, prefill: str, tools: tuple[ToolSchema, ...], reasoning: Reasoning | None
    ) -> int:
        ids, lead = self._input(prompt, prefill, tools, reasoning)
        return len(ids) if self.kind == "causal" else len(ids) + len(lead)

    def job(self, request: Request, name: str) -> Job:
        """Raises GeneratorError for a request that the model cannot take."""
        request = self._prepared(request)
        answer_now = request.schema is not None and request.reasoning is None
        asked = request.prompt, request.prefill, request.tools, request.reasoning
        ids, lead = self._input(*asked, answer_now)
        length = self.length or math.inf
        room = length - len(ids if self.kind == "causal" else lead)
        if not ids:
            raise GeneratorError(f"{name} cannot continue an empty prompt")
        if len(ids) > length or room < 1:
            raise GeneratorError(
                f"{name} has a window of {length} tokens, but the request has {len(ids)}. Send less text"
            )
        if max(ids) >= self._vocabulary:
            token = self.tokenizer.decode([max(ids)])
            raise GeneratorError(f"The tokenizer of {name} has the token {token!r}, but its model does not")
        if not 0 <= (request.temperature or 0) < math.inf:
            raise GeneratorError(f"temperature must be at least 0; got {request.temperature}")
        wanted = (self.length or _LONGEST_REPLY) if request.max_tokens is None else request.max_tokens
        if answer_now and request.max_tokens is not None:  # the runtime did not count the end of that block
            wanted -= len(ids) - len(self._input(*asked).ids)
        job = Job(request, ids, lead, int(min(room, wanted)), self._spelling)
        if self.kind == "causal" and not lead and (opened := _THINK.search(self._spelling.decode(ids[-10:]))):
            job.opening = opened[0]  # the template began a reasoning block, and stops in it must not count
        if (
            self._template
            and not request.prefill
            and (request.reasoning or request.schema or job.limit >= _ROOM_TO_ANSWER)
        ):
            job.thinking = Thinking(
                request.reasoning, job.limit, partial(encode, self.tokenizer, special=False)
            )
        return job

    def option_jobs(self, request: Request, name: str) -> list[Job]:
        """For each option, a job that is made to write it. They start where the options' tokens first differ."""
        jobs = [self.job(replace(request, prefill=option, on_text=None), name) for option in request.options]
        causal = self.kind == "causal"
        texts = [job.prompt if causal else job.lead for job in jobs]
        last = min(map(len, texts)) - 1
        shared = next((at for at in range(last) if any(ids[at] != texts[0][at] for ids in texts)), last)
        if shared < causal:  # a causal model needs one token to go on from
            raise GeneratorError(
                f"{name} cannot choose after an empty prompt, or an option that has no tokens"
            )
        for job, ids in zip(jobs, texts, strict=True):
            job.prompt, job.lead = (ids[:shared], []) if causal else (job.prompt, ids[:shared])
            job.forced, job.limit = ids[shared:], len(ids) - shared
        return jobs

    def reply(self, request: Request, written: Reply) -> Reply:
        """What the model wrote for `request`, with its tool calls read."""
        written = without_channels(written)
        if not request.tools:
            return written
        if self._prompts_tools():
            return read_prompted(request, written)
        return written if request.tool_choice == "none" else with_tool_calls(request, written)

    def _prepared(self, request: Request) -> Request:
        """The request as the model is to see it. Its schema, if it has one, is to be enforced."""
        if not request.tools:
            return request
        if self._prompts_tools():
            return prompt_tools(request)
        if request.tool_choice == "none":  # a model that is shown tools cannot be kept from calling them
            return replace(request, tools=())
        if request.tool_choice in (None, "auto"):
            return replace(request, schema=None)
        return replace(request, schema=call_schema(request))

    def _prompts_tools(self) -> bool:
        return self._template is not None and not self._template.has_tools

    def _input(
        self,
        prompt: Prompt,
        prefill: str,
        tools: tuple[ToolSchema, ...],
        reasoning: Reasoning | None,
        answer_now: bool = False,
    ) -> Input:
        if isinstance(prompt, str) and not tools:
            return self._read_text(prompt, prefill, (), reasoning, answer_now)
        return self._read(prompt, prefill, tools, reasoning, answer_now)


def _read(
    tokenizer: PreTrainedTokenizerBase,
    kind: Kind,
    arguments: Mapping[str, Any],
    prompt: Prompt,
    prefill: str,
    tools: tuple[ToolSchema, ...],
    reasoning: Reasoning | None,
    answer_now: bool,
) -> Input:
    if kind == "causal":
        ids = encode_prompt(
            tokenizer,
            prompt,
            prefill,
            tools,
            answer_now=answer_now,
            reasoning=reasoning,
            template_args=arguments,
        )
        if not ids and tokenizer.bos_token_id is not None:
            ids = [tokenizer.bos_token_id]
        return Input(ids, ids[-4:] if prefill or not tokenizer.chat_template else [])
    if tools:
        raise GeneratorError(
            f"{tokenizer.name_or_path} cannot call tools: it is not a chat model. Use an instruct model"
        )
    if kind == "masked":
        return Input(encode_masked(tokenizer, Request(prompt, prefill).text), [])
    return Input(
        encode(tokenizer, Request(prompt).text, special=True), encode(tokenizer, prefill, special=False)
    )
