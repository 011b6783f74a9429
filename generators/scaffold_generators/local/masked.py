"""A masked language model as the denoiser of discrete diffusion."""

from __future__ import annotations

import re
from typing import Any

import torch
from transformers import PreTrainedTokenizerBase

from scaffold import GeneratorError

from .job import Job
from .prompts import encode

MASK = "[MASK]"


def around_masks(tokenizer: PreTrainedTokenizerBase, text: str) -> list[str]:
    """The parts of `text` between its masks, which are `[MASK]` or the model's own."""
    return re.split(f"{re.escape(MASK)}|{re.escape(str(tokenizer.mask_token))}", text)


def encode_masked(tokenizer: PreTrainedTokenizerBase, text: str) -> list[int]:
    if tokenizer.mask_token is None:
        raise GeneratorError(f"The tokenizer of {tokenizer.name_or_path} has no mask token")
    return encode(tokenizer, str(tokenizer.mask_token).join(around_masks(tokenizer, text)), special=True)


class Denoiser:
    """Fills every mask of a text in one pass, each with one token, and leaves the rest as it is."""

    def __init__(self, model: Any, tokenizer: PreTrainedTokenizerBase) -> None:
        self.model, self.tokenizer = model, tokenizer

    def __call__(self, job: Job) -> None:
        parts = around_masks(self.tokenizer, job.request.text)
        ids = torch.tensor([job.prompt], device=self.model.device)
        logits = self.model(input_ids=ids).logits[ids == self.tokenizer.mask_token_id]
        logits[:, self.tokenizer.all_special_ids] = -torch.inf
        logits[:, len(self.tokenizer) :] = -torch.inf
        text = parts[0]
        for scores, after in zip(logits, parts[1:], strict=True):
            text += self._fill(job, scores, in_word=text[-1:].isalnum()) + after
        job.answer(text, len(logits))

    def _fill(self, job: Job, scores: torch.Tensor, *, in_word: bool) -> str:
        """The text of a token that fits: not a blank, part of a character, or a word's end after a space."""
        while scores.max() > -torch.inf:
            token = job.choose(scores)
            text = str(self.tokenizer.decode([token])).strip()
            if text.startswith("##"):  # WordPiece's mark for the inside of a word
                text = text[2:] if in_word else ""
            if text and "\ufffd" not in text:
                return text
            scores[token] = -torch.inf
        raise GeneratorError("The model has no token to fill a mask with")
