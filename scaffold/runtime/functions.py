"""What the runtime needs to know of users' functions."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable
from typing import Any


def is_async(function: object) -> bool:
    return inspect.iscoroutinefunction(function) or inspect.iscoroutinefunction(type(function).__call__)


def signature_of(function: Callable[..., Any]) -> inspect.Signature:
    """The signature, also where an annotation names something that is defined later."""
    if sys.version_info >= (3, 14):
        from annotationlib import Format

        return inspect.signature(function, annotation_format=Format.FORWARDREF)
    return inspect.signature(function)
