"""What the model is told, and how its reply is read."""

from __future__ import annotations

import ast
import json
import re
import textwrap
from collections.abc import Collection, Iterator, Mapping

from ... import Document, Tool, current_frame
from .variables import Outcome, Variable

SYSTEM = """\
You solve tasks by writing Python. Each reply is one ```python block. It is run, you see what it printed, and its \
variables are kept. Call done(value) to give the final answer.
Only where plain Python cannot do it, await these, alone or together with asyncio.gather:
{functions}
{python}"""
# For runs that began before the sandbox was probed. Their journals know requests by this text.
PYTHON_1 = """\
This Python has no files, network, packages (no pandas or numpy), io, string, yield, del, @property, subclasses \
of built-in types, Semaphore or return_exceptions. It has re, json, csv, math, statistics, collections, \
itertools, datetime and random."""

VARIABLES = """

These variables are defined already. Only their start is shown, so use them by name:{lines}"""
BEGIN = "\n\nReply with a short ```python block. Print the parts that matter before you call done."
# Small models follow examples, and are led astray by rules.
TABLES = """

number(cell) is defined: number('$1,200 a year') is 1200, and number('n/a') is None. Examples, if the rows were books:
How many of Twain's have over 300 pages?
```python
long = [row for row in {0} if number(row['Pages']) is not None and number(row['Pages']) > 300]
done(sum('twain' in row['Author'].lower() for row in long))
```
Which is the cheapest?
```python
priced = [row for row in {0} if number(row['Price']) is not None]
done(min(priced, key=lambda row: number(row['Price']))['Title'])
```
Who wrote Emma?
```python
at = next(i for i, row in enumerate({0}) if 'emma' in str(row).lower())
done({0}[at]['Author'])
```"""
BEGIN_TABLE = (
    "\n\nReply with a short ```python block that works out the answer from the rows, and gives it to done."
)
FINISH = "\nIf this shows the answer, give it to done(...) now."
REPEATED = "\nYou have run this code before, with this result. Find the mistake, and write other code."
ASK = "- ask(prompt): a model's reply, as a str. It sees only the prompt."
DELEGATE = (
    "- delegate(task, **variables): the answer of a fresh copy of you to a smaller task, which is a str."
)
RETYPED = "{0} holds the whole input already, and this would put a small part in its place. Use {0} as it is"
UNAWAITED = "line {0}: {1}(...) does nothing without await. None of this block was run"
REBOUND = "done is defined already, and gives the final answer. Use another name. None of this block was run"
NO_CODE = "there is no code in your reply. Put it between ```python and ```, and give the final answer with done(value)"
LAST = "\nThis is your last reply: call done(value) now with your best answer, and call nothing else."
GIVING_UP = (
    "{failures} replies in a row had no code that could run, no valid answer or nothing new, "
    "against retries={retries}. The last: {problem:.300}"
)

_OPENING = re.compile(r"^[^`\n]*(`{3,})[ \t]*(\w*)[ \t]*\r?\n", re.MULTILINE)
# Python's comments and strings, in which a fence is only text.
_QUOTED = (
    r"#[^\n`]*"
    r"""|(?P<long>'{3}|"{3})(?:\\.|[^\\])*?(?P=long)"""
    r"""|(?P<short>['"])(?:\\.|[^\\\n])*?(?P=short)"""
)
_PYTHON = ("python", "python3", "py", "repl")
_SHORT_TASK = 300  # characters
_MOST = 2000  # tokens of output, or about columns, that one turn shows


def instructions_for(
    tools: Mapping[str, Tool], python: str, tables: Collection[str], extra: str | None, *, may_delegate: bool
) -> str:
    lines = [ASK, *[DELEGATE] * may_delegate, *(_signature(name, tool) for name, tool in tools.items())]
    examples = TABLES.format(*tables) if tables else ""
    return (
        SYSTEM.format(functions="\n".join(lines), python=python)
        + examples
        + (f"\n\n{extra}" if extra else "")
    )


def _signature(name: str, tool: Tool) -> str:
    schema = tool.schema.parameters
    names = ", ".join(schema.get("properties", ()))
    arguments = (
        f" Arguments: {json.dumps(schema, separators=(',', ':'), ensure_ascii=False)}" if names else ""
    )
    return f"- {name}({names}): {tool.schema.description}{arguments}"


