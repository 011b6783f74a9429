"""Made-up conditions in the forms that people type, each with its reading."""

from __future__ import annotations

import re
import string
from collections.abc import Sequence
from dataclasses import replace
from random import Random
from typing import NamedTuple

from scaffold_generators.tasks.sat.stories.notation import NUMBERS, STORY, UNREADABLE
from scaffold_training.tasks.reader.labels import third_person
from scaffold_training.tasks.reader.statements import PREPOSITIONS, WORDS, Cast, Statement, listed

# Weight, wording, reading. A side in capitals may have "must" or "will". Where a wording denies a side or joins
# it with "and", it takes `x` and `y`, which are single statements.
RULES = (
    (14, "if {a}, then {B}|if {a} then {B}|if {a}, {B}|if {a}, {B}|if {a} {B}", "if {a} then {b}"),
    (3, "whenever {a}, {B}|when {a}, {B}|as long as {a}, {B}|provided that {a}, {B}", "if {a} then {b}"),
    (8, "{A} only if {b}|{A} only if {b}|{A} only when {b}|{A}, but only if {b}", "{a} then {b}"),
    (2, "{a} implies that {B}|{a} implies {b}|{a} means {B}|{a} -> {b}", "{a} then {b}"),
    (9, "{A} if {b}|{A} if {b}|{A} if {b}|{A} whenever {b}|{A} when {b}|{A} as long as {b}", "{a} if {b}"),
    (13, "{A} unless {b}|{A} unless {b}|{A}, unless {b}", "{a} or {b}"),
    (6, "unless {a}, {B}", "{a} or {b}"),
    (6, "either {x} or {y}|either {x}, or {y}|{X} or {Y}|{X}, or {Y}|{x} or {y}, or both|{X}, or else {Y}"
        "|{x} or {y} (or both)|{X}; otherwise {Y}|at least one of these holds: {x}, or {y}", "{x} or {y}"),
    (5, "{A} if and only if {b}|{A} if and only if {b}|{A} exactly when {b}|{a} iff {b}", "{a} = {b}"),
    (8, "it is not the case that both {x} and {y}|not both {x} and {y}|not both {x} and {y}"
        "|it cannot be that {x} and {y}|it is not true that {x} and {y}|it's impossible that {x} while {y}"
        "|not both: {x} and {y}|it is never the case that {x} and {y}", "{not_x} or {not_y}"),
    (3, "either {x} or {y}, but not both|{x} or {y}, but not both|{x} or {y} (not both)", "{x} or {y} not both"),
    (2, "{X} and {Y}|{X}, but {Y}|{X}, and {Y}", "{x} and {y}"),
    (1, "it is not the case that {x}|it is false that {x}|it's not true that {x}", "{not_x}"),
    (2, "neither {x} nor {y}", "{not_x} and {not_y}"),
    (10, "{X}|{X}|{X}|{X}|{X}|{X}|{X}|{X}|we know that {x}|{X}, no matter what", "{x}"),
    (2, "if {x}, then {Y} unless {z}|if {x}, {Y} or {Z}", "if {x} then {y} or {z}"),
    (1, "if {x}, {Y}; otherwise {Z}|if {x} then {Y}, and if not, {Z}", "if {x} then {y} ; if {not_x} then {z}"),
)  # fmt: skip

# The same for a list of statements that share words. `{all}`, `{any}` and `{nor}` are the parts that differ,
# joined by "and", "or" and "nor"; `{one}` and `{many}` are the shared predicate, singular and plural.
OF_SUBJECTS = (
    (6, "{any} {one}|either {any} {one}|at least one of {all} {one}|at least one of {any} {one}", "or"),
    (4, "{all} {many}|{both} {all} {many}|{all} {both_many}", "and"),
    (8, "neither {nor} {one}|neither {nor} {one}|neither {nor} {one}|none of {all} {one}", "nor"),
    (10, "{all} {not_both}|{all} {not_both}|{all} {not_both}|not {both} {all} {many}|not {both} of {all} {one}"
        "|at least one of {all} {denied}", "nand"),
    (4, "exactly {count} of {all} {counted}|{only} {any} {one}, but not {both}", "exactly"),
    (3, "at most {count} of {all} {counted}|no more than {count} of {all} {counted}", "most"),
    (1, "at least {count} of {all} {counted}", "least"),
)  # fmt: skip
OF_OBJECTS = (
    (5, "{head} {any}|{head} either {any}|{head} at least one of {all}", "or"),
    (2, "{head} {all}|{head} {both} {all}", "and"),
    (4, "{head} neither {nor}|{head} neither {nor}|{not_head} {any}", "nor"),
    (5, "{not_head} {both} {all}|{not_head} {both} {all}|{not_head} {both} {all} at the same time"
        "|{not_head} {all} together", "nand"),
    (1, "{head} exactly {count} of {all}|{head} {any}, but not {both}", "exactly"),
    (1, "{head} at most {count} of {all}", "most"),
)  # fmt: skip
INSIDE = ("or", "and", "nor")  # the lists that can be a side of a rule


