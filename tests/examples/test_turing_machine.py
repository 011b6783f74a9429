import csv

import pytest

METHODS = ["functions", "tail"]


@pytest.mark.parametrize(("method", "most"), [("functions", 400), ("tail", 10_000)])
def test_known_halting_machines(example, data, method, most):
    with (data / "turing" / "halting_machines.tsv").open() as file:
        known = [row for row in csv.DictReader(file, delimiter="\t") if int(row["steps"]) <= most]
    rows = example("turing_machine", *(row["machine"] for row in known), "--method", method, "--json").rows
    assert len(rows) > 60
    assert [(row["steps"], row["nonblank"]) for row in rows] == [
        (int(row["steps"]), int(row["nonblank"])) for row in known
    ]


def test_one_construction_is_deep_and_the_other_has_depth_2(example):
    deep, tail = (example("turing_machine", "--method", method, "--json").rows for method in METHODS)
    for rows in (deep, tail):
        assert [(row["steps"], row["nonblank"]) for row in rows] == [(6, 4), (21, 5), (107, 13)]
    assert deep[-1]["stats"]["depth"] > 107 and deep[-1]["stats"]["memo_hits"] > 0
    assert deep[-1]["stats"]["local_space"] < 40
    assert [row["stats"]["depth"] for row in tail] == [2, 2, 2]


@pytest.mark.parametrize("method", METHODS)
def test_other_spellings_of_a_halt(example, method):
    machines = ["1rb1lb_1la1rz", "1RB1LB_1LA1RH", "1RB1LB_1LA---"]
    rows = example("turing_machine", *machines, "--method", method, "--max-steps", 6, "--json").rows
    assert [(row["steps"], row["nonblank"]) for row in rows] == [(6, 4)] * 3


@pytest.mark.parametrize("method", METHODS)
def test_a_machine_that_does_not_halt(example, method):
    result = example("turing_machine", "1RA1RA", "--method", method, "--max-steps", 50, status=1)
    assert "has not halted after 50 steps" in result.stderr


@pytest.mark.parametrize("machine", ["", "hello", "1RB1LB_1LA", "1RC1LB_1LA1RZ", "2RB1LB_1LA1RZ", "1XZ1RZ"])
def test_a_bad_machine_is_named_before_any_runs(example, machine):
    result = example("turing_machine", "1RZ1RZ", machine, status=2)
    assert repr(machine) in result.stderr and not result.stdout
