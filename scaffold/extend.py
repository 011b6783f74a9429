"""All that a generator, a hook or a command written elsewhere may import, besides the names of `scaffold` itself.

Our own generators and training packages live on this alone. `docs/extending.md` describes each name.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from .document.passages import sentences, without_markers
from .document.terms import mentions, search_terms
from .extras import MissingExtra, needs
from .files import InputError, Source, parse_records, read_records, read_text
from .files.cache import cache_folder
from .providers.billing import Billing
from .providers.call_formats import split_calls
from .providers.replies import calls_left_in, cut_prompt, ending_of
from .providers.unknowns import Allowed, Unknown, warn_once
from .providers.usage import Report
from .record.display import error_line
from .redaction import describe, redact
from .runtime.calls.pausing import prompt_version
from .runtime.errors import Misconfigured
from .runtime.escapes import encodable
from .runtime.estimator import TokenEstimator
from .runtime.functions import loop_caller
from .runtime.hooks import Fork
from .runtime.messages import (
    as_messages,
    count_besides_text,
    count_messages,
    merge_turns,
    parts_of,
    remembering,
    text_of,
    with_text,
)
from .runtime.models import from_spec
from .runtime.prices import Quote
from .runtime.profiles import ModelProfile
from .runtime.protocol import Reasoning
from .runtime.query import ModelInfo, Query
from .targets import load_object, load_scaffold
from .tools.prompted import call_schema, new_calls, prompt_tools, read_prompted

if TYPE_CHECKING:
    from .cli import Script
    from .cli.options import RunOptions, run_options
    from .cli.output import say, say_json, warn
    from .cli.session import Session, open_session
    from .runtime.requests.typed import Output

__all__ = [
    "Allowed",
    "Billing",
    "Fork",
    "InputError",
    "Misconfigured",
    "MissingExtra",
    "ModelInfo",
    "ModelProfile",
    "Output",
    "Query",
    "Quote",
    "Reasoning",
    "Report",
    "RunOptions",
    "Script",
    "Session",
    "Source",
    "TokenEstimator",
    "Unknown",
    "as_messages",
    "cache_folder",
    "call_schema",
    "calls_left_in",
    "count_besides_text",
    "count_messages",
    "cut_prompt",
    "describe",
    "encodable",
    "ending_of",
    "error_line",
    "from_spec",
    "load_object",
    "load_scaffold",
    "loop_caller",
    "mentions",
    "merge_turns",
    "needs",
    "new_calls",
    "open_session",
    "parse_records",
    "parts_of",
    "prompt_tools",
    "prompt_version",
    "read_prompted",
    "read_records",
    "read_text",
    "redact",
    "remembering",
    "run_options",
    "say",
    "say_json",
    "search_terms",
    "sentences",
    "split_calls",
    "text_of",
    "warn",
    "warn_once",
    "with_text",
    "without_markers",
]


def __getattr__(name: str) -> Any:
    # These load pydantic, or click and SQLite, which a generator should not pay for.
    if name == "Output":
        from .runtime.requests import typed

        return typed.Output
    if name in __all__:
        from . import cli
        from .cli import options, output, session

        return next(vars(module)[name] for module in (cli, options, output, session) if name in vars(module))
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
