"""`@recursive`."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Coroutine, Iterable
from typing import Any, TypeVar, cast, overload

from .runner import Runtime
from .runtime.calls.opening import call
from .runtime.calls.scaffolds import Scaffold
from .runtime.frame import CURRENT
from .runtime.limits import check_limit
from .runtime.models import check_generator
from .runtime.routing import GeneratorLike

F = TypeVar("F", bound=Callable[..., Coroutine[Any, Any, Any]])

_default = Runtime()


@overload
def recursive(function: F, /) -> F: ...
@overload
def recursive(
    *,
    name: str | None = None,
    model: GeneratorLike | None = None,
    frame_tokens: int | None = None,
    memo: bool = False,
    handles: Iterable[str] = (),
) -> Callable[[F], F]: ...
def recursive(
    function: F | None = None,
    /,
    *,
    name: str | None = None,
    model: GeneratorLike | None = None,
    frame_tokens: int | None = None,
    memo: bool = False,
    handles: Iterable[str] = (),
) -> F | Callable[[F], F]:
    """Make an async function or method a scaffold: each call of it is a frame.

    Awaited inside a run, a call is a child of the calling frame. Awaited outside, it starts a run with
    default settings and gives the bare value.

    Args:
        name: Its name in errors and records. None is the function's name.
        model: Its default generator. None is the run's.
        frame_tokens: A bound for its own frames, which can only tighten the run's.
        memo: Declares it a function of its arguments, so that equal calls in a run share one evaluation.
        handles: Parameters whose arguments take no room in the frame, because no model is shown them whole.

    Raises:
        TypeError: It is not an `async def`, or is an async generator.
    """
    check_limit("frame_tokens", frame_tokens)
    if model is not None:
        check_generator(model)

    def decorate(function: F) -> F:
        label = getattr(function, "__name__", type(function).__name__)
        if inspect.isasyncgenfunction(function):
            raise TypeError(f"@recursive needs a function that returns its result, but {label} yields")
        if not inspect.iscoroutinefunction(function):
            raise TypeError(f"@recursive needs an `async def` function, which {label} is not")
        scaffold = Scaffold(function, name or label, model, frame_tokens, memo, handles)

        @functools.wraps(function)
        async def wrapper(*args: Any, **kwargs: Any) -> Any:
            if CURRENT.get() is None:
                return (await _default.run(wrapper, *args, **kwargs)).value
            return await call(scaffold, args, kwargs)

        vars(wrapper)["__scaffold__"] = scaffold
        return cast(F, wrapper)

    return decorate if function is None else decorate(function)
