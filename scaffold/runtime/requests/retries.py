"""When a failed attempt is sent again. Generators do not retry, or their attempts would pass no budget."""

from __future__ import annotations

import random

from ..errors import GeneratorError
from .live import LiveQuery

_MOST_FREE = 12  # attempts that need not count as retries: adapting, and waiting in line, must come to an end

_jitter = random.Random()  # its own, so that a retry does not disturb a user's seeded sequence


def retry_delay(query: LiveQuery, error: GeneratorError) -> float | None:
    """The seconds to wait before the next attempt; None if there is to be none."""
    model, pace = query.model, query.model.pace
    if not error.retryable:
        return None
    if error.adapted and query.attempts <= _MOST_FREE:
        return 0
    # Being refused while others are served is waiting in line.
    in_line = error.rate_limited and pace.replies != query.replies_seen and model.retries > 0
    query.replies_seen = pace.replies
    query.failures += not in_line or query.attempts > _MOST_FREE
    wait = error.retry_after
    if wait is None:
        wait = min(0.25 * 2.0 ** min(query.attempts, 10), 30) * _jitter.uniform(0.5, 1)
    if error.rate_limited and model.retries:  # one without retries is meant to fail at once, as in a fallback
        pace.refused(wait)
    return wait if query.failures <= model.retries else None
