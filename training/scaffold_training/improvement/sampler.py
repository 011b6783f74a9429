"""The model in training, as the generator of a round's runs."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from hashlib import sha256
from typing import Any

from scaffold import Reply, Request


class Sampler:
    """Samples every reply, whatever the scaffold asks for, and has it carry its tokens.

    It has a name of its own. A scaffold may also name the same model, which then stays fixed.
    """

    def __init__(self, model: Any, temperature: float, seed: int) -> None:
        self.model, self.temperature, self.seed = model, temperature, seed
        self.name = f"{model.name} in training"
        self._asked: Counter[bytes] = Counter()

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("model"), name)

    @property
    def fingerprint(self) -> str:
        return f"{self.model.fingerprint} temperature={self.temperature} seed={self.seed}"

    async def generate(self, request: Request, /) -> Reply:
        # The seed must differ between runs and between votes, and must not depend on how runs interleave.
        key = sha256(
            ascii((self.seed, request.frame and request.frame.run_id, request.text)).encode()
        ).digest()
        self._asked[key] += 1
        seed = int.from_bytes(key[:8]) + self._asked[key]
        sampled = replace(request, temperature=self.temperature, top_p=None, seed=seed, logprobs=True)
        reply: Reply = await self.model.generate(sampled)
        return reply
