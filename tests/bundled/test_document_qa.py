import pickle
import re

import pytest

from scaffold import Document, FrameOverflow, Limits, Runtime, events
from scaffold.bundled import document_qa
from scaffold.bundled.questions.arithmetic import calculate
from scaffold.bundled.questions.frames import PARTLY
from scaffold.bundled.questions.plans import Plan
from scaffold.bundled.questions.reader import PLANNING
from scaffold.testing import Scripted

FILLER = "".join(f"Crate {n} went to shed {n % 7} on the late shift.\n\n" for n in range(150))
FACTS = {
    "Who is the cook of the Petrel?": ("Mara Lund is the cook of the Petrel.", "Mara Lund"),
    "What does Mara Lund play?": ("Mara Lund plays the harp.", "the harp"),
    "When was Mara Lund born?": ("Mara Lund was born on 3 May 1950.", "3 May 1950"),
    "When was Jon Hay born?": ("Jon Hay was born on January 30, 1950.", "January 30, 1950"),
}
TEXT = "".join(f"{FILLER}Some say so. {sentence}\n\n" for sentence, _ in FACTS.values())


class Model:
    """It plans from a table, and answers a question only when it is shown the sentence that does."""

    def __init__(self, plans=(), facts=FACTS, otherwise=lambda prompt: "not found"):
        self.plans, self.facts, self.otherwise, self.read = dict(plans), facts, otherwise, []

    def __call__(self, prompt):
        question = prompt.rpartition("\n")[2].removeprefix("user: ")
        if prompt.startswith(f"system: {PLANNING}"):
            return self.plans.get(question, "search")
        self.read.append(prompt)
        sentence, answer = self.facts.get(question, (None, None))
        return answer if sentence and sentence in prompt else self.otherwise(prompt)


def ask(model, question, *texts, read="auto", on_event=None, **limits):
    documents = [text if isinstance(text, Document) else Document(text) for text in texts]
    runtime = Runtime(model, limits=Limits(**{"frame_tokens": 2000, **limits}), on_event=on_event)
    result = runtime.run_sync(document_qa(read=read), question, *documents)
    for each in result.value.citations:
        named = [document for document in documents if document.name == each.document]
        assert each.quote and each.quote in [document.read(each.start, each.stop) for document in named]
    return result


def quotes(result):
    return [each.quote for each in result.value.citations]


def test_a_text_that_fits_takes_one_request():
    result = ask(Scripted("Blue"), "Colour of the door?", "It rained. The door is blue.")
    assert (result.value, result.value.found, result.value.coverage) == ("Blue", True, 1)
    assert quotes(result) == ["The door is blue."]


def test_a_fact_is_looked_up_and_cited():
    result = ask(Model(), "What does Mara Lund play?", TEXT)
    assert (result.value, quotes(result)) == ("the harp", ["Mara Lund plays the harp."])
    assert 0 < result.value.coverage < 0.01
    copy = pickle.loads(pickle.dumps(result.value))
    assert (copy, vars(copy)) == (result.value, vars(result.value))


@pytest.mark.parametrize("text", [TEXT, ""])
@pytest.mark.parametrize("question", ["What does Jon Hay play?", "Xyzzy?"])
def test_what_the_text_does_not_say_is_not_found(question, text):
    answer = ask(Model(), question, text).value
    assert (answer.found, answer.citations) == (False, ())
    assert "not found" in answer.lower()


@pytest.mark.parametrize(
    ("reply", "answer"),
    [
        ('```json\n{"answer": "a \\"blue\\" one"}\n```', 'a "blue" one'),
        ('{"answer": false}', "no"),
        ('{"answer": 12.5}', "12.5"),
        ("It is not blue. The text does not say why.", "It is not blue. The text does not say why."),
        ('{"answer": 1,200}', "1,200"),
        ('{"answer": "San Francisco"}', None),
        ('{"answer": "unknown"}', None),
        ("The text doesn't mention it.", None),
        ('{"answer": null}', None),
        ('{"answer": "Not found"}', None),
        ("Its colour is not explicitly mentioned in the text.", None),
    ],
)
def test_a_reply_is_taken_as_json_or_as_prose(reply, answer):
    value = ask(Scripted(reply), "Colour?", "The door is blue.").value
    assert (value if value.found else None) == answer


