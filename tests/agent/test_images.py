import io

import PIL.Image
import pytest

from scaffold import GeneratorError, Image, InputError, Limits, Runtime, Tool
from scaffold.bundled import agent
from scaffold.testing import Scripted

PICTURE = PIL.Image.new("RGB", (64, 64), "red")


def encoded(kind):
    PICTURE.save(file := io.BytesIO(), kind)
    return file.getvalue()


def urls(message):
    return [part["image_url"]["url"] for part in message["content"] if part["type"] == "image_url"]


@pytest.mark.parametrize("kind", ["png", "jpeg", "gif", "webp"])
def test_an_image_goes_with_the_task_whatever_its_file_is_called(tmp_path, provider, kind):
    (tmp_path / "photo.png").write_bytes(encoded(kind) + bytes(500_000))
    provider.script("Red")
    runtime = Runtime(provider.model("openai/gpt-4o-mini"), limits=Limits(frame_tokens=20_000))
    assert runtime.run_sync(agent(), "Which colour?", Image.open(tmp_path / "photo.png")).value == "Red"
    [url] = urls(provider.requests[0]["messages"][0])
    assert url.startswith(f"data:image/{kind};base64,") and Image(url).url == url


def test_a_task_may_be_the_parts_of_a_message():
    picture = {"type": "image_url", "image_url": {"url": Image(encoded("png") + bytes(50_000)).url}}
    parts, script = [{"type": "text", "text": "Which colour?"}, picture], Scripted("Red")
    Runtime(script, limits=Limits(frame_tokens=5000)).run_sync(agent(), parts)
    assert script.requests[0].prompt[0]["content"] == parts
    for wrong in (7,), ([{"role": "user"}],), ("Read", ["notes.txt"]):
        with pytest.raises(TypeError, match=r"A task is text|Expected a Document"):
            Runtime(script).run_sync(agent(), *wrong)


def test_what_is_no_image_is_refused_with_its_name(tmp_path):
    (tmp_path / "notes.png").write_text("hello")
    for name, said in ("notes.png", "not a PNG"), ("gone.png", "No such file"):
        with pytest.raises(InputError, match=f"{name}: .*{said}"):
            Image.open(tmp_path / name)
    with pytest.raises(ValueError, match=r"use Image\.open"):
        Image("photo.png")


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (Image(encoded("png")), "[Image]"),
        (encoded("png"), "[Image]"),
        (PICTURE, "[Image]"),
        ({"sales": 3, "chart": PICTURE}, '{"sales":3,"chart":"[Image 1]"}'),
    ],
    ids=["ours", "bytes", "pillow", "nested"],
)
def test_a_tools_image_follows_all_the_results(calls, value, text):
    script = Scripted(calls(("draw", {}), ("other", {})), "Red")
    tools = [Tool(lambda: value, name="draw"), Tool(lambda: "x", name="other")]
    Runtime(script).run_sync(agent(tools=tools), "Draw")
    drawn, other, shown = script.requests[1].prompt[-3:]
    assert (drawn["content"], other["role"], shown["role"]) == (text, "tool", "user")
    assert urls(shown)[0].startswith("data:image/png;base64,")


def test_a_model_that_cannot_see_is_told_of_a_tools_image_and_refused_a_tasks(calls):
    script = Scripted(calls(("draw", {})), "Sorry")
    script.vision = False
    Runtime(script).run_sync(agent(tools=[Tool(lambda: PICTURE, name="draw")]), "Draw")
    assert script.requests[1].prompt[-1]["content"] == "[Image]\n[Images not shown: you read only text]"
    with pytest.raises(GeneratorError, match="scripted reads only text"):
        Runtime(script).run_sync(agent(), "Look", Image(encoded("png")))


def test_images_that_do_not_fit_are_named(calls):
    script = Scripted(calls(("draw", {})), "Sorry")
    tool = Tool(lambda: [PICTURE] * 40, name="draw")
    Runtime(script, limits=Limits(frame_tokens=2500)).run_sync(agent(tools=[tool]), "Draw")
    assert script.requests[1].prompt[-1]["content"].endswith("there is no room for them]")
