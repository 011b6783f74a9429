import json

import pytest

from scaffold import InputError
from scaffold_generators.tasks.sat.readers import Problem
from scaffold_generators.tasks.sat.stories.files import Story, from_text, read_puzzles

ONE, TWO = "If Dr. Lee sings, Bob hums.", "Bob does not hum."
WRAPPED = "If the first of the two singers, whose name is Dr. Lee, sings, then"


@pytest.mark.parametrize(
    "text",
    [
        *(f"Two friends meet.\n{a} {ONE}\n{b} {TWO}\nCan they?" for a, b in ("-*", "••", ("1.", "2."))),
        *(f"{a} {ONE}\r\n\r\n{b} {TWO}" for a, b in (("(i)", "(ii)"), ("a)", "b)"), ("C1:", "Rule 2:"))),
        f"1. {ONE}\nFacts:\n{TWO}",
        f"[1] {ONE}\n[2] {TWO}",
        f"# A duet\n\nThey sing.\n\n## Conditions\n\n{ONE}\n{TWO}\n\nQuestion: Is it possible?",
        f"They sing. These are the rules:\n\n{ONE} {TWO}",
        f"**Constraints:** {ONE}\n{TWO}",
        f"Rules\n=====\n{ONE}\n{TWO}",
        f"Variables: Dr. Lee sings, Bob hums\n1. {ONE}\n2. {TWO}",
        f"Variables:\n1. Dr. Lee sings\n2. Bob hums\n\n1. {ONE}\n2. {TWO}",
        f"Variables:\n\n- Dr. Lee sings\n- Bob hums\n1. {ONE}\n2. {TWO}",
        f"Variables:\nDr. Lee sings\nBob hums\nConditions:\n{ONE}\n{TWO}",
        f"- x1: Dr. Lee sings\n- x2 = Bob hums\n- {ONE}\n- {TWO}",
        f"The singers are:\n- Dr. Lee\n- Bob\n\n1. {ONE}\n2. {TWO}",
        f"1. If Dr. Lee sings,\n   Bob hums.\n2. {TWO}",
    ],
)
def test_the_layout_marks_the_conditions(text, tmp_path):
    (tmp_path / "puzzle").write_text(text, encoding="utf-8")
    (story,) = read_puzzles(tmp_path / "puzzle")
    assert [(each.text, each.marked) for each in story.conditions] == [(ONE, True), (TWO, True)]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (f"Two friends meet. {ONE} {TWO} Can they?", ["Two friends meet.", ONE, TWO]),
        ("if a then b\nc or not b", ["if a then b", "c or not b"]),
        ("If A then B. C or D. J. Smith sings.", ["If A then B.", "C or D.", "J. Smith sings."]),
        (f"{WRAPPED}\nBob hums. {TWO}", [f"{WRAPPED} Bob hums.", TWO]),
        (f"{WRAPPED} Bob hums\n{TWO}", [f"{WRAPPED} Bob hums", TWO]),
        (f"{ONE} Otherwise he sings.", [f"{ONE} Otherwise he sings."]),
        (f"{ONE}\nFact: {TWO}", [ONE, TWO]),
        (f"Variables:\nx: Bob hums\n{ONE}\n{TWO}", [ONE, TWO]),
        (f"Variables: Dr. Lee, Bob\n{ONE}\n{TWO}", [ONE, TWO]),
        (f"Variables:\n- Dr. Lee\n- Bob\n{ONE}\n{TWO}", [ONE, TWO]),
    ],
)
def test_without_marks_each_sentence_may_be_a_condition(text, expected):
    assert [(each.text, each.marked) for each in from_text(text).conditions] == [(e, False) for e in expected]


def test_a_sentence_after_the_list_is_still_read():
    assert [each.text for each in from_text(f"1. {ONE}\n\n{TWO}").conditions] == [ONE, TWO]


def test_a_record_is_a_story_if_it_has_no_clauses_or_prose_is_asked_for(tmp_path):
    words, both = {"Conditions": [f"1. {ONE}"]}, {"conditions": [TWO], "clauses": [[1]]}
    (path := tmp_path / "puzzles.jsonl").write_text(f"{json.dumps(words)}\n{json.dumps(both)}")
    assert list(map(type, read_puzzles(path))) == [Story, Problem]
    assert [story.conditions[0].text for story in read_puzzles(path, prose=True)] == [ONE, TWO]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.json", '{"conditions": "Bob hums."}', "a list of sentences"),
        ("a.json", '{"conditions": ["Bob hums.", 7]}', "condition 2 must be a sentence"),
        ("a.json", '{"conditions": []}', "has no conditions"),
        ("a.txt", "Can it be done?", "has no conditions"),
        ("a.txt", "Bob hums.\n" * 1001, "the limit is 1,000"),
        ("a.txt", "c a comment\n1 2 x 0", "expected a literal"),
        ("a.cnf", "Bob hums.", "expected a literal"),
        ("a.txt", " \n", "has no formula"),
    ],
)
def test_bad_input_is_refused(name, text, message, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        read_puzzles(tmp_path / name)