HOPS = {"What does the cook play?": "ask Who is the cook of the Petrel?\nask What does #1 play?\nlast"}


@pytest.mark.parametrize("strict", [False, True])
def test_each_hop_is_a_fresh_frame_and_both_are_cited(strict):
    result = ask(Model(HOPS), "What does the cook play?", TEXT, strict=strict, frame_tokens=1000)
    assert (result.value, result.stats.frames, result.stats.depth) == ("the harp", 3, 2)
    assert quotes(result) == ["Mara Lund is the cook of the Petrel.", "Mara Lund plays the harp."]


def test_a_sub_question_is_split_again_and_code_compares_the_dates():
    plans = {
        "Who is older?": "ask When was [the cook] born?\nask When was [Jon Hay] born?\nearliest",
        "When was the cook born?": "ask Who is the cook of the Petrel?\nask When was #1 born?\nlast",
    }
    result = ask(Model(plans), "Who is older?", TEXT)
    assert (result.value, result.stats.depth, len(quotes(result))) == ("Jon Hay", 3, 3)


def test_where_code_cannot_decide_the_model_reads_what_the_steps_found():
    model = Model({"Why?": "ask What does [Mara Lund] play?\nask When was [Jon Hay] born?\nmost"})
    ask(model, "Why?", TEXT)
    assert "Mara Lund plays the harp." in model.read[-1] and "Jon Hay was born" in model.read[-1]


@pytest.mark.parametrize("step", ["{}", "Really, {}"], ids=["repeated", "reworded"])
def test_a_model_that_splits_for_ever_is_stopped(step):
    def model(prompt):
        again = step.format(prompt.rpartition("user: ")[2])
        return f"ask {again}\nask {again}" if PLANNING in prompt else "harp"

    result = ask(model, "What does Mara Lund play?", TEXT)
    assert result.value == "harp" and result.stats.depth <= 4


@pytest.mark.parametrize("limits", [{"requests": 1}, {"requests": 3}, {"depth": 1}, {"frames": 2}])
def test_a_limit_ends_a_plan_with_an_answer(limits):
    result = ask(Model(HOPS, otherwise=lambda _: "a harp"), "What does the cook play?", TEXT, **limits)
    assert result.value == "a harp"


def contracts():
    clauses = "".join(f"Clause {n} is reserved.\n" for n in range(300))
    days = {"acme.txt": 30, "zenith.txt": 90}
    return {name: f"{clauses}The notice period is {n} days.\n{clauses}" for name, n in days.items()}


def days(prompt):
    return " and ".join(re.findall(r"\d+ days", prompt))


@pytest.mark.parametrize("as_folder", [False, True])
@pytest.mark.parametrize(
    ("plan", "answer"),
    [
        ("each What is the notice period?\nmost", "zenith.txt"),
        ("each What is the notice period?\nsum", "120 days"),
        ("each What is the notice period?\njoin", "acme.txt: 30 days\nzenith.txt: 90 days"),
        (
            "ask What is the notice period of [Zenith]?\nask What is the notice period of [acme]?\nleast",
            "acme",
        ),
    ],
)
def test_files_are_compared(tmp_path, as_folder, plan, answer):
    for name, text in contracts().items():
        (tmp_path / name).write_text(text)
    documents = map(Document.open, [tmp_path] if as_folder else sorted(tmp_path.iterdir()))
    result = ask(Model({"Which?": plan}, otherwise=days), "Which?", *documents)
    assert result.value == answer
    assert sorted(quotes(result)) == ["The notice period is 30 days.", "The notice period is 90 days."]


def test_each_passage_is_labelled_with_its_file():
    model = Model()
    ask(model, "Notice period?", *(Document(text, name=name) for name, text in contracts().items()))
    assert re.search(r"\[acme.txt\][^[]*30 days.*\[zenith.txt\][^[]*90 days", model.read[-1], re.DOTALL)


def test_the_closest_of_many_documents_is_read():
    texts = [f"{FILLER}Warranty {n} is void." for n in range(5)] + [
        f"{FILLER}The zeppelin warranty is 90 days."
    ]
    assert ask(Model(otherwise=days), "Zeppelin warranty?", *texts).value == "90 days"


