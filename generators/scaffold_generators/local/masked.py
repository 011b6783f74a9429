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
        first, *rest = around_masks(self.tokenizer, job.request.text)
        ids = torch.tensor([job.prompt], device=self.model.device)
        logits = self.model(input_ids=ids).logits[ids == self.tokenizer.mask_token_id]
        logits[:, self.tokenizer.all_special_ids] = -torch.inf
        logits[:, len(self.tokenizer) :] = -torch.inf
        filled = (self._fill(job, scores) + after for scores, after in zip(logits, rest, strict=True))
        job.answer(first + "".join(filled), len(rest))

    def _fill(self, job: Job, scores: torch.Tensor) -> str:
        """The text of a token that can be seen: a blank would erase the mask, not fill it."""
        while scores.max() > -torch.inf:
            token = job.choose(scores)
            text = str(self.tokenizer.decode([token])).strip()
            if text and "\ufffd" not in text:
                return text.removeprefix("##") or text  # WordPiece's mark for the inside of a word
            scores[token] = -torch.inf
        raise GeneratorError("The model has no token to fill a mask with")
