"""The call tree as one self-contained page. Its markup, style and scripts are in `assets/`."""

from .document import write_page

__all__ = ["write_page"]
