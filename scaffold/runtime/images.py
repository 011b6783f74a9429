"""What an image in a chat message counts as. Providers go by its pixels, and not by its bytes."""

from __future__ import annotations

import base64
import io
from collections.abc import Mapping
from typing import Any

from .profiles import ModelProfile

_KINDS = ("image_url", "input_image", "image")  # in Chat Completions, Responses and Anthropic's Messages
_UNKNOWN = 2048, 1536  # an image that is only linked is never fetched, and counts as a large one
_HEADER = 400_000  # characters of base64 that hold the size, even after a JPEG's metadata


def is_image(part: object) -> bool:
    return (
        isinstance(part, dict)
        and isinstance(kind := part.get("type"), str)
        and kind in _KINDS
        and ("image_url" in part or "source" in part or "file_id" in part)
    )


def image_tokens(part: Mapping[str, Any], model: str) -> int:
    source = part.get("image_url") or part.get("source") or ""
    fields = source if isinstance(source, Mapping) else {"url": source}
    width, height = _size(fields) or _UNKNOWN
    return ModelProfile.named(model).image_tokens(width, height, fields.get("detail", part.get("detail")))


def _size(fields: Mapping[str, Any]) -> tuple[int, int] | None:
    import imagesize

    data = fields.get("data") or str(fields.get("url"))[:_HEADER].partition(";base64,")[2]
    try:
        data = data[:_HEADER]
        width, height = imagesize.get(io.BytesIO(base64.b64decode(data[: len(data) // 4 * 4])))
    except Exception:  # whether it is an image is for the provider to say
        return None
    return (width, height) if width > 0 and height > 0 else None
