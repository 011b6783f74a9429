"""The plain path: whole requests, through `transformers.generate` or a masked model, with nothing kept."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any

import torch
from torch.nn.utils.rnn import pad_sequence
from transformers import LogitsProcessorList, PreTrainedTokenizerBase, StoppingCriteriaList

from scaffold import GeneratorError

from .job import Job, failure
from .prompts import encode

MASK = "[MASK]"


class Batches:
    """A backend that gives a function the waiting jobs, up to `most` at a time. Their leads are equally long."""

    def __init__(self, answer: Callable[[list[Job]], None], most: int = 1) -> None:
        self._answer, self._most = answer, most
        self._waiting: list[Job] = []

    def add(self, job: Job) -> None:
        self._waiting.append(job)

    def step(self) -> list[Job]:
        alike = (job for job in self._waiting if len(job.lead) == len(self._waiting[0].lead))
        jobs = list(islice(alike, self._most))
        for job in jobs:
            self._waiting.remove(job)
        self._run(jobs)
        return jobs

    def release(self, frame: object) -> None:
        pass

    def _run(self, jobs: list[Job]) -> None:
        try:
            if jobs := [job for job in jobs if job.going]:
                self._answer(jobs)
        except Exception as error:
            for job in jobs:
                if len(jobs) > 1 and not job.new:  # alone, so that only the request at fault fails
                    self._run([job])
                elif job.going:
                    job.outcome = failure(error)


def end_tokens(model: Any, tokenizer: PreTrainedTokenizerBase) -> frozenset[int]:
    listed = model.generation_config.eos_token_id
    tokens = [*(listed if isinstance(listed, list) else [listed]), tokenizer.eos_token_id]
    return frozenset(token for token in tokens if token is not None)


def generate(model: Any, ends: frozenset[int], jobs: list[Job]) -> None:
    """Answer one job with a causal model, or several with an encoder-decoder one."""

    def choose(ids: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:
        # `generate` has no seed but the global one, so sample here and leave it a single choice.
        for job, row in zip(jobs, scores, strict=True):
            if job.going and (job.thinking or not job.greedy):
                with _failing(job):
                    token = job.choose(row)
                    row.fill_(-torch.inf)[token] = 0
        return scores

    def finished(ids: torch.Tensor, scores: object, **_: object) -> torch.Tensor:
        for job, token in zip(jobs, ids[:, -1].tolist(), strict=True):
            if job.going:
                with _failing(job):
                    job.add(token, ends)
        return torch.tensor([not job.going for job in jobs], device=ids.device)

    prompts = [torch.tensor(job.prompt, device=model.device) for job in jobs]
    model.generate(
        input_ids=pad_sequence(prompts, batch_first=True),
        attention_mask=pad_sequence([torch.ones_like(ids) for ids in prompts], batch_first=True),
        max_new_tokens=max(job.limit for job in jobs),
        do_sample=False,
        num_beams=1,
        pad_token_id=min(ends, default=0),
        logits_processor=LogitsProcessorList([choose]),
        stopping_criteria=StoppingCriteriaList([finished]),
        **(_for_decoder(model, prompts, jobs) if model.config.is_encoder_decoder else {}),
    )
    for job in jobs:
        if job.going:
            job.outcome = GeneratorError("The model's own generation settings ended the reply early")


def _for_decoder(model: Any, prompts: list[torch.Tensor], jobs: list[Job]) -> dict[str, Any]:
    # Each prompt is encoded alone: it fills the processor, and padding it would cost more than a batch saves.
    outputs = [model.get_encoder()(input_ids=ids[None]) for ids in prompts]
    states = pad_sequence([each.last_hidden_state[0] for each in outputs], batch_first=True)
    options: dict[str, Any] = {"encoder_outputs": type(outputs[0])(last_hidden_state=states)}
    if jobs[0].lead:
        settings = model.generation_config
        opening = [settings.decoder_start_token_id, settings.forced_bos_token_id]
        start = [token for token in opening if token is not None]
        options["decoder_input_ids"] = torch.tensor([start + job.lead for job in jobs], device=model.device)
    return options


@contextmanager
def _failing(job: Job) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        job.outcome = failure(error)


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

    def __call__(self, jobs: list[Job]) -> None:
        (job,) = jobs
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
