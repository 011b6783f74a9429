"""Plans that rules derive from public data sets' own steps. A record that no rule fits gives none."""

from __future__ import annotations

import re
from collections.abc import Mapping
from itertools import takewhile
from typing import Any

from .written import Example

Record = Mapping[str, Any]

_RELATIONS = {
    "director": "Who directed {}?",
    "performer": "Who performed {}?",
    "composer": "Who composed {}?",
    "author": "Who wrote {}?",
    "producer": "Who produced {}?",
    "publisher": "Who published {}?",
    "founded by": "Who founded {}?",
    "country": "What country is {} in?",
    "continent": "What continent is {} on?",
    "country of origin": "What country is {} from?",
    "country of citizenship": "What nationality is {}?",
    "date of birth": "When was {} born?",
    "date of death": "When did {} die?",
    "place of birth": "Where was {} born?",
    "place of death": "Where did {} die?",
    "cause of death": "What did {} die of?",
    "publication date": "When was {} released?",
    "inception": "When was {} founded?",
    "award received": "What award did {} receive?",
    "educated at": "Where did {} study?",
    "employer": "Who employs {}?",
    "part of": "What is {} part of?",
    "shares border with": "What borders {}?",
    "member of sports team": "What team did {} play for?",
    "headquarters location": "Where is {} headquartered?",
    **{kin: f"Who is the {kin} of {{}}?" for kin in ("father", "mother", "spouse", "child", "sibling")},
}
_ENDS = {
    "same": r"\bsame\b",
    "earliest": r"\b(first|earlier|earliest|older|oldest)\b",
    "latest": r"\b(later|recent|recently|younger|youngest|newer|last)\b",
    "most": r"\b(more|most|larger|longer|higher|taller|bigger|greater)\b",
    "least": r"\b(fewer|less|smaller|shorter|lower)\b",
}
_ASKS = re.compile(r"(?:\w+ )?(?:who|what|when|where|which|how)\b|(?:is|was|does|did|are) ", re.IGNORECASE)
_PERSON = re.compile(
    r"(?:\S+ ){0,3}?(?:actor|actress|person|man|woman|author|artist|singer|director|star|host|president|member"
    r"|founder|writer|composer|player|musician|politician|king|son|father|wife|leader|coach)\b",
    re.IGNORECASE,
)


def from_facts(record: Record) -> tuple[Example, list[str]] | None:
    """A 2WikiMultihopQA question's plan, and the names in it, from its chain of facts."""
    question, facts = record["question"], record["evidences"]
    titles = (re.escape(each["title"]) for each in record["paragraphs"] if each["supporting"])
    found = re.findall("|".join(sorted(titles, key=len, reverse=True)), question, re.IGNORECASE)
    if not all(relation in _RELATIONS for _, relation, _ in facts):
        return None
    first, last = _RELATIONS[facts[0][1]], _RELATIONS[facts[-1][1]]
    if record["type"] == "compositional" and found:
        return Example(
            question, (f"ask {first.format(found[0])}", f"ask {last.format('#1')}", "last")
        ), found[:1]
    if record["type"].endswith("comparison") and len(found) == 2 and len(facts) in (2, 4):
        described = "[{}]" if len(facts) == 2 else f"the {facts[0][1]} of [{{}}]"
        steps = (f"ask {last.format(described.format(name))}" for name in found)
        return (Example(question, (*steps, end)), found) if (end := _end(question, found)) else None
    return None


def from_sub_questions(record: Record) -> Example | None:
    """A MuSiQue question's plan, from its sub-questions."""
    steps = []
    for step in record["decomposition"]:
        name, arrow, relation = step["question"].partition(" >> ")
        if arrow and relation not in _RELATIONS:
            return None
        steps.append(f"ask {_RELATIONS[relation].format(name) if arrow else _as_question(name)}")
    return Example(record["question"], (*steps, "last"))


def from_steps(record: Record) -> Example | None:
    """A BREAK question's plan, from its steps."""
    question = " ".join(record["question"].split())
    steps = [re.sub(r" (?=[,?]|'s\b)", "", step.removeprefix("return ").strip()) for step in record["steps"]]
    uses = [re.findall(r"#(\d)", step) for step in steps]
    if len(steps) == 1 or (uses[:2] == [[], ["1"]] and len(steps[0].split()) < 3):
        return Example(question)
    if uses == [[], ["1"]]:
        return _two_hops(question, *steps)
    if uses == [[], [], ["1", "2"]]:
        return _two_things(question, steps[0], steps[1])
    if uses == [[], ["1"], ["2"]] and not any(step.startswith("#") for step in steps):
        return Example(question, tuple(f"ask {_as_question(step)}" for step in steps))
    return None


def _two_hops(question: str, first: str, second: str) -> Example:
    words = re.findall(r"\w+", re.sub(r"^(?:the|an?) ", "", first, flags=re.IGNORECASE))
    span = re.search(r"\b(?:the|an?) \W?" + r"\W+".join(words) + r'\b[")]?', question, re.IGNORECASE)
    if second.startswith("#"):  # a second condition on the same thing, which the last reading can check
        return Example(question, (f"ask {_as_question(first)}",))
    if span and len(question.replace(span[0], "").split()) > 2:
        description = span[0][0].lower() + span[0][1:]
        return Example(
            question, (f"ask {_as_question(description)}", f"ask {question.replace(span[0], '#1')}", "last")
        )
    return Example(question, (f"ask {_as_question(first)}", f"ask {_as_question(second)}"))


def _two_things(question: str, *steps: str) -> Example | None:
    """The things are what the two steps do not have in common."""
    words = [step.split() for step in steps]
    start = _shared(*words)
    stop = _shared(*(each[start:][::-1] for each in words))
    names = [" ".join(each[start : len(each) - stop]) for each in words]
    if not start or not all(name and name.lower() in question.lower() for name in names):
        return None
    wording = " ".join([*words[0][:start], "[@]", *words[0][len(words[0]) - stop :]])
    end = _end(question, names)
    if clause := re.match(r"if (.*\[@\]) (is|was|are|were) (.+)", wording):
        wording, end = f"{clause[2]} {clause[1]} {clause[3]}", "all" if " both " in question else None
    elif wording.startswith("if "):
        return None
    elif re.match(r"how (old|young)|(the )?age of", wording):
        wording = "When was [@] born?"
    asked = (f"ask {_as_question(wording).replace('@', name)}" for name in names)
    return Example(question, (*asked, *filter(None, [end])))


def _shared(one: list[str], other: list[str]) -> int:
    return len([*takewhile(bool, map(str.__eq__, one, other))])


def _end(question: str, names: list[str]) -> str | None:
    for name in names:
        question = question.replace(name, "")
    return next((end for end, words in _ENDS.items() if re.search(words, question)), None)


def _as_question(step: str) -> str:
    step = step.strip(" ?")
    if not _ASKS.match(step):
        article = "" if re.match(r"(?:the|an?) |[#\[]", step, re.IGNORECASE) else "the "
        step = f"{'Who' if _PERSON.match(step.split(' of ')[0]) else 'What'} is {article}{step}"
    return f"{step[0].upper()}{step[1:]}?"
