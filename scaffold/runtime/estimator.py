"""How many tokens a provider will count, given how many we counted.

Our tokenizer is seldom the provider's, and its chat template adds text that we never see. What is learned here must
never change `count_prompt`: scaffolds choose their prompts by that count, and a run that resumes in a new process
must choose the same ones.
"""

from __future__ import annotations

import math
from collections import deque

MARGIN = 0.35  # of our count: how far a provider's tokenizer may be above ours
_FIRST, _NARROW = 0.15, 0.03  # the same in a window, before and after the provider has counted a long request
_MARKS = 32  # tokens for what a chat template adds
_ODD = 3  # no tokenizer differs by more: such a request held what we do not count, such as a PDF
_LONG = 512  # below this, an error is the template's; above it, the tokenizer's


class TokenEstimator:
    """Learns how one provider's counts of requests compare with ours."""

    def __init__(self) -> None:
        self._ratios: deque[float] = deque(maxlen=16)
        self._extras: deque[int] = deque(maxlen=16)
        self._margin = _NARROW
        self._latest, self._surplus = 1, 0

    def observe(self, ours: int, theirs: int) -> None:
        self._latest, self._surplus = max(ours, 1), max(theirs - ours, 0)
        if ours < _LONG and self._surplus <= _LONG:
            self._extras.append(self._surplus)
        elif theirs <= _ODD * ours:
            self._ratios.append(max(theirs / ours, 1))

    def at_least(self, ours: int) -> int:
        """For a request that goes on from the latest one, and so holds whatever we missed in that."""
        return ours + self._surplus * min(ours, self._latest) // self._latest

    def at_most(self, ours: int) -> int:
        """What a cost limit reserves for. Its margin never narrows, since money cannot be asked back."""
        return max(math.ceil(ours * (1 + MARGIN)) + _MARKS, self._padded(ours), self.at_least(ours))

    def room(self, ours: int, window: int) -> int:
        """The cap that fits a window beside the request. Near the edge the provider is left to say what fits."""
        return max(window - self._padded(ours), (window - self._likely(ours)) // 2, 1)

    def widen(self) -> None:
        """The provider found no room for a cap that `room` gave."""
        self._margin = min(2 * self._margin, 1)

    def narrow(self) -> None:
        self._margin = max(self._margin / 2, _NARROW)

    def _likely(self, ours: int) -> int:
        """The provider's count of this very request, or else going by the worst of the latest ones."""
        if ours == self._latest:
            return ours + self._surplus
        return max(math.ceil(ours * max(self._ratios, default=1)), ours + max(self._extras, default=0))

    def _padded(self, ours: int) -> int:
        margin = self._margin if self._ratios else max(self._margin, _FIRST)
        return math.ceil(self._likely(ours) * (1 + margin)) + _MARKS
