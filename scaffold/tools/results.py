"""From what a tool returned to what the model is told."""

from __future__ import annotations

import json
from collections.abc import Collection
from dataclasses import replace
from typing import Any

from ..document import Document
from ..files import LIMIT
from ..runtime.escapes import escaped
from ..runtime.protocol import ToolResult
from .images import Image, format_of


def as_result(value: object) -> ToolResult:
    """Text as it is, and anything else as JSON. Images, also inside a list or a dict, go beside the text.

    Raises:
        ValueError: It cannot be written whole.
    """
    if isinstance(value, ToolResult):
        return replace(value, content=escaped(value.content))
    if isinstance(value, Document):  # a journal can keep text, but not a handle
        value = _read(value)
    if image := _image(value):
        return ToolResult("[Image]", images=(image.url,))
    if isinstance(value, bytes):
        value = value.decode("utf-8", "backslashreplace")
    if isinstance(value, str):
        return ToolResult(escaped(value))
    images: list[str] = []
    return ToolResult(escaped(_as_json(value, images)), images=tuple(images), is_json=True)


def _image(value: object) -> Image | None:
    if isinstance(value, Image):
        return value
    if not isinstance(value, bytes | type) and hasattr(
        value, "_repr_png_"
    ):  # Pillow's, as a notebook shows it
        value = value._repr_png_()
    return Image(value) if isinstance(value, bytes) and format_of(value) else None


def _as_json(value: object, images: list[str]) -> str:
    from pydantic_core import to_jsonable_python  # it would double the time of `import scaffold`

    def unknown(item: object) -> object:
        if image := _image(item):
            images.append(image.url)
            return f"[Image {len(images)}]"
        return _plain(item)

    def convert(item: object) -> Any:
        if isinstance(item, bytes) and format_of(item):
            return unknown(item)
        return to_jsonable_python(item, bytes_mode="base64", fallback=unknown)

    # Python's writer goes first, since pydantic's refuses a lone surrogate.
    options: dict[str, Any] = {"ensure_ascii": False, "separators": (",", ":")}
    try:
        return json.dumps(value, default=convert, **options)
    except TypeError:  # a key that is a date, a tuple or the like
        images.clear()
        return json.dumps(convert(value), **options)


def _plain(value: Any) -> object:
    """What pydantic does not know. The `str` of an array or a table leaves out its middle, so it comes last."""
    if isinstance(value, Document):
        return _read(value)
    if hasattr(value, "to_dicts"):  # polars
        return value.to_dicts()
    if hasattr(value, "to_pylist"):  # Arrow
        return value.to_pylist()
    if hasattr(value, "to_dict"):  # pandas, by the index: rows with one label would overwrite one another
        unique = getattr(getattr(value, "index", None), "is_unique", True)
        return (value if unique else value.reset_index()).to_dict()
    if getattr(getattr(value, "dtype", None), "kind", None) in ("M", "m"):  # times would lose their unit
        return value.astype(str).tolist()
    if hasattr(value, "tolist"):  # NumPy, PyTorch, JAX
        listed = value.tolist()
        return float(value) if type(listed) is type(value) else listed  # a long double gives itself
    if hasattr(value, "to_list"):
        return value.to_list()
    if hasattr(value, "keys") and hasattr(value, "__getitem__"):  # a row of a database
        return dict(value)
    if isinstance(value, Collection):
        return list(value)
    return str(value)


def _read(document: Document) -> str:
    if len(document) > LIMIT:
        raise ValueError(f"The result is larger than the limit of {LIMIT:,} characters")
    return document.read()
