"""Reasoning in earlier replies.

Claude 5.1 and later accept a signed block only after the very tools and messages that it followed.
"""

from __future__ import annotations

import re

_UNBOUND = re.compile(r"claude\D*[34]\b")  # these do not check, and stop reasoning if a block is missing


def binds_reasoning(model_name: str) -> bool:
    return not _UNBOUND.search(model_name)
