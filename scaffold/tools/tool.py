"""`Tool`: a function that a model may call."""

from __future__ import annotations

import copy
import inspect
import json
import math
import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any, Self, TypeAlias

from ..runtime.functions import in_a_thread, is_async
from ..runtime.options import as_schema
from ..runtime.protocol import ToolResult, ToolSchema

TIMEOUT = 120.0

_NAME = re.compile(r"[A-Za-z0-9_-]{1,64}")  # what every provider accepts


class Tool:
    """A function that a model may call. A bare function does wherever a tool does; this class sets options.

    Args:
        function: Sync (run in a thread) or async. Its signature and docstring give the schema. It may return
            text, an `Image`, anything that pydantic can write as JSON, or a `ToolResult`.
        name: None is the function's name.
        description: None is its docstring.
        parameters: A JSON Schema to show in place of the signature's. The function then gets the model's JSON
            object as one dict, and validates it itself.
        timeout: Seconds that a call may take; None for no limit. A thread is abandoned, not stopped.
        hooks: False leaves its calls out of spans, the journal and approval. That is for a tool that only
            calls a scaffold, whose frame has records of its own.
        once: A call that was under way when its run was killed does not run again on a resume. The model is told
            that it may have run.

    Raises:
        TypeError: A parameter cannot be given as JSON.
        ValueError: Providers would refuse the name, or `timeout` is not positive.
    """

    longest: float = math.inf
    """The characters above which an agent keeps a result as a document, even if it has room for it."""
    follows_inputs = True
    """Whether a resumed run calls it again if a file that it names, of the run's arguments, has changed."""

    def __init__(
        self,
        function: Callable[..., object],
        *,
        name: str | None = None,
        description: str | None = None,
        parameters: dict[str, Any] | None = None,
        timeout: float | None = TIMEOUT,
        hooks: bool = True,
        once: bool = False,
    ) -> None:
        if not callable(function) or inspect.isasyncgenfunction(function):
            raise TypeError(f"A tool is a function that returns its result; got {function!r:.80}")
        if timeout is not None and not timeout > 0:
            raise ValueError(f"timeout must be above 0 seconds, or None for no limit; got {timeout!r}")
        if once and not hooks:
            raise ValueError("once=True needs the journal, which hooks=False leaves out")
        self.function = function
        self.timeout = timeout
        self.hooks, self.once = hooks, once
        self._signature = None
        if parameters is None:
            from .signatures import Signature  # pydantic would double the time of `import scaffold`

            self._signature = signature = Signature(function)
            own_name, own_description, parameters = signature.name, signature.description, signature.schema
        else:
            own_name, own_description = getattr(function, "__name__", ""), inspect.getdoc(function) or ""
        description = own_description if description is None else description
        self.schema = ToolSchema(_checked(name or own_name), description, parameters)

    @property
    def name(self) -> str:
        return self.schema.name

    @property
    def fingerprint(self) -> object:
        """What a journal knows it by."""
        return self.schema, self.function

    def with_function(self, function: Callable[..., object]) -> Self:
        """The same tool, run by another function of the same parameters. It saves making the schema again."""
        tool = copy.copy(self)
        tool.function = function
        return tool

    def renamed(self, name: str) -> Self:
        """The same tool under another name, as when two servers offer a `search`."""
        tool = copy.copy(self)
        tool.schema = replace(self.schema, name=_checked(name))
        return tool

    def bind(self, arguments: str) -> Callable[[], object]:
        """The call that a JSON object asks for.

        Raises:
            ValueError: The arguments are not valid. The message is written for the model.
        """
        if self._signature is None:
            return partial(self.function, json.loads(arguments))
        return self._signature.bind(self.function, arguments)

    def note(self, result: ToolResult) -> None:
        """For a subclass: it is called with each result, also one that comes from the journal."""

    def __repr__(self) -> str:
        return f"<Tool {self.name}>"


ToolLike: TypeAlias = Tool | Callable[..., object]


def as_tools(tools: Iterable[ToolLike]) -> tuple[Tool, ...]:
    """Each as a `Tool`. Making a schema takes about a millisecond, so do this once and not for every request.

    Raises:
        ValueError: Two have the same name.
    """
    if callable(tools) or isinstance(tools, Tool):
        raise TypeError("tools must be a list; write tools=[function]")
    by_name: dict[str, Tool] = {}
    for item in tools:
        tool = item if isinstance(item, Tool) else Tool(item)
        if tool.name in by_name:
            raise ValueError(f"Two tools are named {tool.name}. Give one another name with Tool.renamed")
        by_name[tool.name] = tool
    return tuple(by_name.values())


def _schema_of(function: Callable[..., object]) -> ToolSchema:
    return Tool(function).schema


# For `gen(tools=[function])`: the runtime cannot import `Tool`.
as_schema.register(Callable, _schema_of)  # type: ignore[call-overload]


async def invoke(call: Callable[[], object], function: object) -> object:
    """Make a call of `function`: on the loop if that is async, else in a thread with our context variables."""
    value = call() if is_async(function) else await in_a_thread(call)
    return await value if inspect.isawaitable(value) else value


def _checked(name: str) -> str:
    if not _NAME.fullmatch(name):
        raise ValueError(
            f"A tool's name is 1 to 64 letters, digits, _ or -; got {name!r}. Use Tool(name=...)"
        )
    return name
