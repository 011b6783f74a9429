"""From a request to token ids. Training uses the same function, so a model sees at run time what it learned."""

from __future__ import annotations

import json
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from jinja2 import TemplateError
from transformers import PreTrainedTokenizerBase, PreTrainedTokenizerFast

from scaffold import GeneratorError, Message, Prompt, Request, ToolSchema


def encode_prompt(
    tokenizer: PreTrainedTokenizerBase, prompt: Prompt, prefill: str = "", tools: Sequence[ToolSchema] = ()
) -> list[int]:
    """The ids that a causal model continues: the chat template if there is one, and then the prefill.

    Raises GeneratorError if the template refuses the messages, or if there are tools and it has no place for them.
    """
    if tools and "tools" not in str(tokenizer.chat_template):
        raise GeneratorError(f"{tokenizer.name_or_path} cannot call tools: it has no chat template for them")
    if tokenizer.chat_template:
        return encode(tokenizer, _chat(tokenizer, prompt, tools) + prefill, special=False)
    if isinstance(prompt, str) or prefill:
        return encode(tokenizer, Request(prompt, prefill).text, special=True)
    return encode(tokenizer, Request(prompt).text + "\nassistant:", special=True)


def encode(tokenizer: PreTrainedTokenizerBase, text: str, *, special: bool) -> list[int]:
    """The ids of `text`; with `special`, between the tokens that the model expects at its ends."""
    try:
        return _encode(tokenizer, text, special)
    except (TypeError, UnicodeError):
        # Half of a surrogate pair, as JSON may hold, is not text to a tokenizer.
        return _encode(tokenizer, text.encode("utf-16", "surrogatepass").decode("utf-16", "replace"), special)


def decoder(tokenizer: PreTrainedTokenizerBase) -> Callable[[list[int]], str]:
    """A function from ids to text. It drops padding and the like, but keeps added tokens such as `<call>`."""
    roles = ("bos", "eos", "pad", "unk", "sep", "cls", "mask")
    hidden = {getattr(tokenizer, f"{role}_token_id", None) for role in roles}
    core = _core(tokenizer)

    def decode(ids: list[int]) -> str:
        shown = [token for token in ids if token not in hidden]
        if core:
            return str(core.decode(shown, skip_special_tokens=False))
        return str(tokenizer.decode(shown, clean_up_tokenization_spaces=False))

    return decode


def _encode(tokenizer: PreTrainedTokenizerBase, text: str, special: bool) -> list[int]:
    if core := _core(tokenizer):
        return list(core.encode(text, add_special_tokens=special).ids)
    return list(tokenizer.encode(text, add_special_tokens=special, verbose=False))


def _core(tokenizer: PreTrainedTokenizerBase) -> Any:
    """The Rust tokenizer, if transformers adds nothing to it but overhead: four fifths of a short text's cost."""
    if type(tokenizer) is not PreTrainedTokenizerFast:
        return None
    core = tokenizer.backend_tokenizer
    return None if core.truncation or core.padding else core


def _chat(tokenizer: PreTrainedTokenizerBase, prompt: Prompt, tools: Sequence[ToolSchema]) -> str:
    messages = [{"role": "user", "content": prompt}] if isinstance(prompt, str) else list(map(_plain, prompt))
    schemas: Any = [{"type": "function", "function": vars(tool)} for tool in tools] or None
    try:
        text = tokenizer.apply_chat_template(messages, schemas, tokenize=False, add_generation_prompt=True)
    except (TemplateError, ValueError) as error:
        raise GeneratorError(
            f"The chat template of {tokenizer.name_or_path} refused the request: {error}"
        ) from None
    return str(text)


def _plain(message: Message) -> dict[str, Any]:
    """A message as templates expect it: its content is a string, and a tool's arguments are an object."""
    content = message.get("content") or ""
    if not isinstance(content, str):
        if any("text" not in part for part in content):
            raise GeneratorError("A local model reads only text, but a message has a part of another kind")
        content = "".join(part["text"] for part in content)
    plain = {**message, "content": content}
    if message.get("tool_calls"):
        plain["tool_calls"] = [{**call, "function": dict(call["function"])} for call in message["tool_calls"]]
        for call in plain["tool_calls"]:
            with suppress(ValueError, TypeError):
                call["function"]["arguments"] = json.loads(call["function"]["arguments"])
    return plain