def test_answers_that_differ_by_a_denial_are_not_the_same():
    def model(prompt):
        return "no" if "mean the same" in prompt else re.search(r"Pets are (.*)\.", prompt)[1]

    texts = (Document(f"{FILLER}Pets are {rule}.", name=rule) for rule in ("allowed", "not allowed"))
    assert ask(Model({"Same?": "each Pets?\nsame"}, otherwise=model), "Same?", *texts).value == "no"


def test_a_file_that_a_limit_left_unread_is_not_said_to_lack_the_answer():
    documents = (Document(text, name=name) for name, text in contracts().items())
    model = Model({"Notice?": "each Notice period?\njoin"}, otherwise=days)
    assert ask(model, "Notice?", *documents, frames=2).value.startswith("30 days and 90 days")


def test_the_notes_on_a_folder_keep_their_files(tmp_path):
    for name, text in contracts().items():
        (tmp_path / name).write_text(text)
    model = Model({"Compare.": "summary"}, otherwise=days)
    ask(model, "Compare.", Document.open(tmp_path))
    assert "acme.txt] 30 days" in model.read[-1] and "zenith.txt] 90 days" in model.read[-1]


def test_items_that_look_alike_are_counted_apart_and_a_remark_is_not():
    def model(prompt):
        return "C\nC++\nC#\nthe c" if "C++" in prompt else "No languages are named, only crates."

    assert (
        ask(Model({"N?": "count Languages?"}, otherwise=model), "N?", f"{FILLER}C, C++ and C#.").value == "3"
    )


def sheds(prompt):
    return "Here they are:\n- a zebra\n" + "".join(
        f"- Shed {n}.\n" for n in {*re.findall(r"shed (\d)", prompt)}
    )


@pytest.mark.parametrize("strict", [False, True])
def test_lists_and_counts_are_merged_without_duplicates_or_inventions(strict):
    model = Model({"Which?": "list Which sheds?", "How many?": "count Which sheds?"}, otherwise=sheds)
    listed, counted = (ask(model, each, TEXT, strict=strict).value for each in ("Which?", "How many?"))
    assert sorted(listed.splitlines()) == [f"Shed {n}" for n in range(7)]
    assert (counted, counted.coverage, len(counted.citations)) == ("7", 1, 7)


def test_a_list_too_long_for_the_frame_says_what_is_left_out():
    model = Model({"Which?": "list Which?"}, otherwise=lambda p: "\n".join(re.findall(r"Crate \d+", p)))
    answer = ask(model, "Which?", FILLER, frame_tokens=1200).value
    left_out = int(re.search(r"And (\d+) more", answer)[1])
    assert answer.count("Crate") + left_out == len(answer.citations) == 150


def label(judge):
    def reply(prompt):
        lines = re.findall(r"^(\d+): (.*)", prompt, re.MULTILINE)
        return "\n".join(f"{number}: {judge(line)}" for number, line in lines) or prompt.partition("\n\n")[0]

    return reply


def test_equal_lines_are_each_counted():
    model = Model(
        {"How often?": "tally Did it fail?"}, otherwise=label(lambda x: "Yes." if "fail" in x else "no")
    )
    result = ask(model, "How often?", f"ok\nthe pump failed\nok\n{FILLER}" * 3)
    assert (result.value, quotes(result)) == ("3", ["the pump failed"] * 3)


def test_the_model_reads_the_counts_of_its_labels():
    model = Model(
        {"Which?": "tally Kind?"}, otherwise=label(lambda line: "six" if "shed 6" in line else "other")
    )
    assert ask(model, "Which?", FILLER).value.endswith("other: 129\nsix: 21")


@pytest.mark.parametrize(("plan", "strict"), [("summary", True), ("I would rather not say.", False)])
def test_a_summary_reads_everything_and_tells_its_progress(plan, strict):
    model, heard = Model({"Sum up.": plan}, otherwise=lambda _: "Crates went to sheds. " * 12), []
    result = ask(model, "Sum up.", TEXT, on_event=heard.append, strict=strict)
    assert result.value.coverage == 1 and result.value.citations and PARTLY not in result.value
    assert all(any(sentence in prompt for prompt in model.read) for sentence, _ in FACTS.values())
    progress = [(each.done, each.total) for each in heard if isinstance(each, events.Progressed)]
    assert progress == [(done, len(progress) - 1) for done in range(len(progress))] and len(progress) > 10


