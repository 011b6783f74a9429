"""A journal's steps as training samples."""

from __future__ import annotations

import json
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from operator import itemgetter
from statistics import fmean
from typing import Any, Literal, NamedTuple

from ..files import InputError, Source
from ..redaction import Redactor
from ..runtime.messages import Message, as_messages, as_text
from ..runtime.stops import REASONING
from .journal import JournalReader, RunRecord
from .saving import saving

_CLOSING_TAG = re.compile(r"</[\w-]+>")
_FENCE = re.compile(r"(`{3,}|~{3,}).*?\1", re.DOTALL)


Sample = dict[str, Any]


class _Step(NamedTuple):
    """A reply that may be learned from. `about` has the keys that every format adds."""

    request: dict[str, Any]
    reply: dict[str, Any]
    about: dict[str, Any]


def write_samples(
    journal: Source,
    output: Source,
    run_ids: Iterable[str] | None = None,
    *,
    successful: bool = False,
    format: Literal["steps", "chat", "preference"] = "steps",
    min_reward: float | None = None,
) -> int:
    """Write the whole replies as lines of JSON, and give the number of lines. See `docs/exporting.md`.

    Args:
        run_ids: The runs to take. None is all of them.
        successful: Take only the runs that ended with a value.
        min_reward: Take only replies with at least this reward; of a pair, that is the chosen one.

    Raises:
        JournalError: The journal cannot be read.
        InputError: It has none of these runs, or `output` cannot be written.
    """
    if format not in FORMATS or (min_reward is not None and math.isnan(min_reward)):
        raise InputError(f"The format is one of {', '.join(FORMATS)}, and the least reward a number")
    count, redact = 0, Redactor(content=True)
    with JournalReader(journal) as reader:
        groups = defaultdict(list)
        for run in reader.select(run_ids):
            if run.status == "done" or not successful:
                groups[run.call if format == "preference" else None].append(run)
        with saving(output, reader.path) as file:
            for runs in groups.values():
                steps = (step for run in runs for step in _steps(reader, run, redact))
                for sample in FORMATS[format](steps, redact):
                    if min_reward is None or (
                        sample["reward"] is not None and sample["reward"] >= min_reward
                    ):
                        file.write(json.dumps(sample) + "\n")
                        count += 1
    return count


def _steps(reader: JournalReader, run: RunRecord, redact: Redactor) -> Iterator[_Step]:
    rejected, frames = _rejected_before_format_3(reader, run), places(reader, run)
    nowhere = dict.fromkeys(("reward", "frame", "parent", "depth"))
    for step, request in reader.requests(run):
        reply = step.outcome
        whole = step.kind == "request" and "error" not in reply and reply.get("finish") != "length"
        if whole and not step.rejected and step.number not in rejected:
            about = {"model": step.name, "run_id": run.id, **frames.get(step.frame, nowhere)}
            yield _Step(request, reply, {**about, **_tokens(request, reply, redact)})


def places(reader: JournalReader, run: RunRecord) -> dict[bytes, dict[str, Any]]:
    """Each frame's place in the tree, and its reward: its own, or else that of its nearest ancestor with one."""
    rewards, children = reader.rewards(run), defaultdict(list)
    for frame in reader.frames(run):
        children[frame.parent].append(frame)
    found: dict[bytes, dict[str, Any]] = {}
    above: dict[str, Any] = {"reward": None, "frame": None, "depth": 0}
    waiting = [(frame, above) for frame in children.pop(None, ())]
    while waiting:
        frame, above = waiting.pop()
        reward = rewards.get(frame.key, above["reward"])
        place = {"reward": reward, "frame": frame.id, "parent": above["frame"], "depth": above["depth"] + 1}
        found[frame.key] = place
        waiting += [(child, place) for child in children.pop(frame.key, ())]
    return found


def _tokens(request: dict[str, Any], reply: dict[str, Any], redact: Redactor) -> Sample:
    """What was sampled, for a trainer. Not the scores of `choose`, nor tokens that spell a credential."""
    if "logprobs" not in reply or "options" in request:
        return {}
    text, pairs = reply["tokens"], reply["logprobs"]
    if redact(text) != text or len(text) != sum(size for size, _ in pairs):
        return {}
    ids = {"token_ids": reply["token_ids"]} if "token_ids" in reply else {}
    return {"logprobs": [logprob for _, logprob in pairs], **ids}


def _as_steps(steps: Iterable[_Step], redact: Redactor) -> Iterator[Sample]:
    for request, reply, about in steps:
        prompt, prefix = request["prompt"], request.get("prefill", "")
        user, content = _user(prompt), redact(_content(request, reply))
        if content and (user or prefix):  # else there is nothing to learn, or nothing to learn it from
            sample = {"user": user, "assistant_prefix": prefix, "assistant_content": content}
            chat = {} if isinstance(prompt, str) else {"messages": prompt}
            tools = {"tools": request["tools"]} if "tools" in request else {}
            yield {**sample, **chat, **tools, **about}


