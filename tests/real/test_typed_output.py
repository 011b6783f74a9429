from typing import Literal

import pytest
from pydantic import BaseModel

from scaffold import Runtime, gen


class City(BaseModel):
    city: Literal["Berlin", "Paris", "Rome"]
    country: Literal["France", "Germany", "Italy"]


@pytest.mark.parametrize(
    ("prompt", "kind", "value"),
    [
        ("Name the capital of France, and its country.", City, City(city="Paris", country="France")),
        ("Which of these is a fruit: hammer, apple, train?", Literal["hammer", "apple", "train"], "apple"),
    ],
)
def test_a_small_model_gives_the_value_in_its_first_reply(chat_model, prompt, kind, value):
    async def ask():
        return await gen(prompt, output=kind, max_tokens=40)

    result = Runtime(chat_model).run_sync(ask)
    assert (result.value, result.stats.requests) == (value, 1)