class Said(NamedTuple):
    text: str
    reading: str


def condition(cast: Cast) -> Said:
    """A sentence, with the reply that the reader should give."""
    rng = cast.rng
    make = rng.choices((_rule, _list, _idiom, _other), (53, 31, 9, 7))[0]
    text, reading = make(cast)
    if rng.random() < 0.93 and not re.match(r"[a-z]\d?\b(?<!a)", text):
        first = re.split(r"[ ,]", text)[0]
        text = text[0].upper() + text[1:]
        if first not in _SYNTAX:  # the reader copies words as they stand
            reading = re.sub(rf"(?<!\S){re.escape(first)}(?!\S)", text[: len(first)], reading, count=1)
    if text[-1] != "." and rng.random() < 0.85:
        text += "."
    return Said(text, f" {reading.strip()}")


_SYNTAX = {"if", "not", "exactly", "it", "we", "you"}


def _pick(rng: Random, table: Sequence[tuple[int, str, str]]) -> tuple[str, str]:
    _, wordings, reading = rng.choices(table, [row[0] for row in table])[0]
    return rng.choice(wordings.split("|")), reading


def _rule(cast: Cast) -> Said:
    rng = cast.rng
    wording, reading = _pick(rng, RULES)
    theme, before = cast.statement(), None
    texts, readings, used = {}, {}, set()
    for slot in re.findall(r"\{(\w)\}", wording):
        key, modal = slot.lower(), slot.isupper()
        if key in "ab" and rng.random() < 0.13:
            texts[slot], readings[key] = _side(cast, theme, modal)
            before = None
            continue
        statement = _related(cast, before or theme) if texts else theme
        while statement.reading in used:
            statement = cast.statement()
        used.add(statement.reading)
        denial = (
            0.1
            if "not_" in reading or "not both" in reading
            else 0.55
            if "unless {b" in wording and key == "a"
            else 0.3
        )
        statement = ~statement if rng.random() < denial else statement
        follows = key == "b" and wording.startswith(("if {a}", "when"))
        texts[slot] = _after(rng, before, statement, modal, follows)
        if (
            key == "a"
            and "{A} only" in wording
            and statement.sign
            and not statement.past
            and rng.random() < 0.4
        ):
            texts[slot] = f"{statement.subject} {rng.choice(('can', 'may', 'will'))} {statement.plain}"
        readings |= {key: statement.reading, f"not_{key}": (~statement).reading}
        before = statement
    return Said(wording.format(**texts), reading.format(**readings))


def _related(cast: Cast, earlier: Statement) -> Statement:
    """The same said of another, something else said of the same, or anything."""
    earlier, chance = replace(earlier, sign=True), cast.rng.random()
    if earlier.kind == "letter" or (chance < 0.45 and earlier.kind != "it"):
        return cast.peers(earlier, 2)[1]
    if chance < 0.55 and earlier.others:
        return replace(earlier, rest=cast.rng.choice(earlier.others), others=())
    if chance < 0.7:
        return replace(cast.deed(earlier.subject, earlier.kind), past=earlier.past)
    return cast.statement()


def _after(rng: Random, before: Statement | None, now: Statement, modal: bool, follows: bool) -> str:
    """Say `now`, perhaps leaving out what `before` has just said."""
    if before and before.plain == now.plain and rng.random() < 0.5:
        stub, agrees = now.stub(rng), before.sign == now.sign
        if follows and agrees and rng.random() < 0.5:
            return f"{'so' if now.sign else 'neither'} {now.auxiliary(now.plural)} {now.subject}"
        if modal and not now.past and rng.random() < 0.4:
            stub = rng.choice(("will", "must") if now.sign else ("won't", "will not", "can't")) + " be" * (
                now.verb == "be"
            )
        return f"{now.subject} {stub}" + (
            rng.choice(("", " too", " as well") if now.sign else ("", " either")) if agrees else ""
        )
    if before and before.subject == now.subject and rng.random() < 0.7:
        pronouns = {"person": rng.choice(("he", "she")), "thing": "it", "things": "they"}
        return replace(now, subject=pronouns.get(now.kind, now.subject)).say(rng, modal)
    also = before and before.sign and now.sign and before.plain == now.plain and rng.random() < 0.3
    return now.say(rng, modal) + (rng.choice((" too", " as well")) if also else "")