def _as_chats(steps: Iterable[_Step], redact: Redactor) -> Iterator[Sample]:
    """TRL's conversational form. The last message is the reply. It starts with `prefill`, which is not the model's."""
    for request, reply, about in steps:
        calls = [
            {
                "id": call["id"],
                "type": "function",
                "function": {"name": call["name"], "arguments": redact(call["arguments"])},
            }
            for call in reply.get("tool_calls", ())
        ]
        text = reply["text"] if calls else _content(request, reply)
        said = {"role": "assistant", "content": request.get("prefill", "") + redact(text)}
        messages = [*as_messages(request["prompt"]), {**said, "tool_calls": calls} if calls else said]
        tools = [{"type": "function", "function": tool} for tool in request.get("tools", ())]
        if text or calls:
            yield {
                "messages": list(map(_for_a_template, messages)),
                **({"tools": tools} if tools else {}),
                **({"prefill": request["prefill"]} if "prefill" in request else {}),
                **about,
            }


def _as_pairs(steps: Iterable[_Step], redact: Redactor) -> Iterator[Sample]:
    """For each prompt in a group, the replies with the highest and the lowest mean reward."""
    prompts: dict[str, dict[str, list[Sample]]] = defaultdict(lambda: defaultdict(list))
    for chat in _as_chats((step for step in steps if step.about["reward"] is not None), redact):
        *prompt, reply = map(_without_ids, chat["messages"])
        prompts[json.dumps([prompt, chat.get("tools")])][json.dumps(reply)].append(chat)
    for replies in prompts.values():
        means = [(fmean(chat["reward"] for chat in same), same[0]) for same in replies.values()]
        (low, worst), (high, best) = min(means, key=itemgetter(0)), max(means, key=itemgetter(0))
        if low < high:
            *prompt, chosen = best.pop("messages")
            pair = {"prompt": prompt, "chosen": [chosen], "rejected": worst["messages"][-1:], **best}
            yield {**pair, "reward": high, "rejected_reward": low, "rejected_run_id": worst["run_id"]}


FORMATS = {"steps": _as_steps, "chat": _as_chats, "preference": _as_pairs}


def _for_a_template(message: Message) -> Sample:
    """Chat templates take a call's arguments as an object, and no null as content."""
    plain = {**message, "content": message.get("content") or ""}
    if calls := message.get("tool_calls"):
        plain["tool_calls"] = [{**call, "function": dict(call["function"])} for call in calls]
        for call in plain["tool_calls"]:
            with suppress(ValueError, TypeError):
                call["function"]["arguments"] = json.loads(call["function"]["arguments"])
    return plain


def _without_ids(message: Message) -> object:
    """A provider makes up new ones for each run."""
    return message["role"], message["content"], [call["function"] for call in message.get("tool_calls", ())]


def _user(prompt: str | list[dict[str, Any]]) -> str:
    lone = not isinstance(prompt, str) and [message["role"] for message in prompt] == ["user"]
    return as_text(prompt).removeprefix("user: ") if lone else as_text(prompt)


def _content(request: dict[str, Any], reply: dict[str, Any]) -> str:
    text: str = reply["text"]
    if calls := reply.get("tool_calls"):
        return text + "".join(f"{call['name']}({call['arguments']})" for call in calls)
    return text + (reply.get("stop") or _stripped_stop(request, text))


def _stripped_stop(request: dict[str, Any], text: str) -> str:
    """The stop that a provider removed without naming it: the closing tag of a block that is still open."""
    tags: list[str] = [stop for stop in request.get("stop", ()) if _CLOSING_TAG.fullmatch(stop)]
    for written in (text, request.get("prefill", "") + text):
        plain = _FENCE.sub("", REASONING.sub("", written))
        openings = [(plain.find(f"<{tag[2:]}", plain.rfind(tag) + 1), tag) for tag in tags]
        if unclosed := [(at, tag) for at, tag in openings if at >= 0]:
            return min(unclosed)[1]
        if any(tag in plain for tag in tags):
            break
    return ""


def _rejected_before_format_3(reader: JournalReader, run: RunRecord) -> set[int]:
    """Older steps have no mark. But the frame's next request says that it is a retry, or the frame gave up."""
    if all(step.rejected is not None for step in reader.steps(run)):
        return set()
    rejected, unmarked = set(), set()
    latest: dict[bytes | None, tuple[int, int]] = {}  # for each frame, a step and the hash of its prefill
    for step, request in reader.requests(run):
        if step.kind == "request" and "error" not in step.outcome:
            number, before = latest.get(step.frame, (0, None))
            prefill = hash(request.get("prefill", ""))
            # Format 1 counted no rejections. There a call or a return was asked for again from the same text.
            if step.outcome.get("rejections") or prefill == before:
                rejected.add(number)
            latest[step.frame] = step.number, prefill if "</call>" in request.get("stop", ()) else 1
            unmarked |= {step.number} if step.rejected is None else set()
    failed = [
        f for f in reader.frames(run) if f.status == "failed" and str(f.outcome).startswith("ProtocolError")
    ]
    gave_up = {frame.key for frame in failed} - {frame.parent for frame in failed}
    return unmarked & (rejected | {latest[key][0] for key in gave_up if key in latest})
