from transformers import AutoTokenizer

from scaffold import Limits, Runtime, ToolSchema, gen
from scaffold.testing import check_generator
from scaffold_generators import Hosted


async def test_our_generators_keep_to_the_protocol_on_a_real_model(chat_model):
    await check_generator(chat_model, max_tokens=4)


def test_a_server_that_would_drop_tools_is_found_out_before_the_first_request(llama_server):
    tool = ToolSchema("now", "The time", {"type": "object", "properties": {}})

    async def ask():
        return await gen("What time is it?", tools=[tool], tool_choice="required", max_tokens=40)

    result = Runtime(Hosted("openai/smollm2", api_base=llama_server), limits=Limits(requests=1)).run_sync(ask)
    assert [call.name for call in result.value.tool_calls] == ["now"]


def test_token_ids_are_those_of_the_models_tokenizer(chat_model, smollm):
    async def ask():
        return await gen("Name a colour.", logprobs=True, max_tokens=4, temperature=0)

    text = Runtime(chat_model).run_sync(ask).value
    assert len(text.token_ids) == len(text.logprobs)
    assert AutoTokenizer.from_pretrained(smollm).decode(text.token_ids, skip_special_tokens=True) == text
