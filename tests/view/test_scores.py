"""The scores of an evaluation, beside the trees."""

import json
from concurrent.futures import ThreadPoolExecutor

from click.testing import CliRunner

from scaffold.cli import command

SOLVE = """
async def old(n: int): return n if n < 2 else "<b>no</b>"
async def new(n: int): return n if n % 3 else "<b>no</b>"
"""


def test_scores_sort_show_what_changed_and_open_their_runs(show, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "two.py").write_text(SOLVE)
    (tmp_path / "q.json").write_text("\n".join(json.dumps({"n": n, "is": n}) for n in range(4)))
    with ThreadPoolExecutor(1) as pool:  # Playwright keeps an event loop running in this thread
        for flags in (
            "two.py:old q.json -o old.json",
            "two.py:new q.json --against old.json --html page.html",
        ):
            assert (
                pool.submit(CliRunner().invoke, command, f"eval {flags} --expected is").result().exit_code
                == 0
            )
    page = show(write=False)
    lines = page.locator("#score-rows td:first-child")
    assert lines.all_inner_texts() == ["1", "4", "2", "3"]
    assert "<b>no</b>" in page.inner_text("#score-rows")
    page.get_by_role("button", name="Score").click()
    assert lines.all_inner_texts() == ["2", "3", "1", "4"]
    page.get_by_label("Only the 2 that changed").check()
    assert lines.all_inner_texts() == ["3", "1"]
    lines.first.click()
    assert "-2 " in page.inner_text("#subtitle")
    assert page.inner_text("#score-rows [aria-current=true] td") == "3"
