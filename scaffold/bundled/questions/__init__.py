"""Answering a question from documents of any length, in frames that each read a little.

`frames` is the recursion. The model writes a plan (`plans`), and reads either the passages that a search finds
(`lookup`) or all of them (`whole`). Code does the `arithmetic`, and finds the citations (`excerpts`). Every
prompt is in `reader`.
"""

from .answers import Answer, Citation
from .frames import document_qa
from .reader import Reader

__all__ = ["Answer", "Citation", "Reader", "document_qa"]