def _side(cast: Cast, theme: Statement, modal: bool) -> Said:
    rng = cast.rng
    if rng.random() < 0.6:
        return _list(cast, _related(cast, theme), modal, inside=True)
    first = _related(cast, theme)
    parts = [~part if rng.random() < 0.3 else part for part in (first, _related(cast, first))]
    word = rng.choice(("and", "or"))
    said = "but" if word == "and" and parts[0].sign != parts[1].sign and rng.random() < 0.4 else word
    text = f"{parts[0].say(rng, modal)} {said} {_after(rng, parts[0], parts[1], modal, False)}"
    return Said(text, f" {word} ".join(part.reading for part in parts))


def _list(cast: Cast, first: Statement | None = None, modal: bool = True, inside: bool = False) -> Said:
    """Statements that share a predicate, or a subject."""
    rng = cast.rng
    first = first or cast.statement()
    of_objects = first.kind in ("we", "it") or (first.kind != "letter" and rng.random() < 0.4)
    table = [row for row in (OF_OBJECTS if of_objects else OF_SUBJECTS) if not inside or row[2] in INSIDE]
    wording, kind = _pick(rng, table)
    size = rng.choice(
        (2, 3, 3, 4) if "{count}" in wording else (2, 2, 2, 2, 3, 3, 4) if "of {" in wording else (2, 2, 2, 3)
    )
    if "but not" in wording or "together" in wording:
        size = 2
    parts, words, fields = (_objects if of_objects else _subjects)(cast, first, size, modal)
    count = rng.choice((0, 0, *range(len(parts) - 1))) if kind != "least" else min(1, len(parts) - 1)
    count = count if "{count}" in wording else 0
    comma = rng.choice(("", ",")) if len(words) > 2 else ""
    for field, word in (("all", "and"), ("any", "or"), ("nor", "nor")):
        fields[field] = f"{', '.join(words[:-1])}{comma} {word} {words[-1]}"
    fields |= {
        "count": NUMBERS[count],
        "both": "both" if len(parts) == 2 else "all of",
        "only": rng.choice(("either", "")),
    }
    fields["counted"] = fields.get("many" if count else "one", "")
    text = wording.format(**fields).replace("of of", "of").strip()
    readings = [(~part if kind in ("nor", "nand") else part).reading for part in parts]
    if "but not" in wording:
        return Said(text, f"{' or '.join(readings)} not both")
    if kind in ("exactly", "most", "least"):
        return Said(text, f"{kind} {NUMBERS[count]} : {' , '.join(readings)}")
    return Said(text, (" or " if kind in ("or", "nand") else " and ").join(readings))


def _subjects(
    cast: Cast, first: Statement, size: int, modal: bool
) -> tuple[list[Statement], list[str], dict[str, str]]:
    rng, both = cast.rng, "both" if size == 2 else "all"
    parts = cast.peers(first, size)
    tail = first.rest if first.verb == "be" else first.plain
    cannot = rng.choice(("cannot", "can't", "must not", "won't", "will not", "may not"))
    not_both = [f"{(~first).stub(rng, True)} {both} {tail}", *[f"{cannot} {both} {first.plain}"] * 2]
    if size == 2:
        together = rng.choice(("together", "at the same time"))
        not_both.append(
            rng.choice(
                (
                    f"{cannot} {first.plain} {together}",
                    f"{'are never' if first.verb == 'be' else 'never'} {both} {tail}",
                )
            )
        )
    many = first.predicate(rng, plural=True, modal=modal)
    fields = {
        "one": first.predicate(rng, modal=modal),
        "many": many,
        "both_many": f"{first.auxiliary(True)} {both} {tail}" if first.verb == "be" else f"{both} {many}",
        "not_both": rng.choice(not_both),
        "denied": (~first).predicate(rng, modal=modal),
    }
    return parts, [part.subject for part in parts], fields


def _objects(
    cast: Cast, first: Statement, size: int, modal: bool
) -> tuple[list[Statement], list[str], dict[str, str]]:
    rng = cast.rng
    if first.others and rng.random() < 0.8:
        parts = [replace(first, rest=rest) for rest in (first.rest, *first.others)[:size]]
        words = [part.rest for part in parts]
        lead = words[0].split()[0]
        shared = all(word.startswith(f"{lead} ") for word in words) and (
            first.verb == "be" or lead in PREPOSITIONS
        )
        head = replace(first, rest=lead if shared and rng.random() < 0.7 else "")
        words = [word.removeprefix(head.rest).strip() for word in words]
    else:
        parts = [first]
        while len(parts) < 2:
            other = replace(cast.deed(first.subject, first.kind), past=first.past)
            if other.plain != first.plain and (
                (other.verb == "be") == (first.verb == "be") or rng.random() < 0.05
            ):
                parts.append(other)
        if any(part.verb != "be" for part in parts):
            can = rng.choice(("will", "must", "can"))
            cannot = rng.choice(("cannot", "won't", "can't", "does not" if not first.plural else "do not"))
            return (
                parts,
                [part.plain for part in parts],
                {"head": f"{first.subject} {can}", "not_head": f"{first.subject} {cannot}"},
            )
        head, words = replace(first, rest=""), [part.rest for part in parts]
    return parts, words, {"head": head.say(rng, modal).strip(), "not_head": (~head).say(rng, modal).strip()}


