"""Facts and rules in plain English: those of ProofWriter (Tafjord, Dalvi and Clark, 2021), and of a textbook.

The bald eagle is not red.    Anne likes the cat.    Bob does not see Anne.    Bob is a bird.    Bob can fly.
If something chases the cat and it is not big then the cat is young.    If X is a man, X is mortal.
All red, round things are nice.    All men are mortal.    Birds can fly.    No penguin flies.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from endings import base_form, singular, stem, third_person, with_article

LONGEST = 1000  # characters in a sentence
SOMEONE = "someone"  # a rule's one variable

_ANYONE = r"(?:someone|somebody|something)"
_PRONOUN = r"(?:it|they|them|he|she|him|her)"
# A name cannot hold these, so "The cat never sees Bob" is refused and not read as a fact about "the cat never".
_RESERVED = (
    rf"{_ANYONE}|{_PRONOUN}|(?:any|every|no)(?:one|body|thing)|we|you|i|this|that|there|who|which|any|many|few"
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
        rf"(?P<subject>{_WHO}) (?P<verb>are)(?P<no> not)? (?P<object>{_NOUN}s)",
        rf"(?P<subject>{_WHO}) do(?:es)?(?P<no> not) (?P<base>{_WORD}){_PLACE} {_OBJECT}",
        rf"(?P<subject>they) (?P<base>{_WORD}){_PLACE} {_OBJECT}",
        rf"(?P<subject>{_WHO}) (?P<verb>{_WORD}s){_PLACE} {_OBJECT}",
        rf"(?P<subject>{_WHO}) do(?:es)?(?P<no> not) (?P<base>{_WORD})",
        rf"(?P<subject>they) (?P<base>{_WORD})",
        rf"(?P<subject>{_WHO}) (?P<verb>{_WORD}s)",
    )
]
_CONDITIONAL = re.compile(r"if (.+?),? then (.+)|if (.+), (.+)")
_QUANTIFIED = re.compile(r"(?:(all|every|each|any|no|an?) )?(.+)")
_EVERYONE = re.compile(
    r"(every|any|no) ?(?:one|body|thing) (?:who|that|which) (.+)|every(?:one|body|thing) (.+)"
)
_TRAITS = re.compile(rf"{_WORD}(?:(?:, ?| and | ){_WORD})*|")
_COMMENT = re.compile(r"(?:#|//|%).*")
_ITEM = re.compile(r"^[ \t]*(?:[-*•]|\d+[.)])[ \t]", re.MULTILINE)


class Unreadable(ValueError):
    """A sentence outside the grammar. `line` counts from 1, and is None for one that is not from a text."""

    def __init__(self, sentence: str, line: int | None = None) -> None:
        shown = sentence if len(sentence) <= LONGEST else f"{sentence[:60]}... (over {LONGEST} characters)"
        super().__init__(f'cannot read the sentence "{shown}"')
        self.line = line


@dataclass(frozen=True)
class Claim:
    """`subject verb object`, or its denial; in lower case, with the verb as it follows "it"."""

    subject: str
    verb: str
    object: str = field(compare=False)  # "" if the verb takes none
    holds: bool = True
    key: str = field(init=False)

    def __post_init__(self) -> None:
        # "Socrates is human" and "Socrates is a human" are one claim.
        object.__setattr__(self, "key", stem(self.object) if self.verb == "is" else self.object)

    @property
    def names(self) -> tuple[str, ...]:
        described = self.verb in ("is", "can") or not self.object or self.object.startswith(("a ", "an "))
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
            verb = {"is": "is not", "can": "cannot"}.get(verb) or f"does not {base_form(verb)}"
        return f"{subject} {verb} {rest[0] if rest else self.object}".rstrip()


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


class Reader:
    """Reads the sentences of one text. Only the rest of it shows that "Birds" is a plural and "James" is not."""

    def __init__(self, text: str) -> None:
        self.text = _ITEM.sub("\f", _COMMENT.sub("", text))  # an item of a list starts a new sentence
        words = re.sub(r"[ \t\f]+", " ", self.text.casefold())
        self.names = set(re.findall(r"(?:^|\.) ?(\w+) (?:is|does|has)\b", words, re.MULTILINE))
        said = re.findall(rf"\b(?:is|are) (?:not )?(?:an? )?({_WORD})(?=((?: {_WORD}){{0,2}}))", words)
        phrases = {phrase for first, rest in said for phrase in (first, first + rest, *rest.split())}
        self.kinds = {stem(form) for phrase in phrases for form in (phrase, _singular(phrase))}

    def rules(self) -> Iterator[tuple[str, Rule]]:
        """Each sentence with its meaning. One ends at a full stop, or at a line's end if it is whole there."""
        for match in re.finditer(r"[^.\s][^.\f]*\.?", self.text):
            lines = [" ".join(line.split()) for line in match[0].split("\n")]
            waiting: list[str] = []  # the lines of a sentence that goes on
            for number, line in enumerate(lines):
                waiting += [line] if line or waiting else []
                later = next(filter(None, lines[number + 1 : number + 50]), "")
                if not waiting or (later and not (self._can_read(" ".join(waiting)) and self._starts(later))):
                    continue
                written = " ".join(filter(None, waiting))
                try:
                    yield written, self.rule(written)
                except Unreadable:
                    first = self.text.count("\n", 0, match.start()) + number + 2 - len(waiting)
                    raise Unreadable(written, first) from None
                waiting = []

    def claim(self, written: str) -> Claim:
        """A statement, or a question, about someone or something with a name."""
        verb, *words = written.strip().rstrip("?").split() or [""]
        forms = [written.strip().rstrip("?")]
        if verb.casefold() in ("is", "can", "does") and len(written) <= LONGEST:
            # "Does Al see Bo?" is asked as "Al does not see Bo", and turned round.
            verb += " not"
            forms = [" ".join([*words[:at], verb, *words[at:]]) for at in range(len(words) - 1, 0, -1)]
        for form in filter(self._can_read, forms):
            rule = self.rule(form)
            if not rule.conditions and SOMEONE not in rule.conclusion.names:
                return rule.conclusion.denied() if verb.endswith(" not") else rule.conclusion
        raise Unreadable(written)

    def rule(self, written: str) -> Rule:
        text = " ".join(written[:LONGEST].casefold().split()).rstrip(" .")
        text = re.sub(r"n['’]t\b", " not", re.sub(r"\bcan(?:not|['’]t)\b", "can not", text))
        if conditional := _CONDITIONAL.fullmatch(text):
            rule = self._conditional(*filter(None, conditional.groups()))
        else:
            rule = self._general(text, sure=True) or _fact(text) or self._general(text, sure=False)
        # "Cats chase mice" would need a second variable, if anything is a mouse.
        claims = (*rule.conditions, rule.conclusion) if rule else ()
        if (
            not rule
            or len(written) > LONGEST
            or any(self._is_kind(n) for claim in claims for n in claim.names)
        ):
            raise Unreadable(written)
        return rule

    def _can_read(self, written: str) -> bool:
        try:
            return bool(self.rule(written))
        except Unreadable:
            return False

    def _starts(self, line: str) -> bool:
        return self._can_read(line) or (line[0].isupper() and len(line.split()) > 2)

    def _is_kind(self, word: str) -> bool:
        return word not in self.names and stem(singular(word) or " ") in self.kinds

    def _conditional(self, conditions: str, conclusion: str) -> Rule | None:
        letters = set(re.findall(r"(?<![\w-])[xyz](?![\w-])", f"{conditions} {conclusion}")) - self.names
        for letter in letters:
            conditions = re.sub(
                rf"\b{letter}\b", "it", re.sub(rf"\b{letter}\b", SOMEONE, conditions, count=1)
            )
            conclusion = re.sub(rf"\b{letter}\b", "it", conclusion)
        conditions = re.sub(r"\b(?:anyone|anybody|anything|a person|a thing)(?= )", SOMEONE, conditions)
        conditions = re.sub(rf"^(an? {_WORD}) ", r"someone is \1 and it ", conditions)
        # One variable at most: a condition brings it in, and pronouns refer to it.
        variables = len(re.findall(rf"\b{_ANYONE}\b", conditions))
        unbound = not variables and re.search(rf"\b{_PRONOUN}\b", f"{conditions} {conclusion}")
        if variables > 1 or len(letters) > 1 or unbound or re.search(rf"\b{_ANYONE}\b", conclusion):
            return None
        return _rule(re.split(",? and |, ", conditions), conclusion)

    def _general(self, text: str, *, sure: bool) -> Rule | None:
        """A rule about all of a kind. If `sure`, only one that cannot be a fact about someone with such a name."""
        if re.search(rf"\b{_ANYONE}\b", text):
            return None
        if everyone := _EVERYONE.fullmatch(text):
            words = (everyone[2] or "").split()
            halves = (([f"it {' '.join(words[:at])}"], " ".join(words[at:])) for at in range(1, len(words)))
            rules = [_rule(c, f"it {rest}", everyone[1] == "no") for c, rest in halves if words]
            found = list(filter(None, rules if words else [_rule([], f"it {everyone[3]}")]))
            return found[0] if len(found) == 1 else None
        quantifier, rest = _QUANTIFIED.fullmatch(text or " ").groups()  # type: ignore[union-attr]
        words = rest.split()
        for at, word in enumerate(words[:-1]):
            traits, verb = " ".join(words[:at]), words[at + 1]
            if quantifier in (None, "all", "no") and singular(word) and not re.search("[^s]s$", verb):
                noun, pronoun = singular(word), "they"
            elif quantifier not in (None, "all") and re.fullmatch(r"can|\w+s", verb):
                noun, pronoun = word, "it"
            else:
                continue
            if not re.fullmatch(_WORD, word) or not _TRAITS.fullmatch(traits):
                continue
            names = [name for name in re.split("[, ]", traits) if name not in ("", "and")]
            anything = noun in ("person", "thing")
            known = self._is_kind(word) and self.kinds.issuperset(map(stem, names))
            if not (quantifier or anything or known or verb in ("are", "do")) and (
                sure or names or word in self.names
            ):
                continue
            if names and stem(f"{traits} {noun}") in self.kinds:  # a polar bear is not polar
                names, noun, anything = [], f"{traits} {noun}", False
            conditions = [
                f"it is {name}" for name in (*names, *([] if anything else [with_article(noun or "")]))
            ]
            if rule := _rule(conditions, f"{pronoun} {' '.join(words[at + 1 :])}", quantifier == "no"):
                return rule
        return None


