import json

import pytest

from scaffold import Reply
from scaffold_generators import specs

EXACT = ("--model", "exact:sat")
REPLIES = {
    "Two friends meet.": " -",
    "If Ann comes to the party, Bob sings.": " if Ann come party then Bob sing",
    "Ann comes.": " Ann come",
    "Ann come / Ann come party ?": " same",
    "Neither Bob nor Cy sings.": " not Bob sing and not Cy sing",
    "Most of them sing.": " ?",
}
PUZZLE = "Two friends meet. If Ann comes to the party, Bob sings. Ann comes."


@pytest.fixture
def replies(monkeypatch):
    """What the reader says to each prompt. A list gives one reply for each try."""
    script = dict(REPLIES)

    class Scripted:
        async def generate(self, request):
            reply = script[request.text]
            return Reply(reply.pop(0) if isinstance(reply, list) else reply)

    monkeypatch.setattr(specs, "bundled", lambda task: Scripted())
    return script


def test_the_output_shows_the_reading_and_the_assignment_in_the_puzzles_words(sat, replies):
    assert sat("-", *EXACT, stdin=PUZZLE).stdout.splitlines() == [
        "sat",
        "Not taken as conditions:",
        "  Two friends meet.",
        "Reading:",
        "  1. If Ann comes to the party, Bob sings.",
        "       not [Ann comes to the party] or [Bob sings]",
        "  2. Ann comes.",
        "       [Ann comes to the party]",
        "Assignment:",
        "  yes  Ann comes to the party",
        "  yes  Bob sings",
        "The answer is for this reading. Nothing proves that the reading is right.",
    ]


def test_json_has_each_conditions_literals_and_clauses(sat, replies):
    (row,) = sat("-", *EXACT, "--json", stdin=f"{PUZZLE} Neither Bob nor Cy sings.").rows
    assert (row["answer"], row["checked"], "assignment" in row) == ("unsat", True, False)
    assert row["reading"][0] == [[False, "Ann comes to the party"], [True, "Bob sings"]]
    assert row["clauses"][2] == [[[False, "Bob sings"]], [[False, "Cy sings"]]]


def test_only_the_reader_makes_two_names_one(sat, replies):
    replies["Ann come / Ann come party ?"] = " different"
    (row,) = sat("-", *EXACT, "--json", stdin=f"{PUZZLE} Neither Bob nor Cy sings.").rows
    assert row["answer"] == "sat"


def test_prose_reads_the_story_and_not_the_clauses(sat, replies):
    record = json.dumps({"conditions": ["1. Ann comes."], "clauses": [[1], [-1]]})
    (row,) = sat("-", "--prose", "--reader", "bundled:reader", *EXACT, "--json", stdin=record).rows
    assert row["assignment"] == [[True, "Ann comes"]]


@pytest.mark.parametrize(
    ("reply", "fault"),
    [
        (" ?", "found no rule"),
        (" -", "found no rule"),
        (" Bob sing or", "is not a statement"),
        (" Bob sing or Suy sing", "'Suy sing', which is not in it"),
        (" Bob sing", "left out 'Suzy'"),
        (" Bob Suzy sing", "only one statement"),
    ],
)
def test_a_condition_that_cannot_be_read_is_named_and_the_answer_is_unknown(reply, fault, sat, replies):
    replies["Bob or Suzy sings."] = reply
    result = sat("-", *EXACT, "--json", stdin="1. Ann comes.\n2. Bob or Suzy sings.")
    (row,) = result.rows
    assert (result.exit_code, row["answer"], row["checked"]) == (1, "unknown", False)
    assert "condition 2 ('Bob or Suzy sings.')" in row["reason"]
    assert fault in row["reason"]
    assert row["reading"] == [[[True, "Ann comes"]], None]


def test_a_rejected_reading_is_asked_for_again(sat, replies):
    replies["Bob or Suzy sings."] = [" Bob sing", " -", " Bob sing or Suzy sing"]
    (row,) = sat("-", *EXACT, "--json", stdin="Bob or Suzy sings.").rows
    assert len(row["reading"][0]) == 2


def test_a_long_list_in_which_the_reader_is_lost_is_read_in_halves(sat, replies):
    replies["Al hums, or Bo hums, or Cy hums."] = " Al hum or Bo hum or Bo hum"
    replies |= {"Al hums.": " Al hum", "Bo hums, or Cy hums.": " Bo hum or Cy hum"}
    (row,) = sat("-", *EXACT, "--json", stdin="Al hums, or Bo hums, or Cy hums.").rows
    assert row["clauses"] == [[[[True, "Al hums"], [True, "Bo hums"], [True, "Cy hums"]]]]


@pytest.mark.parametrize(
    "slip",
    [
        " Al play jazz or Bo play jazz or Cy play pop",
        " Al play jazz or not Bo play pop or Cy play pop",
        " Al play jazz or Bo play pop pop or Cy play pop",
        " Al play jazz or Bo play pop or Bo play jazz or Cy play pop",
    ],
)
def test_a_word_or_a_sign_in_the_wrong_alternative_has_the_list_read_in_halves(slip, sat, replies):
    sentence = "Al plays jazz, or Bo plays pop, or Cy plays pop."
    replies |= {sentence: slip, "Al plays jazz.": " Al play jazz"}
    replies["Bo plays pop, or Cy plays pop."] = " Bo play pop or Cy play pop"
    (row,) = sat("-", *EXACT, "--json", stdin=sentence).rows
    assert row["reading"] == [[[True, "Al plays jazz"], [True, "Bo plays pop"], [True, "Cy plays pop"]]]