def _idiom(cast: Cast) -> Said:
    """Wordings that reach into their statements."""
    rng = cast.rng
    while (x := replace(cast.statement(), past=False)).kind in ("it", "letter"):
        pass
    y, z = cast.peers(x, 2)[1], cast.deed(x.subject, x.kind)
    other = cast.statement()
    a, b, c, d = x.reading, y.reading, z.reading, other.reading
    one, many, both = x.predicate(rng), x.predicate(rng, plural=True), f"{x.subject} and {y.subject}"
    options = [
        Said(f"{(~x).say(rng, True)} without {y.subject}", f"not {a} or {b}"),
        Said(
            f"{x.subject} {rng.choice(('will', 'can'))} only {x.plain} if {other.say(rng)}",
            f"{a} then {d}",
        ),
        Said(f"{x.subject} will only {x.plain} if {y.subject} {y.stub(rng)}", f"{a} then {b}"),
        Said(f"for {x.subject} to {x.plain}, {other.subject} must {other.plain}", f"{a} then {d}"),
        Said(f"{x.subject} {rng.choice(('', 'either '))}{one} or {z.predicate(rng)}", f"{a} or {c}"),
        Said(f"{x.subject} {one} or {(~z).predicate(rng)}", f"{a} or not {c}"),
        Said(f"{x.subject} neither {one} nor {z.predicate(rng)}", f"not {a} and not {c}"),
        Said(f"{(~x).say(rng)}, and neither {y.auxiliary(y.plural)} {y.subject}", f"not {a} and not {b}"),
        Said(f"either both {both} {many} or neither {x.auxiliary(False)}", f"{a} = {b}"),
        Said(f"{both} {many} together or not at all", f"{a} = {b}"),
        Said(f"{x.subject} or {y.subject} {one}, or both", f"{a} or {b}"),
        Said(f"only one of {both} can {x.plain}", f"most one : {a} , {b}"),
        Said(f"{x.subject} {one}, but not {y.subject}", f"{a} and not {b}"),
        Said(f"if {other.say(rng)}, {both} cannot both {x.plain}", f"if {d} then not {a} or not {b}"),
    ]
    if x.kind in ("thing", "things") and x.subject.islower():
        one, other_one = (re.sub(r"^(?:the|an?) ", "", each.subject) for each in (x, y))
        there = f"there {'are' if x.plural else 'is'}"
        options += [
            Said(f"if {there} {one}, {there} no {other_one}", f"if {one} then not {other_one}"),
            Said(f"no {one} unless {other.say(rng)}", f"not {one} or {d}"),
            Said(f"no {one} without {other_one}", f"not {one} or {other_one}"),
            Said(f"if {other.say(rng)}, there will be no {one}", f"if {d} then not {one}"),
            Said(f"there must be {one} or {other_one}", f"{one} or {other_one}"),
        ] * 2
    if x.kind in ("thing", "things"):
        need, bar = (
            rng.choice(("requires", "needs", "depends on")),
            rng.choice(("conflicts with", "rules out", "is incompatible with")),
        )
        first, second = (replace(each, verb="be", rest="").reading for each in (x, y))
        options += [Said(f"{x.subject} {need} {y.subject}", f"{first} then {second}")] * 2
        options += [Said(f"{x.subject} {bar} {y.subject}", f"not {first} or not {second}")] * 2
    return rng.choice(options)


def _other(cast: Cast) -> Said:
    """A sentence of a story, or a condition that the notation cannot say."""
    rng = cast.rng
    story = rng.random() < 0.55
    while (deed := cast.deed("", "person")).verb == "be":
        pass
    people, things = (rng.sample(listed(key), rng.randint(2, 4)) for key in ("people", "things"))
    count = rng.choice(NUMBERS[1:])
    noise = ("".join(rng.choices(string.ascii_lowercase + "#%7", k=rng.randint(2, 6))) for _ in range(2))
    text = rng.choice(WORDS["stories" if story else "unreadable"]).format(
        count=count,
        Count=count.title(),
        group=rng.choice(listed("groups")),
        occasion=rng.choice(listed("occasions")),
        person=people[0],
        people=f"{', '.join(people[:-1])} and {people[-1]}",
        things=f"{', '.join(things[:-1])} and {things[-1]}",
        do=deed.plain,
        does=f"{third_person(deed.verb)} {deed.rest}".strip(),
        letter=rng.choice(listed("letters")),
        number=rng.randint(2, 99),
        noise=" ".join(noise),
    )
    return Said(text, STORY if story else UNREADABLE)
