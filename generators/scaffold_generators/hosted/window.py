"""Keeping a request and its reply inside a provider's window, when our count of the request is an estimate.

What is learned here changes only the cap on output. It never changes `count_prompt`: scaffolds choose their prompts
by that count, and a run that resumes in a new process must choose the same ones.
"""

from __future__ import annotations

import math
from collections import deque

_FIRST_MARGIN = 0.15  # of the estimate, until the provider has counted a long request
_MARGIN = 0.03
_MARKS = 32  # tokens for what a chat template adds
_ODD = 3  # no tokenizer differs by more: such a request held what we do not count, such as a PDF
_LONG = 512  # below this, an error is the template's; above it, the tokenizer's


class Window:
    """A model's context window, and how the provider's counts have compared with ours.

    Attributes:
        size: Tokens in a request with its reply, as given or as the provider has said; None if not known.
    """

    def __init__(self, size: int | None) -> None:
        self.size = size
        self._ratios: deque[float] = deque(maxlen=16)
        self._extras: deque[int] = deque(maxlen=16)
        self._margin = _MARGIN
        self._latest = 0, 0

    def observe(self, estimate: int, counted: int) -> None:
        self._latest = estimate, counted
        if estimate < _LONG and counted - estimate <= _LONG:
            self._extras.append(max(counted - estimate, 0))
        elif counted <= _ODD * estimate:
            self._ratios.append(max(counted / estimate, 1))

    def refused(self, size: int, despite_margin: bool) -> None:
        """The provider found no room for a request and its cap. Its count may be only a lower bound."""
        self.size = min(self.size or size, size)
        if despite_margin:
            self._margin = min(2 * self._margin, 1)

    def served(self) -> None:
        self._margin = max(self._margin / 2, _MARGIN)

    def likely(self, estimate: int) -> int:
        """The provider's count of this very request, or else going by the worst of the latest ones."""
        if estimate == self._latest[0]:
            return max(self._latest[1], estimate)
        scaled = math.ceil(estimate * max(self._ratios, default=1))
        return max(scaled, estimate + max(self._extras, default=0))

    def at_most(self, estimate: int) -> int:
        """`likely`, with a margin."""
        margin = self._margin if self._ratios else max(self._margin, _FIRST_MARGIN)
        return math.ceil(self.likely(estimate) * (1 + margin)) + _MARKS

    def cap(self, estimate: int, wanted: int | None) -> int | None:
        """The cap to send. It is never left out, and near the edge the provider is left to say what fits."""
        if self.size is None or wanted is None:
            return wanted
        return min(
            wanted, max(self.size - self.at_most(estimate), (self.size - self.likely(estimate)) // 2, 1)
        )
