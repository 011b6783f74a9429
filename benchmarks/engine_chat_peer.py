"""llama.cpp's side of `engine_chat.py`, in a process of its own: a work on each line of input, and its time.

It has a sequence for each frame, takes each prefix from whichever sequence has it, and batches what came together.
"""

from __future__ import annotations

import json
import logging
import sys
import time
from collections import defaultdict
from pathlib import Path
from typing import Any

import llama_cpp as llama
import numpy as np

BATCH = 512
Waves = list[list[dict[str, Any]]]
Token = tuple[int, int, int, bool]  # its frame, its position, its id, and whether its logits are wanted


class Context:
    """A cache that is just large enough for the work, since attention may run over all of it."""

    def __init__(self, model: Any, waves: Waves, settings: str, threads: int) -> None:
        sizes = {asked["frame"]: len(asked["prompt"] + asked["reply"]) for wave in waves for asked in wave}
        options = llama.llama_context_default_params()
        options.kv_unified = self.unified = "unified" in settings
        options.flash_attn_type = int("flash" in settings)
        options.n_ctx = (
            sum(sizes.values()) if self.unified else (max(sizes.values()) + 255) // 256 * 256 * len(sizes)
        )
        options.n_seq_max, options.n_batch = len(sizes), BATCH
        options.n_threads = options.n_threads_batch = threads
        self.context = llama.llama_init_from_model(model, options)
        self.memory = llama.llama_get_memory(self.context)
        self.batch = llama.llama_batch_init(BATCH, 0, 1)
        self.vocabulary = llama.llama_vocab_n_tokens(llama.llama_model_get_vocab(model))
        self.held: dict[int, list[int]] = {}
        self.read = 0
        self.chosen: dict[int, list[int]] = defaultdict(list)
        self.decode([(0, 0, 0, True)])  # so that the weights are in memory
        llama.llama_memory_clear(self.memory, False)
        self.chosen.clear()

    def close(self) -> None:
        llama.llama_batch_free(self.batch)
        llama.llama_free(self.context)

    def answer(self, wave: list[dict[str, Any]]) -> None:
        if len(wave) > 1:
            shared = common(*(asked["prompt"][:-1] for asked in wave))
            self.decode(self.unread(wave[0]["frame"], wave[0]["prompt"][:shared]))
            self.chosen.pop(wave[0]["frame"], None)
        self.decode(
            [token for asked in wave for token in self.unread(asked["frame"], asked["prompt"], len(wave) > 1)]
        )
        for step in range(max(len(asked["reply"]) for asked in wave) - 1):
            going = [asked for asked in wave if step < len(asked["reply"]) - 1]
            self.decode([(a["frame"], len(a["prompt"]) + step, a["reply"][step], True) for a in going])
        for asked in wave:
            self.held[asked["frame"]] = asked["prompt"] + asked["reply"][:-1]

    def unread(self, frame: int, ids: list[int], pending: bool = False) -> list[Token]:
        """Give a frame the longest cached prefix of `ids`. What is `pending` is not yet there for others."""
        matches = {other: common(held, ids[:-1]) for other, held in self.held.items()}
        source = max(matches, key=lambda other: (matches[other], other == frame), default=frame)
        known = matches.get(source, 0)
        if source != frame:
            llama.llama_memory_seq_rm(self.memory, frame, -1, -1)
            llama.llama_memory_seq_cp(self.memory, source, frame, -1, -1)
        llama.llama_memory_seq_rm(self.memory, frame, known, -1)
        self.held[frame] = ids[:known] if pending else ids
        self.read += len(ids) - known
        return [(frame, at, ids[at], at == len(ids) - 1) for at in range(known, len(ids))]

    def decode(self, tokens: list[Token]) -> None:
        batch = self.batch
        for start in range(0, len(tokens), BATCH):
            part = tokens[start : start + BATCH]
            batch.n_tokens = len(part)
            for n, (frame, position, token, wanted) in enumerate(part):
                batch.token[n], batch.pos[n], batch.logits[n] = token, position, wanted
                batch.n_seq_id[n], batch.seq_id[n][0] = 1, frame
            if status := llama.llama_decode(self.context, batch):
                raise RuntimeError(f"llama_decode gave {status}")
            for n, (frame, _, _, wanted) in enumerate(part):
                if wanted:
                    logits = np.ctypeslib.as_array(
                        llama.llama_get_logits_ith(self.context, n), (self.vocabulary,)
                    )
                    self.chosen[frame].append(int(logits.argmax()))


def common(*texts: list[int]) -> int:
    """The length of the longest prefix of them all."""
    unlike = (at for at, ids in enumerate(zip(*texts, strict=False)) if len(set(ids)) > 1)
    return next(unlike, min(map(len, texts)))


def peak() -> int:
    """KiB. `getrusage` would count the parent's peak too."""
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])


def main(path: str, threads: int) -> None:
    logging.getLogger("llama-cpp-python").setLevel(logging.ERROR)
    llama.llama_backend_init()
    model = llama.llama_model_load_from_file(path.encode(), llama.llama_model_default_params())
    clock = time.process_time if threads == 1 else time.perf_counter
    for line in sys.stdin:
        work = json.loads(line)
        context = Context(model, work["waves"], work["settings"], threads)
        started = clock()
        for wave in work["waves"]:
            context.answer(wave)
        answer = {
            "seconds": clock() - started,
            "settings": work["settings"],
            "read": context.read,
            "peak": peak(),
            "chosen": context.chosen,
        }
        context.close()
        print(json.dumps(answer), flush=True)


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
