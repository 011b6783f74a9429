"""The page in real Chromium."""

import anyio
import pytest

from scaffold import Limits, Reply, Tool, ToolCall, gather, gen, recursive, self_call
from scaffold.bundled import recursive_model
from scaffold.record.page import write_page
from scaffold.testing import Scripted
from scaffold.tools import call_tool

expect = pytest.importorskip("playwright.sync_api").expect

SELECTED = ".row[aria-selected=true] .arguments"


@recursive
async def tree(name: str, height: int, bad: str = ""):
    await gen(f"Think about part {name}.")
    if name == bad:
        raise ValueError(f"no good at {name}")
    for side in "lr" if height else "":
        await self_call(name + side, height - 1, bad) if bad else await self_call(name + side, height - 1)
    return len(name)


def fields(page, within="#detail .step"):
    labels, texts = page.locator(f"{within} .fields dt"), page.locator(f"{within} .fields pre")
    return list(zip(labels.all_text_contents(), texts.all_text_contents(), strict=True))


def picture(page, canvas):
    return page.locator(canvas).evaluate("canvas => canvas.toDataURL()")


def test_each_frame_shows_its_exact_prompts_replies_tokens_and_cost(record, show):
    task = "A task that is long enough to be stored as a difference: é 😀 \n\t end "
    model = Scripted(
        "first <call>sub</call>", "<return>4</return>", "<return>done</return>", price=(0.01, 0.02)
    )
    record(recursive_model(prefix_root=True), task, model=model, limits=Limits(frame_tokens=200))
    page = show()
    assert fields(page) == [
        ("Prompt", task),
        ("Reply", "first <call>sub</call>"),
        ("Prompt", task),
        ("Prefill", "first 4"),
        ("Reply", "<return>done</return>"),
    ]
    cost = len(task) * 0.01 + 22 * 0.02
    expect(page.locator(".step").first).to_contain_text(f"{len(task)} in, 22 out · ${cost:.2f}")
    peak = len(task) + len("first 4<return>done</return>")
    summary = f"Active context peaks at {peak} tokens under a bound of 200, over 61 generated"
    expect(page.locator("#plot")).to_have_attribute("aria-label", summary)
    page.locator(".call .link").click()
    assert fields(page) == [("Prompt", task + "sub"), ("Reply", "<return>4</return>")]


def test_users_text_stays_text(record, show):
    markup = '</script><!--<script><img src="x"><b>bold</b> &amp; $data ${x} \u2028'

    @recursive(name=markup)
    async def echo(text):
        raise ValueError(await gen([{"role": markup, "content": text}], using=lambda _: markup))

    record(echo, markup, run_id=markup)
    page = show()
    assert fields(page) == [(markup, markup), ("Reply", markup)]
    assert page.locator("h1").text_content() == markup
    page.locator("#search").fill("<b>bold")
    expect(page.locator("#matches")).to_have_text("1 of 1")
    assert page.locator("img, b").count() == 0


def test_it_opens_where_the_fatal_error_began_and_goes_to_caught_ones_by_key(record, show):
    @recursive
    async def main():
        with pytest.raises(ValueError, match="no good"):
            await tree("a", 2, "alr")
        await tree("b", 5, "brrlrl")

    record(main)
    page = show()
    expect(page.locator(SELECTED)).to_contain_text("brrlrl, 0")
    expect(page.locator(SELECTED)).to_be_in_viewport()
    expect(page.locator("#detail pre.error")).to_have_text("ValueError: no good at brrlrl")
    expect(page.locator("#marks button")).to_have_text("2 failed")
    page.keyboard.press("e")
    expect(page.locator(SELECTED)).to_contain_text("alr, 0")


def test_the_keyboard_moves_folds_and_searches(record, show):
    record(tree, "t", 2)
    page = show()
    for key, name, rows in [
        ("ArrowDown", "tl, 1", 7),
        ("ArrowLeft", "tl, 1", 5),
        ("ArrowDown", "tr, 1", 5),
        ("ArrowRight", "trl, 0", 5),
        ("f", "tr, 1", 3),
        ("ArrowLeft", "t, 2", 3),
    ]:
        page.keyboard.press(key)
        assert (page.locator(SELECTED).inner_text(), page.get_by_role("treeitem").count()) == (name, rows)
    page.keyboard.press("/")
    page.keyboard.insert_text("about PART tr")  # only prompts and replies hold this
    expect(page.locator("#matches")).to_have_text("1 of 3")
    page.keyboard.press("Enter")
    expect(page.locator(SELECTED)).to_have_text("trl, 0")
    expect(page.locator("#detail mark").first).to_have_text("about part tr")
    page.keyboard.press("Escape")
    page.keyboard.type("NN")
    expect(page.locator(SELECTED)).to_have_text("trr, 0")
    page.wait_for_url(f"**frame={page.locator('#detail .figures dd').last.inner_text()}&step=*")
    page.reload()
    expect(page.locator(SELECTED)).to_have_text("trr, 0")


