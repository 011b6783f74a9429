"""SATBench's conditions, varied in the ways in which its own are too few to learn from."""

from __future__ import annotations

from collections.abc import Container, Iterator, Sequence
from itertools import combinations, takewhile
from random import Random

from scaffold_generators.tasks.sat.stories.names import Pair, identifies, is_form, look_alikes
from scaffold_generators.tasks.sat.stories.notation import WORD, Literal
from scaffold_training.tasks.reader.labels import FILLERS, Labelled, leans, name_of, phrases_of

MOST_DIFFERENT = 3  # words that two statements may each have to themselves, if they are to share the rest
_ARTICLES = ("the", "a", "an")
_BEFORE_A_LIST = ("not", "in", "at", "on", "for", "during", "with", "to", "under")


def with_other_words(condition: Labelled, words: Sequence[str], rng: Random) -> Labelled:
    """The condition with a word or two swapped at random, so that its reading can be copied but not guessed."""
    given = WORD.findall(condition.text)
    names = [each.name for each in condition.literals]
    # A name's second word is mostly its verb, whose form the reading may change.
    fixed = {word for name in names for word in name[:2]} | FILLERS
    options = [
        word
        for word in sorted({word for name in names for word in name} - fixed)
        if word.isalpha() and {each for each in given if is_form(each, word)} == {word}
    ]
    swaps = {}
    for word in rng.sample(options, min(len(options), rng.randint(1, 2))):
        other = rng.choice(options if rng.random() < 0.1 else words)
        swaps[word] = other.capitalize() if word[0].isupper() else other.lower()
    return condition._replace(
        text=WORD.sub(lambda match: swaps.get(match[0], match[0]), condition.text),
        literals=[Literal(sign, tuple(swaps.get(w, w) for w in name)) for sign, name in condition.literals],
    )


def contracted(puzzle: Sequence[Labelled], verbs: Container[str]) -> Iterator[Labelled]:
    """Conditions that say the shared words of two statements once: "Ann does not play both jazz and pop today"."""
    said = {
        literal: (phrase.removeprefix("Either ").removesuffix(".").split(), variable)
        for each in puzzle
        for phrase, literal, variable in zip(
            phrases_of(each.text), each.literals, each.variables, strict=True
        )
        if not leans(phrase) and len(name_of(phrase)) == len(literal.name)
    }
    for (a, (first, x)), (b, (second, y)) in combinations(said.items(), 2):
        start = _shared(first, second)
        start -= start > 0 and first[start - 1] in _ARTICLES
        end = _shared(first[start:][::-1], second[start:][::-1])
        one, other = (words[start : len(words) - end] for words in (first, second))
        if a.sign != b.sign or x == y or start < 2:
            continue
        if first[start - 1] not in _BEFORE_A_LIST and first[start - 1] not in verbs:
            continue
        if all(0 < len(own) <= MOST_DIFFERENT for own in (one, other)) and (a.sign or "not" in first[:start]):
            middle = ["either", *one, "or", *other] if a.sign else ["both", *one, "and", *other]
            text = " ".join([*first[:start], *middle, *first[len(first) - end :]])
            yield Labelled(f"{text}.", [a, b], [x, y])


def clipped(puzzle: Sequence[Labelled]) -> Iterator[Pair]:
    """A name beside itself without a word that all of the puzzle's names have, and that so tells none apart."""
    names = sorted({literal.name for each in puzzle for literal in each.literals})
    if len(names) < 6:  # fewer may share a word by chance
        return
    for word in sorted(set(names[0]).intersection(*names)):
        for name in names[:2]:
            short = tuple(each for each in name if each != word)
            if not identifies(word) and len(short) > 1 and look_alikes([[short], [name]]):
                yield short, name


def _shared(first: Sequence[str], second: Sequence[str]) -> int:
    """How many words the two begin with alike."""
    return sum(takewhile(bool, map(str.__eq__, first, second)))
