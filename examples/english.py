"""Facts and rules in the plain English of ProofWriter (Tafjord, Dalvi and Clark, 2021), with any vocabulary.

The bald eagle is not red.    Anne likes the cat.    Bob does not see Anne.    Bob is a bird.    Bob can fly.
If something chases the cat and it is not big then the cat is young.
If someone is kind and not rough then they need the dog.    All red, round things are nice.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

LONGEST = 1000  # characters in a sentence
SOMEONE = "someone"  # a rule's one variable

_ANYONE = r"(?:someone|somebody|something)"
_PRONOUN = r"(?:it|they|them)"
# A name cannot hold these, so "The cat never sees Bob" is refused and not read as a fact about "the cat never".
_RESERVED = (
    rf"{_ANYONE}|{_PRONOUN}|(?:any|every|no)(?:one|body|thing)|he|she|him|her|we|you|i|this|that|there|who|which"
    "|a|an|the|all|some|no|none|most|every|each|and|or|nor|but|if|then|unless|when|because|than|not|is|are|was"
    "|were|do|does|did|can|may|might|must|will|never|always|often|sometimes|seldom|rarely|hardly|usually"
    "|maybe|perhaps|probably|possibly|only|also|still|itself|themselves"
)
_WORD = rf"(?!(?:{_RESERVED})(?![\w-]))\w[\w-]*"
_NOUN = rf"{_WORD}(?: {_WORD}){{0,2}}?"
_WHO = rf"(?:{_ANYONE}|{_PRONOUN}|the {_NOUN}|{_WORD})"
_PLACE = r"(?P<place> (?:through|to|from|with|on|in|at|for|into|over|under))?"
_OBJECT = rf"(?P<object>an? {_NOUN}|{_WHO})"
_CLAUSES = [
    re.compile(pattern)
    for pattern in (
        rf"(?P<subject>{_WHO}) (?P<verb>is|are|can)(?P<no> not)? (?P<object>an? {_NOUN}|{_WORD})",
        rf"(?P<subject>{_WHO}) do(?:es)?(?P<no> not) (?P<base>{_WORD}){_PLACE} {_OBJECT}",
        rf"(?P<subject>they) (?P<base>{_WORD}){_PLACE} {_OBJECT}",
        rf"(?P<subject>{_WHO}) (?P<verb>{_WORD}s){_PLACE} {_OBJECT}",
    )
]
_CONDITIONAL = re.compile(r"if (.+?),? then (.+)")
_GENERAL = re.compile(rf"(?:all )?((?:{_WORD}(?:, ?| and | ))*)(?:people|things) ((?:are|do|can) .+)")


class Unreadable(ValueError):
    """A sentence outside the grammar. `line` counts from 1."""

    def __init__(self, sentence: str, line: int = 1) -> None:
        shown = sentence if len(sentence) <= LONGEST else f"{sentence[:60]}... (over {LONGEST} characters)"
        super().__init__(f'cannot read the sentence "{shown}"')
        self.line = line


@dataclass(frozen=True)
class Claim:
    """`subject verb object`, or its denial; in lower case, with the verb as it follows "it"."""

    subject: str
    verb: str
    object: str
    holds: bool = True

    @property
    def names(self) -> tuple[str, ...]:
        described = self.verb in ("is", "can") or self.object.startswith(("a ", "an "))
        return (self.subject,) if described else (self.subject, self.object)

    def denied(self) -> Claim:
        return replace(self, holds=not self.holds)

    def about(self, name: str) -> Claim:
        """The claim with `name` in the place of the variable."""
        subject, thing = (name if word == SOMEONE else word for word in (self.subject, self.object))
        return Claim(subject, self.verb, thing, self.holds)

    def __str__(self) -> str:
        subject, *rest = (name if " " in name or name == SOMEONE else name.title() for name in self.names)
        verb = self.verb
        if not self.holds:
            verb = {"is": "is not", "can": "cannot"}.get(verb) or f"does not {_base_form(verb)}"
        return f"{subject} {verb} {rest[0] if rest else self.object}"


@dataclass(frozen=True)
class Rule:
    """A conclusion and the conditions for it. A fact is a rule without any."""

    conditions: tuple[Claim, ...]
    conclusion: Claim

    def about(self, name: str) -> Rule:
        return Rule(tuple(claim.about(name) for claim in self.conditions), self.conclusion.about(name))

    def __str__(self) -> str:
        if not self.conditions:
            return sentence(self.conclusion)
        return f"If {' and '.join(map(str, self.conditions))} then {self.conclusion}."


def sentence(claim: Claim) -> str:
    text = str(claim)
    return f"{text[0].upper()}{text[1:]}."


def read_rules(text: str) -> Iterator[tuple[str, Rule]]:
    """Each sentence with its meaning. Sentences end at full stops, or in a text without any, at line ends."""
    for match in re.finditer(r"[^.\s][^.]*\.?" if "." in text else r"\S.*", text):
        written = " ".join(match[0].split())
        try:
            yield written, read_rule(written)
        except Unreadable:
            raise Unreadable(written, text.count("\n", 0, match.start()) + 1) from None


def read_claim(written: str) -> Claim:
    """A statement about someone or something with a name."""
    rule = read_rule(written)
    if rule.conditions or SOMEONE in rule.conclusion.names:
        raise Unreadable(written)
    return rule.conclusion


def read_rule(written: str) -> Rule:
    if len(written) > LONGEST:
        raise Unreadable(written)
    text = " ".join(written.casefold().split()).rstrip(" .")
    text = re.sub(r"n['’]t\b", " not", re.sub(r"\bcan(?:not|['’]t)\b", "can not", text))
    if general := _GENERAL.fullmatch(text):
        traits = [word for word in re.split("[, ]", general[1]) if word not in ("", "and")]
        conditions, conclusion = [f"it is {trait}" for trait in traits], f"they {general[2]}"
    else:
        conditional = _CONDITIONAL.fullmatch(text)
        conditions = re.split(",? and |, ", conditional[1]) if conditional else []
        conclusion = conditional[2] if conditional else text
        # One variable at most: a condition brings it in, and pronouns refer to it.
        variables = len(re.findall(rf"\b{_ANYONE}\b", text))
        unbound = re.search(rf"\b{_ANYONE}\b", conclusion) or (
            not variables and re.search(rf"\b{_PRONOUN}\b", text)
        )
        if variables > 1 or unbound:
            raise Unreadable(written)
    claims: list[Claim] = []
    for clause in conditions:
        claim = _clause(clause) or (_shortened(clause, claims[-1]) if claims else None)
        if claim is None:
            raise Unreadable(written)
        claims.append(claim)
    if (concluded := _clause(conclusion)) is None:
        raise Unreadable(written)
    return Rule(tuple(claims), concluded)


def _clause(text: str) -> Claim | None:
    for pattern in _CLAUSES:
        if match := pattern.fullmatch(text):
            parts = match.groupdict("")
            verb = parts.get("verb") or _third_person(parts["base"])
            subject, thing = (
                SOMEONE if re.fullmatch(f"{_ANYONE}|{_PRONOUN}", parts[role]) else parts[role]
                for role in ("subject", "object")
            )
            verb = "is" if verb == "are" else verb + parts.get("place", "")
            return Claim(subject, verb, thing, not parts.get("no"))
    return None


def _shortened(text: str, before: Claim) -> Claim | None:
    """A condition that leaves out the subject of the one before, as in "is big and not red"."""
    implied = _clause(f"{before.subject} is {text}") if before.verb == "is" else None
    return implied or _clause(f"{before.subject} {text}")


def _third_person(verb: str) -> str:
    if verb == "have":
        return "has"
    if re.search("[^aeiou]y$", verb):
        return verb[:-1] + "ies"
    return verb + ("es" if verb.endswith(("ch", "sh", "ss", "x", "zz", "o")) else "s")


def _base_form(phrase: str) -> str:
    verb, space, place = phrase.partition(" ")
    guesses = ("have", verb[:-3] + "y", verb[:-2], verb[:-1])
    return next((guess for guess in guesses if _third_person(guess) == verb), verb) + space + place
