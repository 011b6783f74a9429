"""Which files git would list: by asking git, or by its rules (gitignore(5)) where there is no repository."""

from __future__ import annotations

import os
import re
import string
import subprocess
from pathlib import Path
from typing import NamedTuple

_CLASSES = {
    "alnum": string.ascii_letters + string.digits,
    "alpha": string.ascii_letters,
    "blank": " \t",
    "cntrl": "".join(map(chr, [*range(32), 127])),
    "digit": string.digits,
    "graph": "".join(map(chr, range(33, 127))),
    "lower": string.ascii_lowercase,
    "print": "".join(map(chr, range(32, 127))),
    "punct": string.punctuation,
    "space": " \t\n\r",
    "upper": string.ascii_uppercase,
    "xdigit": string.hexdigits,
}
_TRAILING_SPACES = re.compile(r"((?:\\.?|[^ \\]| ++(?!$))*+) *", re.DOTALL)
_TOKEN = re.compile(r"\\.|\*+|\[[!^]?+\]?+(?:\[:[^\]]*:\]|\\.|[^\]\\])*+\]|.", re.DOTALL)
_MEMBER = re.compile(r"\[:([^\]]*):\]|(\\.|.)(?:-(\\.|.))?", re.DOTALL)


def listed_by_git(folder: Path) -> set[str]:
    """The paths from `folder` of the files that git tracks or would add. Empty if git cannot tell."""
    if not any((place / ".git").exists() for place in (folder, *folder.parents)):
        return set()
    # A repository's own settings could name a program to run as its monitor, or a server to fetch from.
    command = "git -c core.fsmonitor= ls-files -z --cached --others --exclude-standard"
    elsewhere = "GIT_DIR", "GIT_WORK_TREE", "GIT_INDEX_FILE"
    env = {name: value for name, value in os.environ.items() if name not in elsewhere}
    try:
        output = subprocess.check_output(
            command.split(),
            cwd=folder,
            env={**env, "GIT_NO_LAZY_FETCH": "1"},
            stdin=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
    except (OSError, subprocess.CalledProcessError):
        return set()
    return {name.removesuffix("/") for name in os.fsdecode(output).split("\0") if name}


class Rule(NamedTuple):
    """A line of an ignore file. Git matches bytes, which are held here as the characters of Latin-1."""

    base: str
    pattern: re.Pattern[str]
    ignores: bool
    folders_only: bool
    anchored: bool


def parse_rules(data: bytes, base: Path) -> list[Rule]:
    """The rules of an ignore file that applies to the folder `base`. A malformed one matches nothing."""
    rules = []
    for line in data.removeprefix(b"\xef\xbb\xbf").decode("latin-1").split("\n"):
        trimmed = _TRAILING_SPACES.fullmatch(line.removesuffix("\r"))
        if not trimmed or line.startswith("#"):
            continue
        glob = trimmed[1].removeprefix("!").removesuffix("/")
        if glob and (pattern := _translated(glob.removeprefix("/"))):
            flags = not line.startswith("!"), trimmed[1].endswith("/"), "/" in glob
            rules.append(Rule(_bytes_of(base).rstrip("/") + "/", re.compile(pattern, re.DOTALL), *flags))
    return rules


def is_ignored(path: Path, is_folder: bool, rules: list[Rule]) -> bool:
    """The verdict of the last rule that matches the path itself. The caller judges the folders above it."""
    whole = _bytes_of(path)
    for rule in reversed(rules):
        start = len(rule.base) if rule.anchored else whole.rfind("/") + 1
        if (is_folder or not rule.folders_only) and rule.pattern.fullmatch(whole, start):
            return rule.ignores
    return False


def _bytes_of(path: Path) -> str:
    return os.fsencode(path.as_posix()).decode("latin-1")


def _translated(glob: str) -> str | None:
    """A regular expression. Each wildcard but the last commits to its first match, so none takes long."""
    segments: list[list[str]] = [[]]
    for token in _TOKEN.findall(glob):
        if token in ("\\", "["):
            return None
        if token in ("/", "\\/"):
            segments.append([])
        else:
            segments[-1].append(token)
    stretches = [""]  # what lies between one "**/" and the next
    for number, tokens in enumerate(segments, 1):
        end = "" if number == len(segments) else "/"
        if len(tokens) != 1 or not tokens[0].startswith("**"):
            stretches[-1] += _segment(tokens) + end
        elif end:
            stretches.append("")
        else:
            stretches[-1] += ".*"
    return _joined(stretches, "(?:[^/]*/)*")


def _segment(tokens: list[str]) -> str:
    stretches = [""]
    for token in tokens:
        if token[0] == "*":
            stretches.append("")
        elif token[0] == "[":
            stretches[-1] += _bracket(token[1:-1])
        else:
            stretches[-1] += "[^/]" if token == "?" else re.escape(token[-1])
    return _joined(stretches, "[^/]*")


def _joined(stretches: list[str], wildcard: str) -> str:
    first, *rest = stretches
    middle = "".join(f"(?>{wildcard}?{stretch})" for stretch in rest[:-1])
    return first + middle + (wildcard + rest[-1] if rest else "")


def _bracket(inside: str) -> str:
    negated = inside[0] in "!^"
    members: set[str] = set()
    for member in _MEMBER.finditer(inside, negated):
        name, low, high = member.groups()
        if name is None:
            members.update(low[-1], map(chr, range(ord(low[-1]), ord((high or low)[-1]) + 1)))
        elif name in _CLASSES:
            members.update(_CLASSES[name])
        else:
            return "(?!)"
    return f"(?!/)[{'^' * negated}{''.join(map(re.escape, sorted(members)))}]"
