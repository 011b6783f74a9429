"""The page with many runs, and as the console of a service."""

import threading
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import Literal

import anyio
import pytest
from record.test_runs_by_id import listed
from serve.conftest import asked, client, serve  # noqa: F401
from view.test_follow import SELECTED, leaf, serving

from scaffold import BudgetExceeded, Limits, Reply, Runtime, Usage, any_of, gather, gen, pause, recursive
from scaffold.bundled import code_agent
from scaffold.serve import app
from scaffold.testing import Scripted

expect = pytest.importorskip("playwright.sync_api").expect


@dataclass
class Refund:
    dollars: int
    way: Literal["card", "voucher"]


@recursive
async def desk(ticket: str):
    await leaf(ticket)
    return await pause("What do we refund?", output=Refund)


@pytest.fixture
def tab(browser):
    problems = []
    with closing(
        browser.new_context(http_credentials={"username": "any", "password": "ann-token"})
    ) as context:
        page = context.new_page()
        page.on("pageerror", problems.append)
        yield page
    assert problems == []


def figure(page, where, label):
    return page.locator(f"{where} div").filter(has=page.locator(f"dt:text-is('{label}')")).locator("dd")


def test_the_list_filters_and_searches_all_runs(record, show):
    for n in range(12):
        record(leaf, f"q{n}", model=lambda _, n=n: "a needle" if n in (3, 7) else "hay", run_id=f"run{n}")
    record(desk, "waits", run_id="last")
    page = show()
    page.locator("#search").fill("needle")
    page.get_by_text("In 2 other runs").click()
    expect(page.locator("#list-rows tr")).to_have_count(2)
    expect(page.locator("#list-rows tr").first.locator("td")).to_contain_text(
        ["run7", "q7", "a needle", "done", "$0"]
    )
    page.locator("#list-rows tr").last.click()
    expect(page.locator(SELECTED)).to_have_text("q3")
    page.get_by_role("button", name="All runs").click()
    expect(page.locator("#list-rows tr")).to_have_count(13)
    page.locator("#list-status").select_option("paused")
    expect(page.locator("#list-rows tr")).to_contain_text(["waits"])


def test_totals_are_those_of_the_listing(record, show, journal):
    class Priced:
        name, price = "priced", (1.0, 1.0)

        async def generate(self, request):
            await (anyio.sleep_forever() if "slow" in request.text else anyio.sleep(0.05))
            return Reply("yes", usage=Usage(1, 1, cost=2.0))

    async def main():
        await any_of([leaf("slow"), leaf("quick")])
        with suppress(BudgetExceeded):
            await gen("refused")

    assert record(main, model=Priced(), limits=Limits(requests=2), run_id="one") is None
    row, page = listed(journal)["one"], show()
    assert row["cost"] > 2
    expect(figure(page, "#totals", "Requests")).to_have_text("2")
    expect(figure(page, "#totals", "Cost")).to_have_text(f"${row['cost']:.2f}")
    expect(figure(page, "#detail", "Cost")).to_contain_text(f"${row['cost']:.2f} with calls")
    page.get_by_role("treeitem").filter(has_text="slow").click()
    expect(figure(page, "#detail", "Cancelled")).to_have_text("1 request")


def test_a_link_keeps_its_place_as_the_run_grows_and_an_unknown_one_says_so(record, show):
    @recursive
    async def twice(name):
        return await gen(name), await gen("again")

    async def main():
        return await gather(*map(twice, names))

    names = "b"
    record(main, run_id="one")
    page = show()
    page.get_by_role("treeitem").last.click()
    page.get_by_text("Request 2").click()
    page.wait_for_url("**step=*")
    link, names = page.url.partition("#")[2], "ab"
    record(main, run_id="one")
    page = show()
    page.evaluate("link => location.hash = link", link)
    expect(page.locator(SELECTED)).to_have_text("b")
    expect(page.locator(".wanted")).to_contain_text("AGAIN")
    page.evaluate("location.hash = 'run=one&frame=6'")
    expect(page.locator("#notice")).to_have_text("This run has no frame 6.")
    page.evaluate("location.hash = 'run=two'")
    expect(page.locator("#notice")).to_contain_text("no run two")
    expect(page.locator("main")).to_be_hidden()


