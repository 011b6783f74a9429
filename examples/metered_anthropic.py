"""A loop on the Anthropic SDK that streams, with a bound, budgets and a journal.

    pip install ".[hosted]" anthropic
    scaffold run examples/metered_anthropic.py:research "Compare three sorting algorithms" \\
        --frame-tokens 8000 --cost 0.25 --journal runs.db
"""

import sys
from typing import Any

from anthropic import AsyncAnthropic

from scaffold import metered, recursive
from scaffold.clients import delegate, delegate_schema, shorten, side_effect

client = metered(AsyncAnthropic())

NOTE = {"type": "object", "properties": {"text": {"type": "string"}}, "required": ["text"]}
TOOLS: Any = [
    {"name": "note", "description": "Save a finding.", "input_schema": NOTE},
    delegate_schema("anthropic"),
]


@side_effect
async def note(text: str) -> str:
    with open("notes.txt", "a", encoding="utf-8") as file:
        print(text, file=file)
    return "Saved"


@recursive
async def research(task: str) -> str:
    functions: Any = {"note": note, "delegate": delegate}
    messages: list[Any] = [{"role": "user", "content": task}]
    while True:
        async with client.messages.stream(
            model="claude-haiku-4-5", max_tokens=1024, messages=shorten(messages), tools=TOOLS
        ) as stream:
            async for text in stream.text_stream:
                print(text, end="", file=sys.stderr)
            reply = await stream.get_final_message()
        print(file=sys.stderr)
        calls = [block for block in reply.content if block.type == "tool_use"]
        if not calls:
            return "".join(block.text for block in reply.content if block.type == "text")
        results = [
            {
                "type": "tool_result",
                "tool_use_id": call.id,
                "content": await functions[call.name](**call.input),
            }
            for call in calls
        ]
        messages += [{"role": "assistant", "content": reply.content}, {"role": "user", "content": results}]
