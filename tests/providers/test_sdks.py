"""Walks the installed SDKs. A failure means that a provider has added something: decide what it is, and list it."""

import re
import typing
from pathlib import Path

import anthropic
import openai
import pydantic
import pytest
from anthropic.types import Message, beta
from anthropic.types.beta.message_create_params import MessageCreateParamsBase
from openai.types import responses
from openai.types.chat import ChatCompletion, ChatCompletionContentPartParam
from openai.types.chat.completion_create_params import CompletionCreateParamsBase
from openai.types.responses.response_create_params import ResponseCreateParamsBase

from scaffold.clients.routes import route_of
from scaffold.providers.features import FIELDS, KINDS, Features
from scaffold.providers.replies import ending_of
from scaffold.providers.usage import Report

REPLIES = ChatCompletion, responses.Response, Message, beta.BetaMessage

# Read, and left unknown on purpose: each may start work that is billed, now or later.
ROUTES_THAT_MAY_SPEND = """
    agents/automations agents/automations/* agents/automations/*/invocations agents/automations/*/resume
    agents/environments agents/environments/templates agents/environments/templates/*
    agents/history_stores agents/history_stores/* agents/sessions agents/sessions/* agents/sessions/*/events
    audio/voice_consents audio/voice_consents/* audio/voices chatkit/sessions containers content_provenance_checks
    decisions evals/*/runs fine_tuning/alpha/graders/run fine_tuning/alpha/graders/validate fine_tuning/jobs
    fine_tuning/jobs/*/resume fine_tuning/checkpoints/*/permissions
    live/sessions live/sessions/*/accept live/sessions/*/fork live/sessions/*/refer
    realtime/calls realtime/calls/*/accept realtime/calls/*/refer realtime/client_secrets realtime/sessions
    realtime/transcription_sessions realtime/translations/client_secrets
    videos videos/*/remix videos/characters videos/edits videos/extensions
    compliance/review/cases/*/respond deployments deployments/* deployments/*/run deployments/*/unpause dreams
    environments environments/* environments/*/work/* environments/*/work/*/ack environments/*/work/*/heartbeat
    environments/*/work/*/stop memory_stores/*/memory_versions/*/redact
    sessions sessions/* sessions/*/events sessions/*/resources sessions/*/resources/*
    tunnels tunnels/*/certificates tunnels/*/reveal_token tunnels/*/rotate_token user_profiles user_profiles/*
    user_profiles/*/action_urls user_profiles/*/enrollment_url user_profiles/*/providers/google/data_controls
"""
FIELDS_THAT_BRING_CONTEXT = {"prompt"}
KINDS_THAT_BRING_CONTEXT = {"item_reference", "tool_addition"} | {
    f"video_{action}_call{output}" for action in ("read", "metadata") for output in ("", "_output")
}
TOOLS_WITHOUT_A_PRICE = {
    "code_interpreter",
    "code_execution",
    "image_generation",
    "programmatic_tool_calling",
}
TOOLS_WITHOUT_A_PRICE |= {"video_read", "wait"}


def posted_routes():
    call = r'self\._(post|get_api_list)\(\s*(?:path_template\(\s*)?f?"([^"?]+)((?:(?!def ).)*)'
    for sdk in (openai, anthropic):
        for file in (Path(sdk.__file__).parent / "resources").rglob("*.py"):
            for kind, path, rest in re.findall(call, file.read_text(encoding="utf-8"), re.DOTALL):
                if kind == "post" or 'method="post"' in rest:
                    yield re.sub(r"\{\w+\}", "*", path.removeprefix("/v1").removeprefix("/"))


def members(kind):
    """The types in a union, an optional or a list."""
    origin, inner = typing.get_origin(kind), typing.get_args(kind)
    if origin is typing.Literal or not inner:
        return [kind]
    return [each for arg in (inner[:1] if origin is typing.Annotated else inner) for each in members(arg)]


def fields(kind):
    if isinstance(kind, type) and issubclass(kind, pydantic.BaseModel):
        return {name: field.annotation for name, field in kind.model_fields.items()}
    return typing.get_type_hints(kind) if isinstance(kind, type) and issubclass(kind, dict) else {}


def literals(kind, *path):
    """The strings that may stand at a path of fields."""
    if not path:
        return {word for each in members(kind) for word in typing.get_args(each)}
    inner = (fields(each).get(path[0]) for each in members(kind))
    return {word for each in inner if each for word in literals(each, *path[1:])}


def samples(kind):
    """For each leaf of a type, a value that has that leaf alone."""
    for each in members(kind):
        if each is int:
            yield 1
        elif each is str or typing.get_origin(each) is typing.Literal:
            yield from typing.get_args(each) or ["text"]
        for name, inner in fields(each).items():
            for value in samples(inner):
                yield {name: [{"type": "message", **value}] if name == "iterations" else value}


def test_every_route_is_classified():
    routes = {route: route_of("POST", "/v1/" + route.replace("*", "id_1")).kind for route in posted_routes()}
    assert len(routes) > 200
    assert {route for route, kind in routes.items() if kind == "unknown"} <= set(
        ROUTES_THAT_MAY_SPEND.split()
    )
    assert [
        route for route in ROUTES_THAT_MAY_SPEND.split() if routes.get(route, "unknown") != "unknown"
    ] == []
    assert {route for route, kind in routes.items() if kind == "metered"} == {
        "chat/completions",
        "responses",
        "messages",
    }


@pytest.mark.parametrize("kind", [*REPLIES, beta.BetaRawMessageDeltaEvent])
def test_every_field_of_usage_is_classified(kind):
    report, found = Report(), 0
    for field in fields(kind).keys() & {"usage", "tool_usage"}:
        for sample in samples(fields(kind)[field]):
            report.add({field: sample})
            found += 1
    assert found > 5 and report.unknown == []


def test_every_ending_is_classified():
    endings = literals(ChatCompletion, "choices", "finish_reason") | literals(beta.BetaMessage, "stop_reason")
    endings |= literals(Message, "stop_reason") | literals(responses.Response, "incomplete_details", "reason")
    endings |= literals(responses.Response, "status") - {
        "failed",
        "queued",
        "in_progress",
    }  # errors as they are read
    assert len(endings) > 15
    assert [ending for ending in endings if ending_of(ending) is None] == []


@pytest.mark.parametrize(
    "kind", [CompletionCreateParamsBase, ResponseCreateParamsBase, MessageCreateParamsBase]
)
def test_every_field_of_a_request_is_classified(kind):
    assert len(kind.__annotations__) > 20
    assert kind.__annotations__.keys() - FIELDS <= FIELDS_THAT_BRING_CONTEXT


def test_every_kind_of_item_is_classified():
    unions = (
        responses.ResponseInputItemParam,
        responses.ResponseOutputItem,
        responses.ResponseInputContentParam,
    )
    unions += ChatCompletionContentPartParam, beta.BetaContentBlockParam, beta.BetaContentBlock
    kinds = {kind for union in unions for kind in literals(union, "type")}
    assert len(kinds) > 50 and kinds - KINDS <= KINDS_THAT_BRING_CONTEXT


def test_every_tool_is_classified():
    kinds = literals(responses.ToolParam, "type") | literals(beta.BetaToolUnionParam, "type")
    found = Features({"tools": [{"type": kind} for kind in kinds]}).unknown
    assert len(kinds) > 40
    assert {re.sub(r"_\d+$", "", each.name) for each in found if not each.reported} <= TOOLS_WITHOUT_A_PRICE