def columns_of(variables: Mapping[str, Variable], tools: Collection[str]) -> dict[str, str]:
    """Lines on the columns of each table. There are none unless all, with `TABLES`, fit in a quarter of the bound."""
    tables = {name: each.columns for name, each in variables.items() if each.columns}
    if not tables or "number" in {*variables, *tools}:  # that would hide the function in the examples
        return {}
    columns = {name: "".join(f"\n  {line}" for line in lines) for name, lines in tables.items()}
    frame = current_frame()
    room = min(frame.bound // 4, _MOST) if frame.bound else _MOST
    return columns if frame.count("".join(columns.values()) + TABLES) <= room else {}


def task_with(task: str, variables: Mapping[str, Variable], form: str, columns: Mapping[str, str]) -> str:
    if not variables:
        return task + form
    lines = "".join(
        f"\n{name}: {each.description}{columns.get(name, '')}" for name, each in variables.items()
    )
    # After many cells, a small model has lost the question.
    again = f"\n{task}" if len(task) <= _SHORT_TASK else ""
    return task + VARIABLES.format(lines=lines) + form + (BEGIN_TABLE + again if columns else BEGIN)


def first_code(reply: str) -> tuple[str, str]:
    """The reply up to the end of its first block, and that block's code, which is "" if there is none.

    What follows is dropped: it was written without the output, and often makes one up.
    """
    if _is_bare_code(reply.strip()):
        return reply, reply.strip()
    blocks = [block for block in _blocks(reply) if block[1].strip()]
    for languages in _PYTHON, ("",):
        for language, code, end in blocks:
            if language in languages:
                return reply[:end], textwrap.dedent(code).rstrip()
    return reply, ""


def _blocks(reply: str) -> Iterator[tuple[str, str, int]]:
    """The language, the text and the end of each fenced block."""
    end = 0
    while opening := _OPENING.search(reply, end):
        fence, language = opening[1], opening[2].lower()
        closing = rf"(?P<closing>^[ \t]*{fence}|{fence}[ \t]*\Z|\Z)"
        marks = re.compile(f"{closing}|{_QUOTED}" if language in (*_PYTHON, "") else closing, re.M | re.S)
        found = next(mark for mark in marks.finditer(reply, opening.end()) if mark["closing"] is not None)
        end = found.end()
        yield language, reply[opening.end() : found.start()], end


def _is_bare_code(text: str) -> bool:
    """Small models leave the fence out."""
    try:
        return bool(re.search(r"\b(done|print)\(|\bawait ", text) and ast.parse(text))
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return False


def objection(code: str, variables: Mapping[str, Variable], tools: Collection[str]) -> str:
    """Why code is not worth running, or ""."""
    if not code:
        return NO_CODE
    # A small model may type in the start of an input, and count in that.
    for name, literal in re.findall(r"""^(\w+) *= *[\[{'"\s]+([^\n]{30})""", code, re.MULTILINE):
        if name in variables and literal in variables[name].description:
            return RETYPED.format(name)
    for name in re.findall(r"^(\w+) *= *\[? *\.\.\.", code, re.MULTILINE):  # or put dots in its place
        if name in variables:
            return RETYPED.format(name)
    uses_tools = any(name in code for name in tools)
    if not uses_tools and not re.search(r"\bdone\b(?!\()|def +done\b", code):
        return ""
    try:
        tree = ast.parse(code)
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return ""  # the sandbox says what is wrong
    return REBOUND if _rebinds_done(tree) else _unawaited(tree, tools) if uses_tools else ""


def _rebinds_done(tree: ast.Module) -> bool:
    """Variables are kept, and there is no `del`. So no later block could answer."""
    pending: list[ast.AST] = [tree]
    while pending:
        match node := pending.pop():
            case ast.Name("done", ast.Store()) | ast.FunctionDef("done") | ast.AsyncFunctionDef("done"):
                return True
            case ast.FunctionDef() | ast.AsyncFunctionDef() | ast.ClassDef() | ast.comprehension():
                pass  # their names are their own
            case _:
                pending.extend(ast.iter_child_nodes(node))
    return False


def _unawaited(tree: ast.Module, tools: Collection[str]) -> str:
    """An objection to a tool call that is dropped, or "". The model would go on to report it as done."""
    nodes = list(ast.walk(tree))
    read = {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Load)}
    awaits = "asyncio" in read or any(isinstance(node, ast.Await) for node in nodes)
    lazy = {*tools, *(node.name for node in nodes if isinstance(node, ast.AsyncFunctionDef))}
    for node in nodes:
        match node:
            case ast.Expr(ast.Call() as call) | ast.Expr(ast.ListComp(ast.Call() as call)):
                pass
            case ast.Assign([ast.Name(kept)], ast.Call() as call) if kept not in read:
                pass
            case ast.Call() as call if not awaits:
                pass
            case _:
                continue
        match call.func:
            case ast.Name(name) if name in lazy:
                return UNAWAITED.format(call.lineno, name)
            case ast.Attribute(ast.Name("asyncio"), "gather"):
                return UNAWAITED.format(call.lineno, "asyncio.gather")
    return ""


def report(outcome: Outcome, room: float) -> str:
    """The outcome in about `room` tokens. The error comes before the output in its claim on them."""
    room = int(min(room, _MOST))
    if not outcome.error:
        return f"Output:\n{_cut(outcome.printed.rstrip(), room) or '(nothing)'}"
    printed = _cut(outcome.printed.rstrip(), room // 2)
    error = _cut(outcome.error, room // 2 if printed else room)
    return f"Error:\n{printed}\n{error}" if printed else f"Error:\n{error}"


def advice(outcome: Outcome, repeated: bool) -> str:
    """Without it, a small model prints the answer or makes its mistake again and again."""
    if outcome.printed and not outcome.error:
        return FINISH
    return REPEATED * repeated


def _cut(text: str, tokens: int) -> str:
    """The start and the end of a text that is too long: a result is often printed last."""
    if len(text) <= 80 or len(Document(text).head(tokens)) == len(text):
        return text
    start = Document(text).head(max(tokens - 60, 30) * 2 // 3).read()
    end = text[len(text) - len(start) // 3 :]
    return f"{start}\n[{len(text) - len(start) - len(end):,} characters left out]\n{end}"
