"""What the commands print."""

from __future__ import annotations

import codecs
import json
import re
import sys
import time
from typing import Any

from ..record.display import json_text
from ..record.journal import QuestionRecord
from ..redaction import redact
from ..runtime.errors import Question, short_path
from ..runtime.escapes import printable
from ..runtime.stats import Result

_UNSAFE = re.compile("[\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_NOT_ASCII = re.compile("[^\x00-\x7e]")


def say(text: str) -> None:
    """Print to standard output: exactly to a pipe, and without control characters to a terminal."""
    print(printable(text) if sys.stdout.isatty() else text, flush=True)


def warn(text: str) -> None:
    print(printable(redact(text)), file=sys.stderr, flush=True)


def say_json(**fields: Any) -> None:
    """Print one object on one line."""
    say(_for_stdout(json_text(fields)))


def say_result(result: Result[Any], as_json: bool) -> None:
    if as_json:
        say_json(value=result.value, stats=result.stats, run_id=result.run_id)
    else:
        say(result.value if isinstance(result.value, str) else _for_stdout(json_text(result.value)))


def _for_stdout(document: str) -> str:
    """JSON with its own escapes for all that the output's encoding or a terminal would spoil."""
    is_utf8 = codecs.lookup(sys.stdout.encoding or "utf-8").name == "utf-8"
    return (_UNSAFE if is_utf8 else _NOT_ASCII).sub(lambda found: json.dumps(found[0])[1:-1], document)


def question_line(question: Question | QuestionRecord) -> str:
    value, schema, place = question.value, question.schema, short_path(question.path)
    kinds = [each.get("enum") or each.get("type") for each in schema.get("anyOf", [schema])]
    wanted = " or ".join(kind if isinstance(kind, str) else json_text(kind) for kind in kinds if kind)
    if "properties" in schema:
        wanted += f" with {', '.join(schema['properties'])}"
    if question.deadline is not None:
        wanted += f"{'; ' if wanted else ''}until {local_time(question.deadline)}"
    shown = value if isinstance(value, str) else json_text(value)
    return one_line(f"{question.id}  {shown}  ({wanted + '; ' if wanted else ''}in {place})")


def local_time(seconds: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M", time.localtime(seconds))


def one_line(text: str) -> str:
    """For a listing, in which a user's text must not pass for another entry."""
    return printable(text).translate({10: "\\n", 0x2028: "\\u2028", 0x2029: "\\u2029"})
