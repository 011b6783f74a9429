"""`bundled:qa` on the project's own licence, and on names that its reader's tokenizer cannot spell."""

from pathlib import Path

import pytest
from real_models import download

from scaffold import Document, Limits, Request, Runtime
from scaffold.bundled import document_qa
from scaffold.extend import from_spec

LICENCE = Document.open(Path(__file__).parents[2] / "LICENSE")
PEOPLE = Document(
    "Blue Moon\nBlue Moon is a novel of 1961 about a ferry, written by Łukasz Wałęcki.\n\n"
    "Łukasz Wałęcki\nŁukasz Wałęcki (born 4 March 1920 in Gdynia) was a Polish writer and sailor.\n\n"
    "Ann Reed\nAnn Reed (born 19 February 1920 in Leeds) was an English painter of ships.\n\n"
    + LICENCE.read()
)


@pytest.fixture(scope="module")
def team(smollm):
    for name in ("google/flan-t5-base", "cross-encoder/ms-marco-MiniLM-L6-v2"):
        download(name)
    return from_spec("bundled:qa")


@pytest.fixture(scope="module")
def ask(team):
    runtime = Runtime(team, limits=Limits(frame_tokens=1024))
    return lambda question, text: runtime.run_sync(document_qa(), question, text)


def test_a_fact_is_found_and_cited(ask):
    answer = ask("Which file must contain the attribution notices?", LICENCE).value
    assert "NOTICE" in answer and "NOTICE" in answer.citations[0].quote


@pytest.mark.parametrize("text", [LICENCE, PEOPLE[:200]], ids=["long", "short"])
def test_what_the_text_does_not_say_is_not_found(ask, text):
    assert not ask("What is the capital of California?", text).value.found


@pytest.mark.parametrize(
    ("question", "right", "depth"),
    [
        ("Who wrote Blue Moon?", "Łukasz Wałęcki", 1),
        ("Where was the author of Blue Moon born?", "Gdynia", 2),
        ("Who is older, Łukasz Wałęcki or Ann Reed?", "Ann Reed", 2),
    ],
)
def test_a_question_is_split_only_if_it_needs_two_facts(ask, question, right, depth):
    result = ask(question, PEOPLE)
    assert (result.value, result.stats.depth) == (right, depth)


async def test_the_reranker_scores_a_passage_alike_in_any_batch(team):
    async def scores(*passages):
        chat = [{"role": "user", "content": text} for text in ("Who wrote Blue Moon?", *passages)]
        return [float(score) for score in (await team.reranker.generate(Request(chat))).text.split()]

    passages = [
        "Rain. " * 600,
        "Ann Reed wrote Blue Moon.",
        "The moon is blue at times, they say.",
        "Tea is hot.",
    ]
    together = await scores(*passages)
    assert together == pytest.approx([(await scores(each))[0] for each in passages], abs=0.3)
    assert max(together) == together[1]
