"""Reading files as people save them. Every reader in the project starts here."""

from .errors import InputError, Source
from .json_files import NESTING, parse_records, read_records
from .text import LIMIT, open_text, read_text

__all__ = [
    "LIMIT",
    "NESTING",
    "InputError",
    "Source",
    "open_text",
    "parse_records",
    "read_records",
    "read_text",
]
