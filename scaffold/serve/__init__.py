"""Scaffolds as a service: an ASGI app with routes for runs, for OpenAI's clients and for MCP's."""

from ..extras import needs

with needs("serve", "Serving"):
    from .application import app

__all__ = ["app"]
