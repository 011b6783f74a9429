"""From a request to token ids. Training uses the same functions, so a model sees at run time what it learned."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial
from typing import Any

from transformers import PreTrainedTokenizerBase, PreTrainedTokenizerFast

from scaffold import GeneratorError, Message, Prompt, Request, ToolSchema, split_reasoning
from scaffold.extend import Reasoning, as_messages, prompt_tools, text_of

from .template import Template


def encode_prompt(
    tokenizer: PreTrainedTokenizerBase,
    prompt: Prompt,
    prefill: str = "",
    tools: Sequence[ToolSchema] = (),
    *,
    answer_now: bool = False,
    reasoning: Reasoning | None = None,
    template_args: Mapping[str, Any] | None = None,
) -> list[int]:
    """The ids that a causal model continues: the chat template if there is one, and then the prefill.

    A chat marker in the messages, the tools or the prefill is read as text. Tools that the template has no place
    for go in the system message. `answer_now` closes a reasoning block that the template opens, as a prefill does.
    `reasoning` and `template_args` set the template's variables.

    Raises GeneratorError if the template refuses the messages, or if there are tools and no template.
    """
    if template := template_of(tokenizer):
        if tools and not template.has_tools:
            prompt, tools = prompt_tools(Request(prompt, tools=tuple(tools))).prompt, ()
        text = template.render(prompt, prefill, tools, answer_now, reasoning, template_args)
        return template.markers.encode(text, partial(encode, tokenizer, special=False))
    if tools:
        raise GeneratorError(
            f"{tokenizer.name_or_path} cannot call tools: it has no chat template. Use an instruct model"
        )
    if isinstance(prompt, str) or prefill:
        return encode(tokenizer, Request(prompt, prefill).text, special=True)
    return encode(tokenizer, Request(prompt).text + "\nassistant:", special=True)


def encode_reply(
    tokenizer: PreTrainedTokenizerBase, reply: Message, tools: Sequence[ToolSchema]
) -> list[int]:
    """The ids that a model writes, up to its end token, for `Local` to read `reply` after a request with `tools`.

    Where tools go in the system message, a reply is one call, so only the first is written.

    Raises GeneratorError if there is no chat template, or if it refuses the reply.
    """
    if not (template := template_of(tokenizer)):
        raise GeneratorError(f"{tokenizer.name_or_path} cannot call tools: it has no chat template")
    plain = partial(encode, tokenizer, special=False)
    if template.has_tools:
        ids = template.turn(reply, tools, plain)
    else:
        answer, calls = split_reasoning(text_of(reply))[0].strip(), reply.get("tool_calls") or ()
        chat = [{"role": "user", "content": ""}, {**reply, "content": answer, "tool_calls": calls[:1]}]
        written = as_messages(prompt_tools(Request(chat, tools=tuple(tools))).prompt)[-1]
        ids = template.markers.encode(template.markers.escape(text_of(written)), plain)
    last = tokenizer.added_tokens_decoder.get(ids[-1]) if ids else None
    return (
        ids if (last and last.special) or tokenizer.eos_token_id is None else [*ids, tokenizer.eos_token_id]
    )


def template_of(tokenizer: PreTrainedTokenizerBase) -> Template | None:
    return _template(tokenizer, str(tokenizer.chat_template)) if tokenizer.chat_template else None


@lru_cache(maxsize=8)
def _template(tokenizer: PreTrainedTokenizerBase, source: str) -> Template:
    """`source` is only a part of the key: a tokenizer's template can be changed."""
    return Template(tokenizer)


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
