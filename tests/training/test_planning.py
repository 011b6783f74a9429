from pathlib import Path
from random import Random

import pytest

from scaffold.bundled.questions.plans import Plan
from scaffold_training.tasks.questions import derived
from scaffold_training.tasks.questions.task import Planning
from scaffold_training.tasks.questions.written import Writer

DATA = Path(__file__).parents[3] / "shared" / "data" / "questions"


@pytest.mark.parametrize("kind", ["single", "chain", "relative", "pair", "whole"])
def test_each_written_example_has_a_plan_that_the_scaffold_reads(kind):
    writer = Writer(Random(0), ["Oak Hall", "Ann Reed"], ["When did Tom Hay leave Leeds?"])
    for _ in range(300):
        question, lines = getattr(writer, kind)()
        assert Plan.read("\n".join(lines)).suits(question, ["a", "b"])
        assert not set("@/|#") & set(question)


@pytest.mark.parametrize(
    ("question", "steps", "plan"),
    [
        (
            "Where does the author of Blue Moon live?",
            ["return author of Blue Moon", "return where #1 lives"],
            ("ask Who is the author of Blue Moon?", "ask Where does #1 live?", "last"),
        ),
        (
            "Which came out first, Red or Deep Blue?",
            ["return when was Red released", "return when was Deep Blue released", "return first of #1 , #2"],
            ("ask When was [Red] released?", "ask When was [Deep Blue] released?", "earliest"),
        ),
    ],
)
def test_steps_become_a_plan(question, steps, plan):
    assert derived.from_steps({"question": question, "steps": steps}).plan == plan


@pytest.mark.skipif(not DATA.is_dir(), reason="needs the public questions")
def test_no_question_that_is_kept_aside_is_trained_on():
    task = Planning(str(DATA))
    aside = {record["question"] for name in ("2wiki", "musique") for record in task.aside[name]}
    drawn = {task.samples(Random(seed), 0)[0].user for seed in range(3000)}
    assert len(drawn) > 2000 and not drawn & aside
