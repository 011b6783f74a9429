"""Speculation without a second model: guess that the text goes on as it did the last time it ended like this."""

from __future__ import annotations

from typing import NamedTuple

_MATCHES = (8, 5, 3, 2, 1)  # the lengths of suffix to look for
_LONGEST = 24  # tokens in a draft
_MEMORY = 0.99  # the weight of older guesses


class Guess(NamedTuple):
    """What followed an earlier copy of the last `match` tokens. The first `worth` are worth checking."""

    tokens: str
    match: int
    worth: int


NO_GUESS = Guess("", 0, 0)


class Drafter:
    """Prompt lookup that learns how often a match of each length goes on, and drafts only as far as pays."""

    def __init__(self) -> None:
        lengths = range(max(_MATCHES) + 1)
        self._odds = [length / (length + 2) for length in lengths]
        self._seen = [4.0 for _ in lengths]

    def guess(self, tokens: str, least: float) -> Guess:
        """A guess whose draft ends where the chance of getting that far falls below `least`."""
        for match in _MATCHES:
            if (at := tokens.rfind(tokens[-match:], 0, -1)) >= 0:
                break
        else:
            return NO_GUESS
        following = tokens[at + match : at + match + _LONGEST]
        following *= _LONGEST // len(following)  # a match that reaches the end is a loop
        chance, worth = 1.0, 0
        while worth < len(following):
            chance *= self._odds[min(match + worth, _MATCHES[0])]
            if chance < least:
                break
            worth += 1
        return Guess(following, match, worth)

    def learn(self, guess: Guess, written: str) -> None:
        """Compare a guess with what the model wrote. One that was not drafted counts too, so backing off ends."""
        for length, (guessed, token) in enumerate(zip(guess.tokens, written, strict=False), guess.match):
            kind = min(length, _MATCHES[0])
            self._seen[kind] = self._seen[kind] * _MEMORY + 1
            self._odds[kind] += ((guessed == token) - self._odds[kind]) / self._seen[kind]
