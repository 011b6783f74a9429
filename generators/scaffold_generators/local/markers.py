"""Keeping a chat's markers out of users' text, where they would start a turn that nobody wrote."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from typing import Any

from transformers import PreTrainedTokenizerBase

_BREAK = "\ufdd0"  # Unicode sets this aside for a program's own use
_SPELLED = "\\ufdd0"  # as `repr` and JSON write it, where a template prints a whole tool
# SmolLM3's template takes these switches out of a text, also from the middle of a word such as `</think>`.
_IN_A_WORD = r"(?<=\S)/(?=(?:no_)?think)|/(?=(?:no_)?think\w)"


class Markers:
    """A tokenizer's special tokens, and the added ones that its chat template writes.

    `escape` puts a break inside each one, and `encode` reads the text on each side of a break by itself. The
    option `sanitize_control_tokens` of transformers does the like, but not for a prefill or a dict's keys.
    """

    def __init__(self, tokenizer: PreTrainedTokenizerBase, template: str) -> None:
        tokens = tokenizer.added_tokens_decoder.values()
        markers = [token.content for token in tokens if token.special or token.content in template]
        rests: dict[str, list[str]] = {}
        for marker in (*markers, _SPELLED):
            if len(marker) > 1 and not marker.isspace():
                rests.setdefault(re.escape(marker[0]), []).append(re.escape(marker[1:]))
        # Only the first character is taken, so markers that overlap are all found.
        starts = [f"{first}(?={'|'.join(rest)})" for first, rest in rests.items()]
        self._starts = re.compile("|".join([*starts, _IN_A_WORD] if "/no_think" in template else starts))

    def escape(self, value: Any) -> Any:
        """Text, or a structure of texts, in which no marker is whole."""
        if isinstance(value, str):
            return self._starts.sub(rf"\g<0>{_BREAK}", value.replace(_BREAK, "\ufffd"))
        if isinstance(value, Mapping):
            return {self.escape(key): self.escape(item) for key, item in value.items()}
        return [self.escape(item) for item in value] if isinstance(value, list | tuple) else value

    @staticmethod
    def encode(text: str, encode: Callable[[str], list[int]]) -> list[int]:
        first, *others = text.replace(_SPELLED, _BREAK).split(_BREAK)
        ids = encode(first)
        # SentencePiece puts a space before a text. A line break that is then dropped takes it.
        lead = encode("\n") if others else []
        for piece in others:
            led = encode("\n" + piece)
            ids += led[len(lead) :] if led[: len(lead)] == lead else encode(piece)
        return ids
