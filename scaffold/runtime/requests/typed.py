"""Typed output: asking for JSON, finding it in a reply, and asking for a repair."""

from __future__ import annotations

import json
from functools import lru_cache
from typing import Any

from pydantic import TypeAdapter, ValidationError

from ..messages import Prompt, from_user, with_text
from ..reasoning import split_reasoning
from ..stops import REASONING
from .candidates import SEVERAL, Candidate, inside, is_plain, whole
from .shapes import Schema, all_required, check_numbers, has_fields, is_echo, misfit, takes_null

_QUOTED = 300  # characters of a bad reply that a repair request shows


class Output:
    """A type that a model must answer in, as with `gen(output=)`. Its `schema` is the type's JSON Schema."""

    def __init__(self, kind: Any) -> None:
        self.adapter: TypeAdapter[Any] = TypeAdapter(kind)
        self.schema = self.adapter.json_schema()
        self.repair_schema = all_required(self.schema)
        schema = json.dumps(self.schema, separators=(",", ":"), ensure_ascii=False)
        self.instruction = f"Answer with JSON alone, matching this schema: {schema}"

    def prompt(self, prompt: Prompt, reply: str | None = None, problem: str = "") -> Prompt:
        """The request for a value, or for the repair of `reply`. Only the last failure is shown, so it stays small."""
        note = self.instruction
        if reply is not None:
            note += f"\nYour last answer was not valid ({problem}): {_visible(reply)[:_QUOTED]}"
        if isinstance(prompt, str):
            return f"{prompt}\n\n{note}\n"
        *earlier, last = prompt
        # Some templates need turns to alternate.
        if last["role"] == "user" and isinstance(last.get("content"), str):
            return (*earlier, with_text(last, after=f"\n\n{note}"))
        return (*prompt, from_user(note))

    def parse(self, reply: str) -> Any:
        """The value in a reply, which may be wrapped in reasoning, a code fence or prose.

        Raises:
            ValueError: There is none. The message is written for the model.
        """
        text = _visible(reply)
        alone = whole(text)
        candidates = [alone] if alone else inside(text)
        answers = [each for each in candidates if not is_echo(each.data, self.schema)]
        values: dict[str, Any] = {}
        problem = "that is the schema. Give a value that matches it" if candidates and not answers else ""
        accepted: Candidate | None = None
        spoiled = False
        for candidate in answers:
            try:
                value = self._value(candidate)
            except ValueError as error:
                problem = problem or str(error)
                spoiled = spoiled or self._is_rival(candidate, accepted)
            else:
                accepted = candidate
                values[repr(value) if len(answers) > 1 else ""] = value
        if len(values) > 1 or (values and spoiled):
            raise ValueError(SEVERAL)
        if values:
            return next(iter(values.values()))
        if any(isinstance(each.data, dict) for each in candidates):
            raise ValueError(problem)
        if not is_plain(text) or (text == "None" and takes_null(self.schema)):
            raise ValueError(problem or "it is not valid JSON")
        try:
            return self._value(Candidate(json.dumps(text), text))  # a bare word
        except ValueError as error:
            raise ValueError(problem or str(error)) from None

    def validate(self, text: str) -> Any:
        """The value of a JSON text, under the rules for a reply.

        Raises:
            ValueError: It is not valid. The message is written for the model.
        """
        return self._value(Candidate(text, json.loads(text)))

    def _value(self, candidate: Candidate) -> Any:
        return validated(candidate, self.adapter, self.schema)

    def _is_rival(self, refused: Candidate, accepted: Candidate | None) -> bool:
        """Whether a value that was refused may still be the answer that was meant, and not one accepted before it."""
        if has_fields(refused.data, self.schema):
            return True
        # What follows an answer may correct it, but an array after something else is a citation or the like.
        return accepted is not None and (
            isinstance(accepted.data, list) or not isinstance(refused.data, list)
        )


def validated(candidate: Candidate, adapter: TypeAdapter[Any], schema: Schema) -> Any:
    """The candidate's value, unless only pydantic's leniency makes it valid.

    Raises:
        ValueError: It is not valid. The message is written for the model.
    """
    try:
        value = adapter.validate_json(candidate.text)
    except ValidationError as error:
        raise ValueError(explain(error)) from None
    if (problem := misfit(candidate.data, schema)) and not _uses_every_key(candidate, adapter):
        raise ValueError(problem)
    check_numbers(candidate.data, schema)
    return value


def _uses_every_key(candidate: Candidate, adapter: TypeAdapter[Any]) -> bool:
    """A field may have other names than the one in the schema."""
    try:
        adapter.validate_json(candidate.text, extra="forbid")
    except ValidationError:
        return False
    return bool(candidate.data)


def explain(error: ValidationError) -> str:
    """The first few problems, on one line."""
    problems = ((".".join(map(str, item["loc"])), item["msg"]) for item in error.errors()[:3])
    return "; ".join(f"{place}: {message}" if place else message for place, message in problems)


def output_for(kind: Any) -> Output:
    try:
        return _cached(kind, repr(kind))
    except TypeError:  # an annotation that cannot be hashed
        return Output(kind)


@lru_cache(maxsize=256)
def _cached(kind: Any, _written: str) -> Output:
    """Python counts unions and literals as equal in any order, but the model is shown that order."""
    return Output(kind)


def _visible(reply: str) -> str:
    text = split_reasoning(reply)[0].strip()
    return REASONING.sub("", text).strip()  # a line of JSON cannot start with a tag, so no value is harmed
