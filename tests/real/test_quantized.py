"""A real model in 8 bits. Its activations have the outliers that a random model's lack."""

from scaffold import Request, gather
from scaffold_generators import Local

CAPITALS = {"France": "Paris", "Japan": "Tokyo", "Italy": "Rome"}


async def test_8_bits_answer_rightly_and_alike_in_a_batch_and_alone(smollm):
    local = Local(smollm, quantize="int8")
    asked = [Request(f"What is the capital of {country}?", max_tokens=10) for country in CAPITALS]
    texts = [reply.text for reply in await gather(*map(local.generate, asked))]
    assert all(city in text for city, text in zip(CAPITALS.values(), texts, strict=True))
    assert texts == [(await local.generate(request)).text for request in asked]
