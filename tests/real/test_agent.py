"""The agent on a real model whose template has no place for tools."""

from scaffold import Limits, Runtime, gen
from scaffold.bundled import agent

LIMITS = Limits(requests=6, output_tokens=200)


def test_the_agent_answers_from_a_tool_that_it_calls_once(chat_model):
    asked = []

    def weather(city: str) -> str:
        """The weather in a city today."""
        asked.append(city)
        return "17 degrees and foggy"

    result = Runtime(chat_model, limits=LIMITS).run_sync(
        agent(tools=[weather]), "What is the weather in Lyon?"
    )
    assert asked == ["Lyon"] and "17" in result.value and result.stats.requests == 2


def test_tool_choice_makes_a_call_that_the_model_would_not(local_model):
    def count(item: str, most: int) -> int:
        """Count an item."""

    async def asking():
        return await gen("Hello!", tools=[count], tool_choice="count")

    [call] = Runtime(local_model, limits=LIMITS).run_sync(asking).value.tool_calls
    assert call.name == "count" and '"most"' in call.arguments
