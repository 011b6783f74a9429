"""A LangChain agent, which runs on LangGraph, with a bound, budgets and a journal.

    pip install ".[hosted]" langchain langchain-openai
    scaffold run examples/metered_langchain.py:research "Compare three sorting algorithms" \\
        --frame-tokens 8000 --cost 0.05 --journal runs.db
"""

from langchain.agents import create_agent
from langchain_openai import ChatOpenAI
from openai import DefaultAsyncHttpxClient

from scaffold import metered, recursive
from scaffold.clients import delegate, side_effect


@side_effect
def note(text: str) -> str:
    """Save a finding."""
    with open("notes.txt", "a", encoding="utf-8") as file:
        print(text, file=file)
    return "Saved"


model = ChatOpenAI(model="gpt-4o-mini", http_async_client=metered(DefaultAsyncHttpxClient()))
agent = create_agent(model, tools=[note, delegate])


@recursive
async def research(task: str) -> str:
    state = await agent.ainvoke({"messages": [{"role": "user", "content": task}]})
    return str(state["messages"][-1].text)
