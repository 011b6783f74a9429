import re

import anyio
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from scaffold import Document, FrameOverflow, Limits, Runtime
from scaffold.bundled import document_qa
from scaffold.bundled.document_qa import PARTLY
from scaffold.bundled.sentences import search, terms_of
from scaffold.testing import Scripted

FILLER = "".join(f"Crate {n} went to shed {n % 7}.\n" for n in range(200))


def ask(model, question, *texts, **limits):
    runtime = Runtime(model, limits=Limits(**{"frame_tokens": 1200, **limits}))
    return runtime.run_sync(document_qa(), question, *map(Document, texts))


def test_a_text_that_fits_is_asked_about_directly():
    model = Scripted("Blue")
    assert ask(model, "Colour?", "The door is blue.\n", "The roof is red.").value == "Blue"
    assert model.prompts == ["The door is blue.\nThe roof is red.\n\nColour?"]


def test_a_fact_is_read_with_the_sentences_beside_it():
    model = Scripted("1931")
    text = (
        f"{FILLER}\nWe came to the lighthouse at\ndusk. It dates from 1931. We left. It rained.\n\n{FILLER}"
    )
    assert ask(model, "How old is the lighthouse?", text).value == "1931"
    assert "It dates from 1931.\n\n" in model.prompts[0] and "Crate" not in model.prompts[0]


HOPS = (
    f"Mara Lund is the cook of the Petrel.\n{FILLER}",
    f"{FILLER}Jon Hay plays the oboe.\nMara Lund plays the harp.",
)


def test_a_second_hop_is_a_simpler_question_in_a_fresh_frame():
    model = Scripted("What does Mara Lund play?", "The harp")
    result = ask(model, "What does the cook of the Petrel play?", *HOPS)
    assert (result.value, result.stats.depth) == ("The harp", 2)
    assert model.prompts[1].startswith("Mara Lund plays the harp.")


@pytest.mark.parametrize(
    "rewritten", ["What does the cook of the Petrel play?", "What does Jon Hay play?", ""]
)
def test_a_bad_rewriting_is_dropped_and_both_hops_are_shown(rewritten):
    model = Scripted(rewritten, "The harp")
    assert ask(model, "What does the cook of the Petrel play?", *HOPS).stats.frames == 1
    assert "Petrel.\nMara Lund plays the harp." in model.prompts[1]


LOG = f"{FILLER}On day 1 the Heron nearly lost an anchor.\nThe Raven lost an anchor.\n" + "".join(
    f"On day {n} the Heron lost an anchor.\n" for n in range(2, 42)
)


def judge(text):
    if "being counted" in text:
        return "The Heron lost an anchor."
    return "No, only nearly." if "nearly" in text else "**Yes**, it does."


def test_a_count_adds_up_the_model_s_verdicts():
    result = ask(judge, "How many times did the Heron lose an anchor?", LOG, strict=True)
    assert (result.value, result.stats.frames) == ("40", 42)


@pytest.mark.parametrize("limits", [{"requests": 20}, {"frames": 20}, {"depth": 1}])
def test_a_count_that_a_limit_cut_short_says_so(limits):
    result = ask(judge, "How many times did the Heron lose an anchor?", LOG, **limits)
    assert re.fullmatch(rf"At least 1?\d\. {re.escape(PARTLY)}", result.value)
    assert result.stats.forced == 1


def test_a_number_that_the_text_states_is_read_and_not_counted():
    assert ask(Scripted("90"), "How many rooms has the inn?", f"{FILLER}The inn has 90 rooms.").value == "90"
    model = Scripted("A person lives in Oakham.", "Yes", "4,000")
    assert (
        ask(model, "How many people live in Oakham?", f"{FILLER}Oakham's population is 4,000.").value
        == "4,000"
    )


def test_words_that_only_look_like_a_verdict_or_a_number_are_neither():
    def echo(text):
        return "true" if "JSON" in text else "Nora did safety checks."

    log = FILLER + "Nora did safety checks.\n" * 3
    assert ask(echo, "How many checks did Nora do?", log).value == "3"


def reader(text):
    return "It is a zebra." if "zebra" in text else "The text does not say."


@pytest.mark.parametrize("question", ["Which animal?", "Which animal is in a crate?"])
@pytest.mark.parametrize("strict", [False, True])
def test_what_search_misses_is_found_by_reading_everything(question, strict):
    result = ask(
        reader, question, FILLER, f"{FILLER}A zebra came.\n{FILLER}", "x" * 3000, "", "end", strict=strict
    )
    assert (result.value, result.stats.forced) == ("It is a zebra.", 0)
    assert result.stats.depth > 2


@pytest.mark.parametrize("limits", [{"requests": 1}, {"requests": 9}, {"depth": 2}, {"frames": 3}])
def test_an_answer_from_a_part_of_the_text_says_so(limits):
    assert ask(reader, "Which animal?", FILLER * 3, **limits).value.endswith(PARTLY)


def test_a_question_that_leaves_no_room_is_an_error():
    with pytest.raises(FrameOverflow, match="no room for the text"):
        ask(Scripted(), "Why? " * 180, FILLER)


def sentences(text, words):
    return [match.sentence.read() for match in anyio.run(search, [Document(text)], terms_of(words))]


def test_rare_words_rank_first_and_endings_do_not_matter():
    text = "Dr. Lee stopped the\nferry. A ferry came. The ferries play.\n\n12:00 ferry ok\n12:01 bus stops"
    assert sentences(text, "Who stops the ferry?")[:2] == ["Dr. Lee stopped the\nferry.", "12:01 bus stops"]
    assert sentences("猫が好き。犬が好き。", "犬") == ["犬が好き。"]


@settings(max_examples=60)
@given(
    st.lists(st.sampled_from(["cat", "Dog", ".", "!", '"', " ", "\n", "\n\n", "\t", "x" * 300]), max_size=30)
)
def test_no_occurrence_is_lost_or_found_twice(pieces):
    text = " ".join(pieces)
    assert "".join(sentences(text, "cat")).count("cat") == text.count("cat")


def test_a_text_of_many_blocks_loses_no_line():
    assert len(sentences("a crate came\n" * 12_000, "crate")) == 12_000
