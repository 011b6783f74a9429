from scaffold.testing import check_generator


async def test_our_generators_keep_to_the_protocol_on_a_real_model(chat_model):
    await check_generator(chat_model, max_tokens=4)
