"""A loop on the OpenAI SDK, with a bound, budgets and a journal.

    pip install ".[hosted]" openai
    scaffold run examples/metered_openai.py:research "Compare three sorting algorithms" \\
        --frame-tokens 8000 --cost 0.05 --journal runs.db
"""

import json
from typing import Any

from openai import AsyncOpenAI

from scaffold import metered, recursive
from scaffold.clients import delegate, delegate_schema, shorten, side_effect

client = metered(AsyncOpenAI())

NOTE = {"type": "object", "properties": {"text": {"type": "string"}}, "required": ["text"]}
TOOLS: Any = [
    {"type": "function", "function": {"name": "note", "description": "Save a finding.", "parameters": NOTE}},
    delegate_schema("chat"),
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
        reply = await client.chat.completions.create(
            model="gpt-4o-mini", messages=shorten(messages), tools=TOOLS
        )
        messages.append(message := reply.choices[0].message)
        if not message.tool_calls:
            return message.content or ""
        for call in message.tool_calls:
            assert call.type == "function"
            result = await functions[call.function.name](**json.loads(call.function.arguments))
            messages.append({"role": "tool", "tool_call_id": call.id, "content": result})
