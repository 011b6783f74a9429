"""For tests: a scripted generator, and a check of a generator of your own."""

from .conformance import check_generator
from .scripted import Scripted

__all__ = ["Scripted", "check_generator"]
