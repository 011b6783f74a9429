"""Steps in the page: what went wrong, and requests as conversations. In real Chromium."""

import json

import pytest

from scaffold import (
    GeneratorError,
    Paused,
    Reply,
    ToolCall,
    ToolResult,
    approval,
    current_frame,
    gen,
    pause,
    recursive,
)
from scaffold.bundled import agent, code_agent
from scaffold.testing import Scripted
from scaffold.tools import Workspace, call_tool

expect = pytest.importorskip("playwright.sync_api").expect

PIXEL = (
    "data:image/png;base64,"
    "iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAYAAAAfFcSJAAAADUlEQVR42mP8z8BQDwAEhQGAhKmMIQAAAABJRU5ErkJggg=="
)


def calls(name, **arguments):
    return Reply("", "tool_calls", tool_calls=(ToolCall(f"{name}{arguments}", name, json.dumps(arguments)),))


def divide(a: int, b: int) -> float:
    """A description that would crowd the page."""
    return a / b


def texts(page, within="#detail .step"):
    return page.locator(f"{within} pre").all_text_contents()


def test_each_kind_of_trouble_shows_in_the_tree_and_is_reached_in_turn(record, show):
    @recursive
    async def hurried():
        current_frame().note_forced("requests")
        return await gen("A number?", output=int)

    async def main():
        await agent(tools=[divide])("Divide")
        await hurried()

    model = Scripted(
        GeneratorError("busy", retryable=True, retry_after=0),
        calls("divide", a=1, b=0),
        calls("divide", a=7, b=1),
        calls("divide", a=2, b=1),
        calls("multiply"),
        "2",
        "many",
        "3",
    )
    assert record(main, model=model, hooks=[approval(lambda call: "7" not in call.arguments)]) is None
    page = show()
    assert [row.locator(".badge").all_text_contents() for row in page.get_by_role("treeitem").all()] == [
        [],
        ["2 failed", "refused", "retried"],
        ["retried", "forced"],
    ]
    wanted = page.locator(".wanted .badge, .note")
    expect(page.locator(".wanted")).to_contain_text("ZeroDivisionError")
    for key, word in [
        ("e", "refused"),
        ("e", "failed"),
        ("e", "after 1 rejected"),
        ("e", "requests was near"),
    ]:
        page.keyboard.press(key)
        expect(wanted.last).to_contain_text(word)
    for key, word in [("e", "2 attempts"), ("E", "requests was near")]:
        page.keyboard.press(key)
        expect(wanted.last).to_contain_text(word)
    page.get_by_role("button", name="1 refused").click()
    expect(page.locator(".wanted")).to_contain_text('"a": 7')
    page.get_by_role("treeitem").first.locator(".twist").click()
    expect(page.locator(".row .badge")).to_have_text(["2 failed", "refused", "2 retried", "forced"])


def test_a_paused_run_opens_at_its_question_and_later_shows_the_answer(record, show):
    @recursive
    async def refund():
        return await pause("How much?", output=int)

    async def main():
        return await refund()

    paused = record(main, run_id="r")
    assert isinstance(paused, Paused)
    page = show()
    expect(page.locator("#notice")).to_have_text("This run waits for 1 answer.")
    expect(page.locator("#detail .step")).to_contain_text(paused.questions[0].id)
    expect(page.locator("#marks button")).to_have_text("1 paused")
    assert record(main, run_id="r", answers={paused.questions[0].id: 40}) is None
    page = show()
    page.reload()
    page.get_by_role("treeitem").last.click()
    assert (texts(page), page.locator("#marks").is_hidden()) == (["How much?", "40"], True)


def test_a_conversation_says_each_thing_once_and_unfolds_to_the_exact_request(record, show):
    model = Scripted(calls("divide", a=6, b=3), "It is 2")
    record(agent(tools=[divide], instructions="Be exact."), "6 / 3?", model=model)
    page = show()
    call = '{"a": 6, "b": 3}'
    assert texts(page) == ["6 / 3?", f"divide({call})", call, "2.0", "It is 2"]
    last = page.locator(".step").last
    last.get_by_text("All 4 messages").click()
    assert texts(last, "details") == ["Be exact.", "6 / 3?", f"divide({call})", "2.0"]
    last.get_by_text("2 tools: divide, delegate").click()
    expect(last).to_contain_text("would crowd the page")
    page.locator("#search").fill("be EXACT")
    expect(page.locator(".wanted mark")).to_be_visible()


def test_a_long_prompt_that_grows_shows_only_what_is_new(record, show):
    rules = "A rule that every prompt repeats.\n" * 20

    async def main():
        await gen(rules + "first")
        await gen(rules + "first and second")

    record(main, model=Scripted("a", "b"))
    assert texts(show()) == [rules + "first", "a", "first and second", "b"]


def test_images_are_drawn_and_none_is_fetched(record, show):
    def camera() -> ToolResult:
        return ToolResult("a picture", images=(PIXEL,))

    async def main():
        parts = [
            {"type": "image_url", "image_url": {"url": url}} for url in (PIXEL, "http://x.invalid/a.png")
        ]
        await gen([{"role": "user", "content": [{"type": "text", "text": "Look"}, *parts]}])
        await call_tool(ToolCall("1", "camera", "{}"), [camera])

    model = Scripted("red")
    model.vision = True
    record(main, model=model)
    page = show()
    assert texts(page) == ["Look", "Image at http://x.invalid/a.png", "red", "{}", "a picture"]
    assert page.locator("img").evaluate_all("all => all.map((image) => image.naturalWidth)") == [1, 1]


def test_code_stands_apart_from_its_output_and_its_failure_is_marked(record, show):
    blocks = ["print(6 * 7)", "1 / 0", "done(42)"]
    record(code_agent(), "6 * 7?", model=Scripted(*(f"Next:\n```python\n{code}\n```" for code in blocks)))
    page = show()
    expect(page.locator("pre.source")).to_have_text(blocks)
    expect(page.locator(".step").nth(1).locator("dt").first).to_have_text("Output")
    expect(page.locator(".wanted .badge")).to_have_text("code failed")
    expect(page.locator(".wanted pre.error")).to_contain_text("ZeroDivisionError")


def test_an_edit_shows_as_a_diff(record, show, tmp_path):
    (tmp_path / "add.py").write_text("def add(a, b):\n    return a - b\n")
    model = Scripted(
        calls("edit_file", path="add.py", old="a - b", new="a + b  # <b>"),
        calls("write_file", path="notes", content="Mended\n"),
        "Done",
    )
    assert record(agent(tools=Workspace(tmp_path, shell=False).tools), "Mend it", model=model) is None
    page = show()
    expect(page.locator(".diff strong")).to_have_text(["add.py", "notes"])
    assert page.locator(".diff del").all_text_contents() == ["-    return a - b"]
    assert page.locator(".diff ins").all_text_contents() == ["+    return a + b  # <b>", "+Mended"]