def test_the_charts_select_and_the_icicle_zooms(record, show):
    record(tree, "t", 2)
    page = show()
    icicle = page.locator("#icicle")
    second_row = {"x": icicle.bounding_box()["width"] - 5, "y": 80}
    icicle.click(position=second_row)
    expect(page.locator(SELECTED)).to_have_text("tr, 1")
    page.keyboard.press("+")
    expect(page.locator("#icicle-note")).to_have_text("Depth 2 to 3 of 3")
    icicle.click(position=second_row)
    expect(page.locator(SELECTED)).to_have_text("trr, 0")
    page.locator("#plot").click(position={"x": 40, "y": 40})
    expect(page.locator(SELECTED)).to_have_text("t, 2")
    expect(page.locator("#zoom-out")).to_be_disabled()


def test_it_follows_light_and_dark(record, show):
    record(tree, "t", 1)
    page = show()
    light = picture(page, "#icicle")
    page.emulate_media(color_scheme="dark")
    expect(page.locator("body")).to_have_css("background-color", "rgb(14, 17, 24)")
    assert picture(page, "#icicle") != light
    page.keyboard.press("t")
    assert picture(page, "#icicle") == light


def test_a_run_that_is_going_on_opens_at_the_frame_at_work(record, show, journal):
    @recursive
    async def level(depth):
        await gen(f"level {depth}")
        if depth < 3:
            return await self_call(depth + 1)
        return write_page(journal, journal.with_name("page.html"))

    assert record(level, 1) is None
    page = show(write=False)
    expect(page.locator("#status")).to_have_text("unfinished")
    expect(page.locator(SELECTED)).to_have_text("3")
    assert fields(page) == [("Prompt", "level 3"), ("Reply", "LEVEL 3")]


def test_a_deadline_opens_at_the_frame_that_was_waiting(record, show):
    @recursive
    async def wait(seconds):
        await anyio.sleep(seconds)

    async def main():
        await gather(wait(3600), wait(0))

    record(main, limits=Limits(seconds=2))
    page = show()
    expect(page.locator(SELECTED)).to_have_text("3600")
    expect(page.locator("#notice")).to_contain_text("seconds=2")


def test_tool_steps_and_failed_requests_are_shown(record, show):
    def divide(a: int, b: int) -> float:
        """Divide."""
        return a / b

    async def main():
        tool = Tool(divide)
        reply = await gen("use it", tools=[tool.schema])
        await call_tool(reply.tool_calls[0], [tool])
        await gen("more")

    call = ToolCall("1", "divide", '{"a": 6, "b": 3}')
    record(main, model=Scripted(Reply("", "tool_calls", tool_calls=(call,)), OSError("down")))
    page = show()
    expect(page.locator("#marks button")).to_have_text("1 failed")  # and not the frame that it ended too
    assert fields(page) == [
        ("Prompt", "use it"),
        ("Tool calls", 'divide({"a": 6, "b": 3})'),
        ("Arguments", call.arguments),
        ("Result", "2.0"),
        ("Prompt", "more"),
        ("Error", "OSError: down"),
    ]


def test_the_picker_opens_the_failed_run_and_reaches_the_others(record, show):
    record(tree, "a", 1)
    record(tree, "b", 1, "bl")
    record(tree, "c", 0, limits=Limits(frames=0))
    record(tree, "d", 0)
    page = show()
    expect(page.locator("#runs")).to_have_value("2")
    expect(page.locator("#detail")).to_contain_text("no frames")
    page.locator("#runs").select_option("1")
    expect(page.locator(SELECTED)).to_contain_text("bl, 0")


def test_after_an_edit_only_the_current_steps_are_shown(record, show):
    shared = "The instructions, which every request of this scaffold begins with. "
    for wording in ("old", "new"):

        async def main(wording=wording):
            await gen(shared + wording)
            await gen(shared + "kept")

        record(main, run_id="r")
    assert sorted(text for label, text in fields(show()) if label == "Prompt") == [
        shared + "kept",
        shared + "new",
    ]


def test_a_depth_of_ten_thousand_and_a_long_frame_stay_small_in_the_document(record, show):
    async def model(prompt):
        return "ok"

    @recursive
    async def down(depth):
        if depth < 10_000:
            return await self_call(depth + 1)
        for number in range(1000):
            await gen(f"The same long beginning of each prompt, and then {number}")
        raise ValueError("bottom")

    record(down, 1, model=model)
    page = show()
    expect(page.locator(SELECTED)).to_have_text("10000")
    expect(page.locator(SELECTED)).to_be_in_viewport()
    assert fields(page)[-2] == ("Prompt", "The same long beginning of each prompt, and then 999")
    assert page.locator("main *").count() < 1000
    page.get_by_role("button", name="First").click()
    assert fields(page)[0][1].endswith("then 0")
