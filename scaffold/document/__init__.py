"""Long inputs (the paper's Remark 1): text that stays outside the frames that work on it."""

from .document import Document
from .search import Hit

__all__ = ["Document", "Hit"]
