import io
import json
import sys
from dataclasses import dataclass

import anyio
import pytest

from scaffold import BudgetExceeded, InputError, Runtime, gen, recursive


@dataclass
class Order:
    item: str
    count: int


@recursive
async def price(item: str, unit_price: float | None, count: int = 1):
    return item, unit_price, count


@recursive
async def whole(order: Order):
    return order


@recursive
async def twice(n):
    return await gen(f"a{n}") + await gen(f"b{n}")


def outcomes(rows):
    return [row.value if row.error is None else str(row.error) for row in rows]


@pytest.mark.parametrize("source", ["in.csv", "in.txt", "-"])
def test_columns_are_arguments(tmp_path, monkeypatch, source):
    text = 'Item;Unit price;count\n007;1.5;2\n"two\nlines";;\ntea;1;x\ntea;1\ntea;1;1.000\nlast;2;3\n'
    monkeypatch.chdir(tmp_path)
    (tmp_path / source).write_text(text)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    first, empty, wrong, short, thousand, last = outcomes(Runtime().map(price, source))
    assert (first, empty, last) == (("007", 1.5, 2), ("two\nlines", None, 1), ("last", 2.0, 3))
    assert wrong.startswith("line 5: The argument count cannot be 'x'")
    assert "line 6: the row has 2 cells" in short
    assert thousand.startswith("line 7: 1.000 may be 1 or 1000")


def test_a_row_can_be_the_one_argument_and_a_stray_column_is_named(tmp_path, caplog):
    (path := tmp_path / "in.csv").write_text("item,count\ntea,2\n")
    assert outcomes(Runtime().map(whole, path)) == [Order("tea", 2)]
    path.write_text("item,unit_price,cuont\ntea,1,2\n")
    assert outcomes(Runtime().map(price, path)) == [("tea", 1.0, 1)]
    assert "left out: 'cuont'" in caplog.text


def test_the_roots_together_stay_in_the_jobs_budget_and_a_larger_one_resumes(tmp_path):
    asked = []

    async def model(prompt):
        asked.append(prompt)
        await anyio.lowlevel.checkpoint()
        return "x"

    runtime, rows = Runtime(model, journal=tmp_path / "runs.db"), []
    for _ in range(2):
        with pytest.raises(BudgetExceeded, match="job's budget requests=25"):
            rows.extend(runtime.map(twice, range(100), roots=4, budget={"requests": 25}))
        assert len(asked) == 25
    assert rows[0].value == "xx" and len(rows) < 40
    assert outcomes(runtime.map(twice, range(100), budget={"requests": 200})) == ["xx"] * 100
    assert len(asked) == len(set(asked)) == 200


@pytest.mark.parametrize("source", ["list", "file", "iterator"])
def test_a_resumed_job_counts_what_its_own_roots_spent(tmp_path, source):
    asked = []

    async def model(prompt):
        asked.append(prompt)
        if prompt == "b0" and asked.count(prompt) == 1:
            raise OSError("down")
        return "x"

    def job(numbers, most):
        (path := tmp_path / "in.jsonl").write_text("".join(f"{n}\n" for n in numbers))
        inputs = {"list": list(numbers), "file": path, "iterator": iter(numbers)}[source]
        return outcomes(runtime.map(twice, inputs, roots=1, budget={"requests": most}))

    runtime = Runtime(model, journal=tmp_path / "runs.db")
    assert job(range(10), 20)[1:] == ["xx"] * 9 and len(asked) == 20
    if source != "iterator":  # the first root must not be tried again with what the later ones have spent
        with pytest.raises(BudgetExceeded):
            job(range(10), 20)
        assert len(asked) == 20
    for _ in range(2):  # a replay is free
        assert job(range(11), 23) == ["xx"] * 11 and len(asked) == 23
    assert job(range(50, 52), 4) == ["xx"] * 2  # another job in the same journal


@pytest.mark.parametrize("first", ['"say \\"a\\", item, b"', '"a, item, b"'])
@pytest.mark.parametrize("name", ["in.jsonl", "in"])
def test_a_json_string_is_not_taken_for_a_header(tmp_path, name, first):
    @recursive
    async def same(item: str):
        return item

    (path := tmp_path / name).write_text(f'{first}\n"c"\n')
    assert outcomes(Runtime().map(same, path)) == [json.loads(first), "c"]


@pytest.mark.parametrize("budget", [{"depth": 1}, {"cost": -1}, 5])
def test_a_budget_that_is_not_one_is_refused(budget):
    with pytest.raises(InputError, match="job's"):
        Runtime().map(twice, [], budget=budget)
