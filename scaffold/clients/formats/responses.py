"""OpenAI's Responses."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from time import time

from ...runtime.protocol import Message, Reply, Request, ToolSchema, Usage
from .base import (
    Answer,
    Format,
    Json,
    Question,
    call_of,
    compact,
    content_of,
    listed,
    schema_of,
    schemas_of,
    string,
    text_part,
)

_LEAST_CAP = 16  # OpenAI refuses a lower one
_CALLS = ("function_call", "custom_tool_call")


class Responses(Format):
    turns = "input"
    keeps_turns = True
    caps = ("max_output_tokens",)

    def read_request(self, body: Json) -> Question:
        if body.get("background"):
            raise ValueError("with background=True the reply comes by another route")
        tools, other = schemas_of(body.get("tools") or (), "parameters")
        items, choice = body.get("input") or [], body.get("tool_choice")
        if isinstance(choice, dict):
            choice = choice.get("name")
            other = other if choice else "this tool_choice"
        request = Request(
            tuple(
                self.read_messages([{"role": "user", "content": items}] if isinstance(items, str) else items)
            ),
            max_tokens=self.own_cap(body),
            temperature=body.get("temperature"),
            tools=tools,
            schema=schema_of((body.get("text") or {}).get("format")),
            top_p=body.get("top_p"),
            tool_choice=choice,
        )
        instructions, conversation = string(body.get("instructions")), body.get("conversation")
        if isinstance(conversation, dict):
            conversation = conversation["id"]
        return Question(
            request,
            ({"role": "system", "content": instructions},) if instructions else (),
            least=_LEAST_CAP,
            continues=string(conversation or body.get("previous_response_id")) or None,
            needs_provider=next((name for name in ("conversation", "prompt") if body.get(name)), other),
        )

    def read_messages(self, items: Iterable[Json]) -> list[Message]:
        messages: list[Json] = []

        def turn() -> Json:
            """The model's message that is being put together: its reasoning, text and calls are separate items."""
            if not messages or messages[-1]["role"] != "assistant":
                messages.append({"role": "assistant", "content": ""})
            return messages[-1]

        for item in items:
            kind = item.get("type") or (
                "item_reference" if "id" in item and "role" not in item else "message"
            )
            if kind in _CALLS:
                turn().setdefault("tool_calls", []).append(call_of(*_call(item)))
            elif kind == "reasoning":
                turn()["reasoning_content"] = turn().get("reasoning_content", "") + _reasoning(item)
            elif kind.removesuffix("_output") in _CALLS:
                content = _content(item["output"])
                messages.append({"role": "tool", "tool_call_id": item.get("call_id"), "content": content})
            elif kind == "computer_call_output":
                messages.append(
                    {"role": "user", "content": [_part({**item["output"], "type": "input_image"})]}
                )
            elif kind != "message":  # a kind that we do not know still takes room
                turn()["content"] += compact({**item, "result": None} if "image" in kind else item)
            elif isinstance(content := _content(item["content"]), str) and item["role"] == "assistant":
                turn()["content"] += content
            else:
                messages.append({"role": string(item["role"]), "content": content})
        return list(messages)

    def read_reply(self, document: Json, answer: Answer) -> None:
        answer.id, answer.unfinished = document.get("id"), 0
        if document.get("status") == "failed":
            answer.error = document.get("error") or "failed"
        elif document.get("status") in ("queued", "in_progress"):
            raise ValueError("it is not finished")
        elif not answer.pieces() or document.get("output"):  # else the stream's pieces are all there is
            answer.text, answer.reasoning, answer.unseen = [], [], []
            for index, item in enumerate(listed(document, "output")):
                if item["type"] in _CALLS:
                    answer.calls[index] = list(_call(item))
                elif item["type"] == "reasoning":
                    answer.reasoning.append(_reasoning(item))
                elif item["type"] == "message":
                    answer.text += [
                        string(part.get("text") or part.get("refusal")) for part in item["content"]
                    ]
        answer.end((document.get("incomplete_details") or {}).get("reason") or document.get("status"))
        answer.read_usage(document)

    def read_event(self, event: Json, answer: Answer) -> None:
        kind = string(event.get("type"))
        if kind in ("response.completed", "response.incomplete", "response.failed"):
            self.read_reply(event["response"], answer)
        elif kind == "response.output_text.delta":
            answer.text.append(string(event["delta"]))
        elif kind in ("response.reasoning_text.delta", "response.reasoning_summary_text.delta"):
            answer.reasoning.append(string(event["delta"]))
        elif kind.endswith(".delta") and isinstance(event.get("delta"), str):
            answer.unseen.append(event["delta"])
        elif kind == "error" or event.get("error"):
            answer.error = event.get("error") or event

    def write_reply(self, reply: Reply, id: str, body: Json) -> Json:
        usage, cut = reply.usage or Usage(), reply.finish == "length"
        output = [_message(id, [_text(reply.text)], "completed")] if reply.text else []
        for index, call in enumerate(reply.tool_calls):
            fields = {"call_id": call.id, "name": call.name, "arguments": call.arguments}
            output.append({"type": "function_call", "id": f"fc_{id}{index}", "status": "completed", **fields})
        return {
            "id": f"resp_{id}",
            "object": "response",
            "created_at": int(time()),
            "model": body.get("model"),
            "status": "incomplete" if cut else "completed",
            "incomplete_details": {"reason": "max_output_tokens"} if cut else None,
            "output": output,
            "parallel_tool_calls": body.get("parallel_tool_calls", True),
            "tool_choice": body.get("tool_choice", "auto"),
            "tools": body.get("tools", []),
            "usage": {
                "input_tokens": usage.input_tokens,
                "input_tokens_details": {"cached_tokens": usage.cached_tokens, "cache_write_tokens": 0},
                "output_tokens": usage.output_tokens,
                "output_tokens_details": {"reasoning_tokens": 0},
                "total_tokens": usage.input_tokens + usage.output_tokens,
            },
        }

    def write_opening(self, id: str, body: Json, has_text: bool) -> Iterator[Json]:
        empty = {**self.write_reply(Reply(""), id, body), "status": "in_progress", "usage": None}
        yield {"type": "response.created", "response": empty}
        if has_text:
            yield {
                "type": "response.output_item.added",
                "output_index": 0,
                "item": _message(id, [], "in_progress"),
            }
            yield {"type": "response.content_part.added", **_place(id), "part": _text("")}

    def write_text(self, piece: str, id: str, body: Json) -> Json:
        return {"type": "response.output_text.delta", **_place(id), "delta": piece, "logprobs": []}

    def write_closing(self, reply: Reply, id: str, body: Json) -> Iterator[Json]:
        response = self.write_reply(reply, id, body)
        for index, item in enumerate(response["output"]):
            if item["type"] == "message":
                yield {"type": "response.output_text.done", **_place(id), "text": reply.text, "logprobs": []}
                yield {"type": "response.content_part.done", **_place(id), "part": _text(reply.text)}
            else:
                place, arguments = {"item_id": item["id"], "output_index": index}, item["arguments"]
                begun = {**item, "arguments": "", "status": "in_progress"}
                yield {"type": "response.output_item.added", "output_index": index, "item": begun}
                yield {"type": "response.function_call_arguments.delta", **place, "delta": arguments}
                done = {**place, "name": item["name"], "arguments": arguments}
                yield {"type": "response.function_call_arguments.done", **done}
            yield {"type": "response.output_item.done", "output_index": index, "item": item}
        yield {"type": f"response.{response['status']}", "response": response}

    def write_tool(self, tool: ToolSchema) -> Json:
        return {"type": "function", **vars(tool), "strict": False}

    def encode(self, event: Json, number: int) -> str:
        return super().encode({**event, "sequence_number": number}, number)


def _call(item: Json) -> tuple[str, str, str]:
    return string(item["call_id"]), string(item["name"]), string(item.get("arguments", item.get("input")))


def _reasoning(item: Json) -> str:
    return "".join(part["text"] for part in item.get("content") or item.get("summary") or ())


def _content(content: str | list[Json]) -> str | list[Json]:
    return content if isinstance(content, str) else content_of([_part(part) for part in content])


def _part(part: Json) -> Json:
    if "text" in part or "refusal" in part:
        return text_part(part.get("text") or part.get("refusal") or "")
    if part["type"] == "input_image" and part.get("image_url"):
        detail = {"detail": part["detail"]} if "detail" in part else {}
        return {"type": "image_url", "image_url": {"url": part["image_url"], **detail}}
    if part["type"] == "input_file":
        return {"type": "file", "file": {name: value for name, value in part.items() if name != "type"}}
    return part


def _text(text: str) -> Json:
    return {"type": "output_text", "text": text, "annotations": []}


def _message(id: str, content: list[Json], status: str) -> Json:
    return {"type": "message", "id": f"msg_{id}", "role": "assistant", "status": status, "content": content}


def _place(id: str) -> Json:
    return {"item_id": f"msg_{id}", "output_index": 0, "content_index": 0}
