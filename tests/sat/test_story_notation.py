from itertools import product

import pytest

from scaffold_generators.tasks.sat.stories import names
from scaffold_generators.tasks.sat.stories.notation import parse

MEANINGS = {
    "not a": lambda a, b, c: not a,
    "a or not b or c": lambda a, b, c: a or not b or c,
    "a and b or c": lambda a, b, c: (a and b) or c,
    "if a and not b then c": lambda a, b, c: c or not (a and not b),
    "if a or b then not a and c": lambda a, b, c: (not a and c) or not (a or b),
    "a then b": lambda a, b, c: b or not a,
    "a or not b not both": lambda a, b, c: a == b,
    "a and b if c": lambda a, b, c: (a and b) or not c,
    "a = b or not c": lambda a, b, c: a == (b or not c),
    "if a then b ; if not a then c": lambda a, b, c: b if a else c,
    "exactly one : a , b , c": lambda a, b, c: a + b + c == 1,
    "exactly three : a , b , c": lambda a, b, c: a + b + c == 3,
    "most two : a , not b , c": lambda a, b, c: a + (not b) + c <= 2,
    "least two : a , b , c": lambda a, b, c: a + b + c >= 2,
    "if exactly one : a , b then c": lambda a, b, c: c or a + b != 1,
    "c = most one : a , b": lambda a, b, c: c == (a + b <= 1),
    "c if most two : a , b": lambda a, b, c: c,
    "c = least two : a , b": lambda a, b, c: c == (a and b),
}


@pytest.mark.parametrize("reading", MEANINGS)
def test_the_clauses_have_the_readings_truth_table(reading):
    clauses = parse(reading)
    for row in product((False, True), repeat=3):
        values = dict(zip([("a",), ("b",), ("c",)], row, strict=True))
        holds = all(any(values[name] == sign for sign, name in clause) for clause in clauses)
        assert holds == bool(MEANINGS[reading](*row)), row


@pytest.mark.parametrize(
    "reading",
    [
        *("", "a or", "not not a", "if a", "a , b", "a = b = c", "a if b if c"),
        *("exactly three : a , b", "most one : a , A"),
        " or ".join(f"a{n} and b{n}" for n in range(40)),
    ],
)
def test_other_text_is_refused(reading):
    with pytest.raises(ValueError, match=r"statement|clauses"):
        parse(reading)


def doubts(*conditions):
    groups = names.look_alikes([tuple(name.split()) for name in each.split(", ")] for each in conditions)
    return [[names.question(pair) for pair in group] for group in groups]


def test_one_question_settles_all_names_that_differ_in_the_same_words():
    assert doubts("Ann come", "Ann come party", "Bob come, Cy sing", "Bob come party") == [
        ["Ann come / Ann come party ?", "Bob come / Bob come party ?"]
    ]


@pytest.mark.parametrize(
    "conditions",
    [
        ("Ann sing", "ann sing"),
        ("Ann sing", "Bob sing"),
        ("use tool 1", "use tool 2"),
        ("use tool", "use tool 2"),
        ("Ann beat Bob", "Bob beat Ann"),
        ("Ann sing, Ann dance", "Bob sing", "Bob dance"),
    ],
)
def test_people_numbers_and_contrasts_within_a_condition_are_never_in_doubt(conditions):
    assert doubts(*conditions) == []


def test_a_short_name_does_not_join_two_fuller_ones_that_differ():
    short, alto, solo = ("Ann", "sing"), ("Ann", "sing", "alto"), ("Ann", "sing", "solo")
    assert list(names.number([short, alto, solo], [(short, alto)]).values()) == [1, 1, 2]
    assert list(names.number([short, alto, solo], [(short, alto), (short, solo)]).values()) == [1, 2, 3]