def test_an_alternative_that_leans_on_the_one_before_is_not_read_alone(sat, replies):
    sentence = "Al sings in the hall, or he dances in that room."
    replies[sentence] = " Al sing hall or Al dance hall"
    (row,) = sat("-", *EXACT, "--json", stdin=sentence).rows
    assert row["reading"] == [[[True, "Al sings in the hall"], [True, "Al dance hall"]]]


def test_a_miscopied_word_is_asked_for_again(sat, replies):
    replies["Zorg is telepathic."] = [" Zorg telephanic", " Zorg telepathic"]
    replies["Zorg is not telepathic."] = " not Zorg telepathic"
    (row,) = sat("-", *EXACT, "--json", stdin="Zorg is telepathic. Zorg is not telepathic.").rows
    assert row["answer"] == "unsat"


@pytest.mark.parametrize(
    ("said", "read", "denied", "denial"),
    [
        ("Zog levitates.", " Zog levitates", "Zog does not levitate.", " not Zog levitate"),
        ("Zog flies.", " Zog flies", "Zog does not fly.", " not Zog fly"),
        ("T'Ren sings.", " T'Ren sing", "T'Ren doesn't sing.", " not T'Ren sing"),
        ("Al says it works.", " Al say it work", "Al does not say it works.", " not Al say it work"),
    ],
)
def test_a_statement_meets_its_denial_whatever_the_verbs_ending(said, read, denied, denial, sat, replies):
    replies |= {said: read, denied: denial}
    (row,) = sat("-", *EXACT, "--json", stdin=f"1. {said}\n2. {denied}").rows
    assert row["answer"] == "unsat"


@pytest.mark.parametrize(
    ("verdicts", "answer"), [("ssss", "unsat"), ("sssd", "unsat"), ("ssdd", "sat"), ("d", "sat")]
)
def test_words_in_place_of_each_other_are_one_only_if_most_askings_say_so(verdicts, answer, sat, replies):
    conditions = {
        "Al finds gold.": " Al find gold",
        "Al does not find treasure.": " not Al find treasure",
        "Bo finds gold.": " Bo find gold",
        "Bo finds treasure.": " Bo find treasure",
    }
    orders = [("gold", "treasure"), ("treasure", "gold")]
    questions = [f"{who} find {a} / {who} find {b} ?" for who in ("Al", "Bo") for a, b in orders]
    said = [{"s": " same", "d": " different"}[each] for each in verdicts]
    replies |= conditions | dict(zip(questions, said, strict=False))
    (row,) = sat("-", *EXACT, "--json", stdin="\n".join(conditions)).rows
    assert row["answer"] == answer


def test_the_reader_goes_on_from_the_sentences_own_verb_where_it_wrote_another(sat, replies):
    sentence = "Lotte mops unless Sunil irons."
    replies[sentence] = " Lotte pop or Sunil paint"
    replies[f"{sentence} Lotte mops"] = " or Sunil paint"
    replies[f"{sentence} Lotte mops or Sunil irons"] = ""
    replies["Neither Lotte mops nor Sunil irons."] = " not Lotte mop and not Sunil iron"
    (row,) = sat("-", *EXACT, "--json", stdin=f"{sentence} Neither Lotte mops nor Sunil irons.").rows
    assert (row["answer"], row["reading"][0]) == ("unsat", [[True, "Lotte mops"], [True, "Sunil irons"]])


def test_a_pronoun_that_may_stand_for_a_name_elsewhere_is_not_guessed(sat, replies):
    replies["She does not come."] = " not She come"
    (row,) = sat("-", *EXACT, "--json", stdin="Ann comes. She does not come.").rows
    assert "what 'she' stands for" in row["reason"]


def test_story_alone_is_no_puzzle(sat, replies):
    (row,) = sat("-", *EXACT, "--json", stdin="Two friends meet.").rows
    assert (row["answer"], row["story"]) == ("unknown", ["Two friends meet."])


def test_a_reading_too_large_for_the_bundled_model_names_the_exact_one(sat, replies):
    replies |= {f"Cat {n} sings.": f" Cat {n} sing" for n in range(97)}
    (row,) = sat("-", "--json", stdin="\n".join(f"Cat {n} sings." for n in range(97))).rows
    assert "97 clauses (at most 96)" in row["reason"]
    assert "--model exact:sat" in row["reason"]


def test_a_journal_replays_the_reading(sat, replies, tmp_path):
    arguments = ("-", *EXACT, "--json", "--journal", tmp_path / "runs.db", "--html", tmp_path / "page.html")
    first, second = (sat(*arguments, stdin=PUZZLE).rows[0] for _ in range(2))
    assert (second["stats"]["requests"], second["reading"]) == (0, first["reading"])
