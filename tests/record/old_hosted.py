"""The program behind `old-hosted.db`. Commit 9bdb9b8 wrote that file, with `python old_hosted.py old-hosted.db`."""

import sys
from contextlib import suppress

from scaffold import GeneratorError, Runtime, gen, recursive
from scaffold.bundled import agent

EFFECTS = []
OPTIONS = {"name": "openai/gpt-4o-mini", "temperature": 0.3, "max_tokens": 900}


def send(to: str) -> str:
    """Send a letter."""
    EFFECTS.append(to)
    return f"sent to {to}"


@recursive
async def errand():
    return [
        await gen([{"role": "user", "content": "Hello"}], stop="END", max_tokens=50, seed=1),
        await gen("Which?", output=list[int]),
        await agent(tools=[send])("Write"),
        await gen("Bye"),
    ]


if __name__ == "__main__":
    from provider import Provider

    provider = Provider()
    for run_id, last in ("done", "bye"), ("failed", provider.Answer(status=400)):
        provider.script("hello", "[1, 2]", provider.calls(("send", {"to": "ann"})), "sent", last)
        with suppress(GeneratorError):
            Runtime(provider.model(**OPTIONS), journal=sys.argv[1], run_id=run_id).run_sync(errand)
