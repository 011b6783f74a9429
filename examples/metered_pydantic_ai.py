"""A pydantic-ai agent with a bound, budgets and a journal.

    pip install ".[hosted]" "pydantic-ai-slim[openai]"
    scaffold run examples/metered_pydantic_ai.py:research "Compare three sorting algorithms" \\
        --frame-tokens 8000 --cost 0.05 --journal runs.db
"""

import pydantic_ai
from openai import AsyncOpenAI
from pydantic_ai import Agent
from pydantic_ai.capabilities import ProcessHistory
from pydantic_ai.models.openai import OpenAIChatModel
from pydantic_ai.providers.openai import OpenAIProvider

from scaffold import metered, recursive
from scaffold.clients import delegate, shorten, side_effect

pydantic_ai.BANNER_ENABLED = False  # with its banner, it would look online for a newer release


@side_effect
def note(text: str) -> str:
    """Save a finding."""
    with open("notes.txt", "a", encoding="utf-8") as file:
        print(text, file=file)
    return "Saved"


model = OpenAIChatModel("gpt-4o-mini", provider=OpenAIProvider(openai_client=metered(AsyncOpenAI())))
agent = Agent(model, tools=[note, delegate], capabilities=[ProcessHistory(shorten)])


@recursive
async def research(task: str) -> str:
    return (await agent.run(task)).output
