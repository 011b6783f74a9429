"""An agent of the OpenAI Agents SDK, on the Responses API, with a bound, budgets and a journal.

    pip install ".[hosted]" openai-agents
    scaffold run examples/metered_openai_agents.py:research "Compare three sorting algorithms" \\
        --frame-tokens 8000 --cost 0.05 --journal runs.db
"""

from agents import Agent, OpenAIResponsesModel, Runner, function_tool, set_tracing_disabled
from openai import AsyncOpenAI

from scaffold import metered, recursive
from scaffold.clients import delegate, side_effect

set_tracing_disabled(True)  # or it sends its traces to OpenAI


@side_effect
def note(text: str) -> str:
    """Save a finding."""
    with open("notes.txt", "a", encoding="utf-8") as file:
        print(text, file=file)
    return "Saved"


model = OpenAIResponsesModel("gpt-4o-mini", metered(AsyncOpenAI()))
agent = Agent("researcher", model=model, tools=[function_tool(note), function_tool(delegate)])


@recursive
async def research(task: str) -> str:
    return str((await Runner.run(agent, task)).final_output)
