"""A journal finds a run by its call, and a bundled scaffold is known by the variables that it closes over."""

import pytest

from scaffold.bundled import agent, code_agent, prover_verifier, recursive_model, summarization
from scaffold.record.journal import call_id


@pytest.mark.parametrize(
    ("scaffold", "released"),
    [
        (agent(), "3434177744102900"),
        (agent(output=int, name="a b"), "c82bb5f581804d62"),
        (code_agent(), "807e4f055168f6f2"),
        (recursive_model(instructions=True), "b4181cf7028e3b9a"),
        (summarization(instructions=True), "326e0e9070e564ef"),
        (prover_verifier(instructions=True), "0ffe283d758efa32"),
    ],
)
def test_a_call_has_the_id_that_it_was_released_with(scaffold, released):
    assert call_id(scaffold, "Task") == released
