import pytest
from pydantic import BaseModel

from scaffold import Runtime, gen


class City(BaseModel):
    city: str
    country: str


class Person(BaseModel):
    name: str
    age: int


@pytest.mark.parametrize(
    ("prompt", "kind", "value"),
    [
        ("Name the capital of France, and its country.", City, City(city="Paris", country="France")),
        ("Anna is 31 years old. Give her name and age.", Person, Person(name="Anna", age=31)),
    ],
)
def test_a_small_model_gives_the_value_in_its_first_reply(chat_model, prompt, kind, value):
    async def ask():
        return await gen(prompt, output=kind, max_tokens=40)

    result = Runtime(chat_model).run_sync(ask)
    assert (result.value, result.stats.requests) == (value, 1)
