"""Samples as token ids, cut just as a local generator will see them at run time."""

from __future__ import annotations

import json
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

from tokenizers import Regex, Tokenizer, decoders, models, pre_tokenizers
from transformers import PreTrainedTokenizerBase, PreTrainedTokenizerFast

from scaffold import GeneratorError, ToolSchema
from scaffold_generators.local import encode_prompt, encode_reply
from scaffold_training.task import ASCII, Sample, Turn

END, UNKNOWN = "<eos>", "<unk>"


class Encoded(NamedTuple):
    """A sample's token ids. Those from `start` on have a loss."""

    ids: list[int]
    start: int

    def last(self, count: int) -> Encoded:
        """The sample cut from the left to at most `count` tokens."""
        cut = max(0, len(self.ids) - count)
        return Encoded(self.ids[cut:], max(1, self.start - cut))


def longest_match(tokens: Iterable[str]) -> str:
    """A pattern for the longest of `tokens`, shaped as a trie so that many tokens do not slow it."""
    tails = defaultdict(list)
    for token in tokens:
        tails[token[:1]].append(token[1:])
    branches = [re.escape(head) + longest_match(rest) for head, rest in sorted(tails.items()) if head]
    if not branches:
        return ""
    if len(tails) == 1:
        return branches[0]
    return f"(?:{'|'.join(branches)}){'?' if '' in tails else ''}"


def build_tokenizer(vocabulary: Sequence[str] | None) -> PreTrainedTokenizerBase:
    """An ordinary tokenizer that cuts text into the longest tokens of `vocabulary` (None: ASCII)."""
    tokens = list(dict.fromkeys([END, UNKNOWN, *filter(None, vocabulary or ASCII)]))
    core = Tokenizer(models.WordLevel({token: i for i, token in enumerate(tokens)}, unk_token=UNKNOWN))
    core.pre_tokenizer = pre_tokenizers.Split(Regex(longest_match(tokens)), "isolated")
    core.decoder = decoders.Fuse()
    return PreTrainedTokenizerFast(  # type: ignore[no-untyped-call]
        tokenizer_object=core,
        eos_token=END,
        pad_token=END,
        unk_token=UNKNOWN,
        clean_up_tokenization_spaces=False,
    )


class Encoder:
    """Encodes samples with any tokenizer.

    Raises ValueError for text that a vocabulary of ours lacks, and for a chat that the model cannot take.
    """

    def __init__(self, tokenizer: PreTrainedTokenizerBase, stops: tuple[str, ...] | None = None) -> None:
        self.tokenizer, self.stops = tokenizer, stops
        self.ids = tokenizer.get_vocab()
        ours = self.ids.get(END) == 0 and self.ids.get(UNKNOWN) == 1 and not tokenizer.chat_template
        self.pattern = re.compile(f"{longest_match(self.ids)}|.", re.DOTALL) if ours else None
        self._prompt = lru_cache(maxsize=64)(self._look_up)  # the steps of a frame share it

    def __call__(self, sample: Sample | Turn) -> Encoded:
        if isinstance(sample, Turn):
            try:
                return self._turn(sample)
            except GeneratorError as error:
                raise ValueError(error.message) from None
        user, prefix, content = sample
        if self.pattern:
            context, target = self._prompt(user) + self._look_up(prefix), self._look_up(content)
        else:
            context = encode_prompt(self.tokenizer, user, prefix)
            target = self._plain(content)
        if not context:
            raise ValueError(f"a sample needs some text before its content {content[:40]!r}")
        return Encoded(context + target + self._ending(content), len(context))

    def _turn(self, turn: Turn) -> Encoded:
        tools, reply = [ToolSchema(**tool) for tool in json.loads(turn.tools)], json.loads(turn.reply)
        context = encode_prompt(self.tokenizer, json.loads(turn.messages), turn.prefill, tools)
        if tools and not turn.prefill:
            target = encode_reply(self.tokenizer, reply, tools)
        else:
            target = self._plain(reply["content"]) + self._ending(reply["content"])
        return Encoded(context + target, len(context))

    def _plain(self, content: str) -> list[int]:
        return list(self.tokenizer.encode(content, add_special_tokens=False, verbose=False))

    def _ending(self, content: str) -> list[int]:
        if self.stops is None or content.endswith(self.stops) or not self.tokenizer.eos_token:
            return []
        return [self.ids[self.tokenizer.eos_token]]

    def _look_up(self, text: str) -> list[int]:
        """The tokenizer's own cut, several times faster: a small model would otherwise wait for its data."""
        assert self.pattern
        try:
            return [self.ids[token] for token in self.pattern.findall(text)]
        except KeyError:
            at = next(match.start() for match in self.pattern.finditer(text) if match[0] not in self.ids)
            raise ValueError(
                f"the vocabulary has no token for {text[at : at + 20]!r}, after {text[:at][-20:]!r}"
            ) from None
