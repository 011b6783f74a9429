import random

import pytest

from scaffold.evaluation import exact, f1, intervals, number, pattern


class NotFound(str):
    found = False


@pytest.mark.parametrize(
    ("scorer", "value", "expected", "score"),
    [
        (exact, " Paris.\n", "paris", 1),
        (exact, "<think>Rome?</think>Paris", ["Lutetia", "Paris"], 1),
        (exact, "-5", "5", 0),
        (exact, 4.0, 4, 1),
        (exact, 4, "4", 1),
        (exact, True, 1, 0),
        (exact, [1, 2], [1, 2], 1),
        (exact, {"a": 1, "b": 2}, {"b": 2, "a": 1}, 1),
        (f1, "The Eiffel Tower, Paris", ["Louvre", "eiffel tower"], 0.8),
        (f1, "new new york", "New York", 0.8),
        (f1, "", "A", 0),
        (f1, "a", "A", 1),
        (f1, "something", [], 0),
        (f1, NotFound("The documents do not say."), [], 1),
        (f1, NotFound("The documents do not say."), "documents", 0),
        (number, "12 boxes make $1,234.50.", "1234.5", 1),
        (number, "pages 3-4", 4, 1),
        (number, "It is −4", 4, 0),
        (number, "1,2,3", 3, 1),
        (number, "about 1/4", [3, ".25"], 1),
        (number, 0.1 + 0.2, 0.3, 1),
        (number, 10**20 + 1, 10**20, 0),
        (number, "9" * 400, 1.5, 0),
        (number, "none", 0, 0),
        (number, True, 1, 0),
        (pattern, "It costs $37.", ["free", r"\b37\b"], 1),
        (pattern, "<think>37?</think>It costs $370.", r"\b37\b", 0),
        (pattern, "PARIS", "paris", 0),
        (pattern, 4471, 4471, 1),
    ],
)
def test_a_score(scorer, value, expected, score):
    assert scorer(value, expected) == pytest.approx(score)


@pytest.mark.parametrize("expected", ["(", "", [], None])
def test_a_broken_or_empty_pattern_is_refused(expected):
    with pytest.raises(ValueError, match=r"pattern|regular expression"):
        pattern("", expected)


def test_intervals_are_the_textbooks():
    assert intervals.of_mean([1] * 8 + [0] * 2) == pytest.approx((0.4902, 0.9433), abs=1e-4)
    assert intervals.of_mean([1] * 10) == pytest.approx((0.7225, 1), abs=1e-4)
    assert intervals.of_mean(range(2, 13)) == pytest.approx((7 - 2.228, 7 + 2.228), abs=5e-3)
    assert intervals.of_mean([7]) is None


def test_a_few_gains_could_be_chance_and_many_could_not():
    assert intervals.of_difference([1] * 4)[0] < 0 < intervals.of_difference([1] * 10 + [0] * 90)[0]


@pytest.mark.parametrize("count", [8, 60])
def test_equal_scaffolds_seldom_seem_to_differ(count):
    rng = random.Random(0)
    found = [
        intervals.of_difference([rng.randint(0, 1) - rng.randint(0, 1) for _ in range(count)])
        for _ in range(400)
    ]
    assert sum(not low <= 0 <= high for low, high in found) <= 0.06 * 400
