"""`metered`: a copy of a client, with our transport in the place of its own."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar, cast

from ..runtime.models import check_generator
from ..runtime.routing import GeneratorLike

C = TypeVar("C")


def metered(
    client: C,
    *,
    using: GeneratorLike | None = None,
    prices: Mapping[str, tuple[float, float]] | None = None,
    allow: Iterable[str] = (),
) -> C:
    """A client like `client`, whose model requests inside a frame are requests of that frame.

    They pass the bound, the budgets, the journal and the spans as those of `gen` do. Outside a run, and for routes
    that ask no model to write, it is the plain client. The two share their connections, and nothing else.

    Args:
        client: An OpenAI or Anthropic client, or the HTTP client that one is built on; sync or async.
        using: A spec, a generator or a name from the runtime's table, which then answers in the provider's format.
            None asks the client's own server.
        prices: US dollars for an input token and for an output token, by the model's name. They take the place
            of the price list that comes with the `hosted` extra.
        allow: Routes, fields and tools that may pass although we cannot count them, by the names that errors give.

    Raises:
        TypeError: It is no such client.
        ValueError: A price is not two numbers, or `prices` comes with `using`.
    """
    from ..providers.unknowns import Allowed  # here, so that `import scaffold` does not pay for them
    from .meter import Meter
    from .transports import http_library, middleware, with_transports

    if using is not None:
        check_generator(using)
        if prices:
            raise ValueError(
                "prices are for the client's own server. With using=, the generator has the price"
            )
    meter = Meter(
        using, {name: _checked(name, price) for name, price in (prices or {}).items()}, Allowed(allow)
    )
    if http_library(client) is not None:
        return cast(C, _named(with_transports(client, meter)))
    sdk: Any = client
    if http_library(getattr(sdk, "_client", None)) is None or not hasattr(sdk, "copy"):
        raise TypeError(
            f"metered takes an OpenAI, Anthropic or httpx2 client; got {client!r:.60}. "
            "For a framework, meter the client that you give it"
        )
    meter.signer = getattr(sdk, "_prepare_request", None)  # where both SDKs sign; they have no public way
    http = with_transports(sdk._client, meter)
    # The SDKs' own subclass closes its connections when it is collected, and these are the original's too.
    http.__class__ = next(kind for kind in type(http).__mro__ if not hasattr(kind, "__del__"))
    sdk = sdk.copy(http_client=_named(http))
    return cast(C, _named(sdk.with_middleware(middleware(sdk)) if hasattr(sdk, "with_middleware") else sdk))


def _named(client: Any) -> Any:
    """A journal would not know a call that holds sockets again. Each request has a key of its own in any case."""
    client.fingerprint = "metered"
    return client


def _checked(name: str, price: Any) -> tuple[float, float]:
    pair = isinstance(price, tuple | list) and len(price) == 2
    if not pair or not all(isinstance(rate, int | float) and 0 <= rate < math.inf for rate in price):
        raise ValueError(
            f"The price of {name} must be US dollars for an input token and for an output token, "
            f"such as (1.5e-7, 6e-7); got {price!r}"
        )
    return price[0], price[1]
