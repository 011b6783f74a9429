"""When a failed attempt is sent again. Generators do not retry, or their attempts would pass no budget."""

from __future__ import annotations

import random

from ..errors import GeneratorError
from .live import LiveQuery

_jitter = random.Random()  # its own, so that a retry does not disturb a user's seeded sequence


def retry_delay(query: LiveQuery, error: GeneratorError) -> float | None:
    """The seconds to wait before the next attempt; None if there is to be none."""
    if not error.retryable or query.attempts > query.model.retries:
        return None
    if error.retry_after is not None:
        return error.retry_after
    return min(0.25 * 2.0 ** min(query.attempts, 10), 30) * _jitter.uniform(0.5, 1)
