"""What a model's loading shows: a bar for each download on a terminal, and nothing else."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import huggingface_hub.constants
from huggingface_hub.utils.tqdm import tqdm
from transformers.utils import logging

_NO_CONVERSION = "DISABLE_SAFETENSORS_CONVERSION"  # or transformers asks a bot to convert a pickle, in public


class DownloadBar(tqdm):
    """The hub's bar. Under a live display each redraw becomes a line of its own, so there it is slow to redraw."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        if hasattr(sys.stderr, "rich_proxied_file"):
            options["mininterval"] = 5
        super().__init__(*arguments, **options)  # type: ignore[no-untyped-call]


def _no_bar(make: Callable[..., Any], arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    return make(*arguments, **options | {"disable": True})


@contextmanager
def quiet() -> Iterator[None]:
    """No telemetry, advice or bars from transformers. The application's own settings return afterwards."""
    hub: Any = huggingface_hub.constants
    log: Any = logging
    with ExitStack() as stack:
        stack.callback(setattr, hub, "HF_HUB_DISABLE_TELEMETRY", hub.HF_HUB_DISABLE_TELEMETRY)
        hub.HF_HUB_DISABLE_TELEMETRY = True
        if _NO_CONVERSION not in os.environ:
            os.environ[_NO_CONVERSION] = "1"
            stack.callback(os.environ.pop, _NO_CONVERSION, None)
        stack.callback(log.set_verbosity, log.get_verbosity())
        log.set_verbosity_error()
        stack.callback(log.set_tqdm_hook, log.set_tqdm_hook(_no_bar))
        yield
