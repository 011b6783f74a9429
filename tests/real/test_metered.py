"""The real SDKs and frameworks, metered, against llama.cpp's server, which speaks all three formats."""

import pytest
from clients.apis import plain, say

from scaffold import BudgetExceeded, Limits, Runtime, metered, recursive, self_call


@pytest.mark.parametrize("stream", [False, True], ids=["whole", "streamed"])
@pytest.mark.parametrize("api", ["chat", "responses", "anthropic"])
async def test_a_loop_recurses_is_stopped_and_resumes(api, stream, llama_server, tmp_path):
    cap = {"max_output_tokens" if api == "responses" else "max_tokens": 3}

    async with metered(plain(api, llama_server.removesuffix("/v1"))) as client:

        @recursive
        async def tell(levels: int) -> list[str]:
            text = await say(api, client, "Tell a long story.", model="smollm2", stream=stream, **cap)
            return [text, *(await self_call(levels - 1) if levels > 1 else ())]

        runtime = Runtime(journal=tmp_path / "runs.db")
        with pytest.raises(BudgetExceeded) as caught:
            await runtime.options(limits=Limits(output_tokens=3)).run(tell, 2)
        result = await runtime.run(tell, 2)

    assert (caught.value.stats.requests, caught.value.stats.output_tokens) == (1, 3)
    assert (result.stats.replayed, result.stats.requests, result.stats.depth) == (1, 1, 2)
    assert result.value[0] == result.value[1] != ""


async def test_a_loop_on_anthropics_sdk_runs_on_a_local_model(local_model):
    async with metered(plain("anthropic", "http://127.0.0.1"), using=local_model) as client:
        prompt = "What is the capital of France?"
        result = await Runtime().run(say, "anthropic", client, prompt, stream=True, max_tokens=10)
    assert "Paris" in result.value and result.stats.requests == 1


async def with_pydantic_ai(client, task):
    import pydantic_ai
    from pydantic_ai.models.openai import OpenAIChatModel
    from pydantic_ai.providers.openai import OpenAIProvider

    pydantic_ai.BANNER_ENABLED = False
    model = OpenAIChatModel("smollm2", provider=OpenAIProvider(openai_client=client))
    return (await pydantic_ai.Agent(model).run(task)).output


async def with_langchain(client, task):
    from langchain.agents import create_agent
    from langchain_openai import ChatOpenAI

    options = {"base_url": str(client.base_url), "api_key": "none", "http_async_client": client._client}
    agent = create_agent(ChatOpenAI(model="smollm2", **options))
    return (await agent.ainvoke({"messages": [task]}))["messages"][-1].text


async def with_openai_agents(client, task):
    import agents

    agents.set_tracing_disabled(True)
    agent = agents.Agent("guide", model=agents.OpenAIResponsesModel("smollm2", client))
    return (await agents.Runner.run(agent, task)).final_output


@pytest.mark.parametrize("framework", [with_pydantic_ai, with_langchain, with_openai_agents])
async def test_a_framework_gets_its_answer_and_a_budget_stops_it(framework, llama_server, monkeypatch):
    monkeypatch.setenv("LANGSMITH_TRACING", "false")
    answers = []

    async def main():
        while True:
            answers.append(await framework(client, "What is the capital of France?"))

    async with metered(plain("chat", llama_server.removesuffix("/v1"))) as client:
        with pytest.raises(BudgetExceeded) as caught:
            await Runtime(limits=Limits(requests=1, output_tokens=40)).run(main)
    assert len(answers) == 1 and "Paris" in answers[0]
    assert 0 < caught.value.stats.output_tokens <= 40 and not caught.value.stats.estimated
