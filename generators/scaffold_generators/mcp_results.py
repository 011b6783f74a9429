"""From what an MCP server's tool gave to what the model is told."""

from __future__ import annotations

import json
from base64 import b64decode
from contextlib import suppress
from typing import Any

from mcp import types

from scaffold import Image, ToolResult


def as_result(result: types.CallToolResult) -> ToolResult:
    images = [_image(block) for block in result.content]
    parts = [
        "[Image]" if image else _as_text(block) for block, image in zip(result.content, images, strict=True)
    ]
    texts = [block.text for block in result.content if isinstance(block, types.TextContent)]
    structured = result.structured_content
    if structured is not None and not _says_the_same(texts, structured):
        parts.append(json.dumps(structured, ensure_ascii=False))
    content = "\n".join(parts)
    is_json = (
        structured is not None
        and not isinstance(value := _parsed(content), str)
        and structured in (value, {"result": value})
    )
    return ToolResult(content, result.is_error, tuple(image.url for image in images if image), is_json)


def _says_the_same(texts: list[str], structured: Any) -> bool:
    """Servers should repeat the structured content as text, but some give only a remark on it."""
    values = list(map(_parsed, texts))
    # Python's SDK wraps a value that is no object, and gives each item of a list a text of its own.
    wrapped = ({"result": value} for value in (*texts, *values, texts, values))
    return bool(texts) and structured in (*values, *wrapped)


def _parsed(text: str) -> object:
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        return text


def _image(block: types.ContentBlock) -> Image | None:
    data = block.data if isinstance(block, types.ImageContent) else None
    if isinstance(block, types.EmbeddedResource) and isinstance(block.resource, types.BlobResourceContents):
        data = block.resource.blob
    with suppress(ValueError):  # a provider would refuse the whole request for one that it cannot read
        return Image(b64decode(data)) if data else None
    return None


def _as_text(block: types.ContentBlock) -> str:
    if isinstance(block, types.TextContent):
        return block.text
    if isinstance(block, types.ResourceLink):
        return f"[Link to {block.name}: {block.uri}]"
    if isinstance(block, types.EmbeddedResource):
        resource = block.resource
        if isinstance(resource, types.TextResourceContents):
            return resource.text
        return f"[Binary content, not shown: {resource.uri}]"
    return f"[Content of type {block.mime_type}, not shown]"
