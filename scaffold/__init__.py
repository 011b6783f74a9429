"""Recursive agents with bounded frames. Start with `recursive`, `gen` and `Runtime`."""

from .clients import metered
from .decorator import recursive
from .document import Document
from .files import InputError
from .runner import Runtime
from .runtime import events
from .runtime.calls.combinators import all_of, any_of, gather
from .runtime.calls.live import current_frame, reward
from .runtime.calls.opening import self_call
from .runtime.calls.pausing import pause, recorded
from .runtime.errors import (
    BudgetExceeded,
    CycleError,
    DepthExceeded,
    FrameOverflow,
    GeneratorError,
    JournalError,
    LimitExceeded,
    Paused,
    ProtocolError,
    Question,
    RunCancelled,
    ScaffoldError,
)
from .runtime.frame import Frame
from .runtime.hooks import Hook
from .runtime.limits import Limits
from .runtime.protocol import (
    Generator,
    Message,
    Prompt,
    Reply,
    Request,
    Text,
    ToolCall,
    ToolResult,
    ToolSchema,
    Usage,
)
from .runtime.query import Query
from .runtime.reasoning import split_reasoning
from .runtime.requests.choosing import choose
from .runtime.requests.gen import gen
from .runtime.resources.budgets import budget
from .runtime.routing import GeneratorLike, by_depth, fallback
from .runtime.stats import Result, Stats
from .runtime.stops import Stop, find_stop
from .tools import Tool, approval
from .tools.images import Image
from .voting import vote

__all__ = [
    "BudgetExceeded",
    "CycleError",
    "DepthExceeded",
    "Document",
    "Frame",
    "FrameOverflow",
    "Generator",
    "GeneratorError",
    "GeneratorLike",
    "Hook",
    "Image",
    "InputError",
    "JournalError",
    "LimitExceeded",
    "Limits",
    "Message",
    "Paused",
    "Prompt",
    "ProtocolError",
    "Query",
    "Question",
    "Reply",
    "Request",
    "Result",
    "RunCancelled",
    "Runtime",
    "ScaffoldError",
    "Stats",
    "Stop",
    "Text",
    "Tool",
    "ToolCall",
    "ToolResult",
    "ToolSchema",
    "Usage",
    "all_of",
    "any_of",
    "approval",
    "budget",
    "by_depth",
    "choose",
    "current_frame",
    "events",
    "fallback",
    "find_stop",
    "gather",
    "gen",
    "metered",
    "pause",
    "recorded",
    "recursive",
    "reward",
    "self_call",
    "split_reasoning",
    "vote",
]