def test_a_saved_question_shows_its_fields_and_its_command_and_fits_a_phone(record, show):
    question = record(desk, "kettle", run_id="one").questions[0]
    page = show()
    page.set_viewport_size({"width": 360, "height": 740})
    expect(page.locator("#detail")).to_contain_text("dollars: a whole number\nway: card, voucher")
    expect(page.locator("#detail")).to_contain_text(f"one --journal JOURNAL --answer {question.id}=VALUE")
    page.get_by_role("treeitem").last.click()
    cut = "[...document.querySelectorAll('html, h1, h2, .bar, .step > .line, .step > .line > *')]"
    assert (
        page.evaluate(f"{cut}.filter(e => e.scrollWidth > e.clientWidth + 1).map(e => e.textContent)") == []
    )


@pytest.mark.parametrize("code", ["```\n1 / 0\n```", "```Python\n1 / 0\n```", "print(1 / 0)"])
def test_code_that_raised_is_marked_whatever_its_fence(record, show, code):
    pytest.importorskip("pydantic_monty")
    record(code_agent(), "Divide", model=Scripted(code, "```python\ndone('no')\n```"))
    expect(show().get_by_text("code failed")).to_be_visible()


def test_following_starts_before_the_journal_and_keeps_scrolling_and_selection(tab, record, journal):
    gate = threading.Event()

    @recursive
    async def late():
        await anyio.to_thread.run_sync(gate.wait)
        return [await leaf(f"new{n}") for n in range(5)]

    @recursive
    async def early():
        await gen("select me")
        await gather(*(leaf(f"old{n}") for n in range(60)))
        await anyio.to_thread.run_sync(gate.wait)
        await gen("more")

    async def main():
        await gather(late(), early())

    running = threading.Thread(target=record, args=[main])
    with serving(journal) as server:
        tab.goto(server.url)
        expect(tab.locator("#notice")).to_have_text("Waiting for the first run.")
        running.start()
        try:
            expect(figure(tab, "#totals", "Frames")).to_have_text("63")
            tab.locator("#tree").press("Home")
            tab.get_by_role("treeitem").filter(has_text="early").click()
            tab.get_by_role("button", name="First").click()
            tab.locator("pre.reply").first.select_text()
            tab.locator("#tree").evaluate("tree => tree.scrollTop = 26 * 20")
            expect(tab.get_by_role("treeitem").first).to_have_id("frame20")
            top = tab.get_by_role("treeitem").first.text_content()
        finally:
            gate.set()
            running.join()
        expect(tab.locator("#status")).to_have_text("done")
        expect(tab.get_by_role("treeitem").first).to_have_id("frame25")
        assert tab.get_by_role("treeitem").first.text_content() == top
        assert tab.evaluate("String(getSelection())").strip() == "SELECT ME"


def test_the_console_answers_forks_and_cancels(tab, serve, client, location):  # noqa: F811
    url = serve(app(Runtime(str.upper, journal=location), desk, tokens={"ann": "ann-token", "bob": "b"})).url
    ann, bob = client(url, "ann-token"), client(url, "b")
    bob.start("desk", "one", ticket="bob's kettle")
    ann.settled(ann.start("desk", "one", ticket="ann's kettle"))
    tab.goto(url)
    tab.get_by_label("dollars").fill("lots")
    tab.get_by_label("way").select_option(label="voucher")
    tab.get_by_role("button", name="Answer").click()
    expect(tab.locator("form output")).to_contain_text("dollars")
    tab.get_by_label("dollars").fill("40")
    tab.get_by_role("button", name="Answer").click()
    expect(tab.locator("#status")).to_have_text("done")
    assert ann.settled("one")["value"] == {"dollars": 40, "way": "voucher"}

    tab.get_by_role("button", name="Fork from here").click()
    expect(tab.locator("#status")).to_have_text("paused")
    tab.get_by_role("button", name="Cancel run").click()
    expect(tab.locator("#status")).to_have_text("cancelled")
    tab.get_by_role("button", name="All runs").click()
    tab.get_by_label("Search all runs").fill("'S KETTLE")
    expect(tab.locator("#list-count")).to_contain_text("2 runs")
    expect(tab.locator("#list-rows")).not_to_contain_text("bob")
    theirs = bob.start("desk", ticket="private")
    assert ann.get("/news", params={"run": theirs}).json()["problem"] == f"There is no run {theirs}."
