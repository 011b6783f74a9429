"""The plain path: one request at a time, through `transformers.generate` or a masked model, with nothing kept."""

from __future__ import annotations

import re
from collections import deque
from collections.abc import Callable
from typing import Any

import torch
from transformers import LogitsProcessorList, PreTrainedTokenizerBase, StoppingCriteriaList

from scaffold import GeneratorError

from .job import Job, failure
from .prompts import encode

MASK = "[MASK]"


class OneByOne:
    """A backend that gives each job in turn to a function."""

    def __init__(self, answer: Callable[[Job], None]) -> None:
        self._answer = answer
        self._waiting: deque[Job] = deque()

    def add(self, job: Job) -> None:
        self._waiting.append(job)

    def step(self) -> list[Job]:
        job = self._waiting.popleft()
        try:
            if not job.cancelled:
                self._answer(job)
        except Exception as error:
            job.outcome = failure(error)
        return [job]

    def release(self, frame: object) -> None:
        pass


def end_tokens(model: Any, tokenizer: PreTrainedTokenizerBase) -> frozenset[int]:
    listed = model.generation_config.eos_token_id
    tokens = [*(listed if isinstance(listed, list) else [listed]), tokenizer.eos_token_id]
    return frozenset(token for token in tokens if token is not None)


def generate(model: Any, ends: frozenset[int], job: Job) -> None:
    """Answer a job with a causal or an encoder-decoder model."""

    def choose(ids: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:
        # `generate` has no seed but the global one, so sample here and leave it a single choice.
        chosen = torch.full_like(scores, -torch.inf)
        chosen[0, job.choose(scores[0])] = 0
        return chosen

    def finished(ids: torch.Tensor, scores: object, **_: object) -> torch.Tensor:
        over = job.cancelled or job.outcome is not None or not job.add(int(ids[0, -1]), ends)
        return torch.tensor([over], device=ids.device)

    ids = torch.tensor([job.prompt], device=model.device)
    options: dict[str, Any] = {}
    if model.config.is_encoder_decoder and job.lead:
        settings = model.generation_config
        opening = [settings.decoder_start_token_id, settings.forced_bos_token_id]
        start = [token for token in opening if token is not None]
        options["decoder_input_ids"] = torch.tensor([start + job.lead], device=model.device)
    model.generate(
        input_ids=ids,
        attention_mask=torch.ones_like(ids),
        max_new_tokens=job.limit,
        do_sample=False,
        num_beams=1,
        pad_token_id=min(ends, default=0),
        logits_processor=LogitsProcessorList([] if job.greedy and not job.thinking else [choose]),
        stopping_criteria=StoppingCriteriaList([finished]),
        **options,
    )
    if job.outcome is None and not job.cancelled:
        raise GeneratorError("The model's own generation settings ended the reply early")


def tidy_settings(model: Any) -> None:
    """Drop the checkpoint's settings for length, beams and sampling: the request decides these."""
    settings = model.generation_config
    lengths = (
        "max_length",
        "max_new_tokens",
        "min_length",
        "max_time",
        "forced_eos_token_id",
        "stop_strings",
    )
    search = ("num_beams", "early_stopping", "length_penalty", "num_return_sequences")
    for name in (*lengths, *search, "do_sample", "temperature", "top_k", "top_p", "min_p", "typical_p"):
        setattr(settings, name, None)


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