def test_read_overrules_the_model():
    model = Model({"What does Mara Lund play?": "summary"})
    assert ask(model, "What does Mara Lund play?", TEXT, read="search").value.coverage < 0.01
    answer = ask(Model(), "What does Mara Lund play?", TEXT, read="all").value
    assert (answer, answer.coverage, answer.citations[0].quote) == (
        "the harp",
        1,
        "Mara Lund plays the harp.",
    )


@pytest.mark.parametrize("limits", [{"requests": 1}, {"requests": 9}, {"depth": 1}, {"frames": 3}])
def test_an_answer_from_a_part_of_the_text_says_so(limits):
    result = ask(Model(otherwise=lambda _: "Crates."), "What moved?", TEXT, read="all", **limits)
    assert result.value.endswith(PARTLY) and result.value.coverage < 0.6 and result.stats.forced


def test_a_run_is_replayed_with_its_citations(tmp_path):
    runtime = Runtime(Model(HOPS), limits=Limits(frame_tokens=2000), journal=tmp_path / "runs.db", run_id="a")
    first, again = (runtime.run_sync(document_qa(), *HOPS, Document(TEXT)) for _ in range(2))
    assert (again.stats.requests, vars(again.value)) == (0, vars(first.value))


def test_bad_input_is_refused():
    with pytest.raises(FrameOverflow, match="no room for the text"):
        ask(Scripted(), "Why? " * 350, FILLER)
    with pytest.raises(ValueError, match="not empty"):
        ask(Scripted(), " ", FILLER)
    with pytest.raises(TypeError, match="Expected a Document"):
        Runtime(Scripted()).run_sync(document_qa(), "Why?", "a text")
    with pytest.raises(ValueError, match="read must be"):
        document_qa(read="some")


@pytest.mark.parametrize(
    ("reply", "plan"),
    [
        (
            "```\n1. ask: Who?\n2. **ask** Where is #1?\nLast\n```",
            Plan("ask", ("Who?", "Where is #1?"), "last"),
        ),
        ("Search.", Plan()),
        ("Paris", None),
        ("ask", None),
        ("search\nsummary", None),
        ("ask Who?\nThe answer is Ann.", None),
        ("", None),
    ],
)
def test_a_plan_is_read_or_refused(reply, plan):
    assert Plan.read(reply) == plan


@pytest.mark.parametrize(
    ("operation", "a", "b", "result"),
    [
        ("earliest", "2 March 1900", "February 28, 1900", "B"),
        ("latest", "1999-12-01", "Nov. 1999", "A"),
        ("earliest", "c. 430 BC", "120", "A"),
        ("earliest", "3/4/2020", "4/3/2020", None),
        ("earliest", "1900", "May 1900", None),
        ("earliest", "1900 or 1950", "1920", None),
        ("most", "1.2 million", "950,000", "A"),
        ("least", "-5 degrees", "three degrees", "A"),
        ("most", "30 days", "2 months", None),
        ("most", "$5", "€4", None),
        ("most", "1,5", "2", None),
        ("most", "twenty-one", "five", None),
        ("least", "$20 per month", "$100 per year", None),
        ("most", "1,500 square feet", "200 square metres", None),
        ("most", "5M", "900,000", None),
        ("most", "30 s", "2 minutes", None),
        ("most", "20 °C", "50 °F", None),
        ("most", "30", "90 days", "B"),
        ("sum", ".5", "1", None),
        ("sum", "two and a half", "3", None),
        ("earliest", "1,200 BC", "800 BC", "A"),
        ("sum", "$1,200.50", "$0.25", "$1,200.75"),
        ("sum", "1 day", "2 days", "3 days"),
        ("difference", "1950", "1900", "50"),
        ("difference", "9 June 1900", "June 8, 1950", "49 years"),
        ("difference", "2024-02-01", "2024-03-01", "29 days"),
    ],
)
def test_code_calculates_only_what_it_can_read_for_certain(operation, a, b, result):
    assert calculate(operation, [a, b], "AB") == result
