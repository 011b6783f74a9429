"""The providers' formats, by the names that `routes.py` gives them."""

from __future__ import annotations

from .anthropic import Messages
from .base import UNREADABLE, Answer, Format, Question, Tokens
from .chat import Chat
from .responses import Responses

__all__ = ["FORMATS", "UNREADABLE", "Answer", "Format", "Question", "Tokens"]

FORMATS: dict[str, Format] = {"chat": Chat(), "responses": Responses(), "anthropic": Messages()}