def _fact(text: str) -> Rule | None:
    return None if re.search(rf"\b(?:{_ANYONE}|{_PRONOUN})\b", text) else _rule([], text)


def _rule(conditions: list[str], conclusion: str, denied: bool = False) -> Rule | None:
    claims: list[Claim] = []
    for clause in conditions:
        claim = _clause(clause) or (_shortened(clause, claims[-1]) if claims else None)
        if claim is None:
            return None
        claims.append(claim)
    if (concluded := _clause(conclusion)) is None or (denied and not concluded.holds):
        return None
    return Rule(tuple(claims), concluded.denied() if denied else concluded)


def _clause(text: str) -> Claim | None:
    for pattern in _CLAUSES:
        if match := pattern.fullmatch(text):
            parts = {"object": "", **match.groupdict("")}
            verb = parts.get("verb") or third_person(parts["base"])
            subject, thing = (
                SOMEONE if re.fullmatch(f"{_ANYONE}|{_PRONOUN}", parts[role]) else parts[role]
                for role in ("subject", "object")
            )
            if verb == "are" and singular(thing.split()[-1]) and not thing.startswith(("a ", "an ")):
                thing = with_article(_singular(thing))
            verb = "is" if verb == "are" else verb + parts.get("place", "")
            return Claim(subject, verb, thing, not parts.get("no"))
    return None


def _shortened(text: str, before: Claim) -> Claim | None:
    """A condition that leaves out the subject of the one before, as in "is big and not red"."""
    implied = _clause(f"{before.subject} is {text}") if before.verb == "is" else None
    return implied or _clause(f"{before.subject} {text}")


def _singular(phrase: str) -> str:
    before, space, last = phrase.rpartition(" ")
    return before + space + (singular(last) or last)
