import gzip
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from scaffold.files import InputError
from scaffold_generators.tasks.sat import readers
from scaffold_generators.tasks.sat.readers import parse_dimacs, read_problems

FORMULA = ((1, -2), (2, 3))
DIMACS = "c café\np cnf 3 2\n1 -2 0\n2 3 0\n"
RECORD = {"num_vars": 3, "num_clauses": 2, "clauses": [[1, -2], [2, 3]]}


@pytest.mark.parametrize(
    "content",
    [
        DIMACS.encode("utf-8-sig"),
        DIMACS.encode("utf-16"),
        DIMACS.encode("cp1252"),
        DIMACS.upper().replace("\n", "\r\n\r\n").replace(" ", "\t").encode(),
        DIMACS.replace("\n", "\r").encode(),
        gzip.compress(DIMACS.encode(), mtime=0),
        f"{DIMACS}%\n0\n".encode(),
        f"{DIMACS}\x1a".encode(),
        b"p cnf 3 2\n1 c one\n-2\n0c two\n +2 3 0",
        json.dumps(RECORD).encode("utf-16"),
        json.dumps([RECORD], indent=2).encode(),
        json.dumps(RECORD).upper().encode(),
    ],
)
def test_a_file_reads_the_same_however_it_was_saved(content, tmp_path):
    path = tmp_path / "my formula"
    path.write_bytes(content)
    (problem,) = read_problems(path)
    assert (problem.formula, problem.warnings) == (FORMULA, ())


@pytest.mark.parametrize(
    ("text", "formula", "warning"),
    [
        ("p cnf 1 2\n1 -2 0 2 3 0", FORMULA, "variable 3 occurs"),
        ("p cnf 1000000000000 1000000000000\n1 -2 0 2 3 0", FORMULA, "but there are 2"),
        ("1 -2 0 2 3 0", FORMULA, "no 'p cnf' header"),
        ("p cnf 3 2\n1 -2 0 2 3", FORMULA, "does not end in 0"),
        ("p cnf 3 2\n1 -2\n2 3", FORMULA, "line 2 does not end in 0"),
        ("p cnf 3 2\n1 -2\n\n2 3 0", FORMULA, "line 2 does not end in 0"),
        ("p cnf 3 3\n1 -2 0\n2 3\n1\n0", (*FORMULA, (1,)), "line 3 does not end in 0"),
        ("p cnf 1 2\n1 0\n0", ((1,), ()), "line 3 is an empty clause"),
    ],
)
def test_the_clauses_count_and_a_doubt_is_a_warning(text, formula, warning):
    problem = parse_dimacs(text)
    assert problem.formula == formula
    assert warning in "".join(problem.warnings)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "has no formula"),
        ("c only a comment", "has no formula"),
        ("p wcnf 2 1\n5 1 2 0", "line 1: expected the header"),
        ("p cnf 2 1\n1 two 0", "line 2: .* found 'two'"),
        ("p cnf 2 1\n1 2.0 0", "line 2: .* found '2.0'"),
        ("p cnf 2 1\n1 -0 0", "line 2: .* found '-0'"),
        ("p cnf 1 1\n1 0\np cnf 1 1\n-1 0", "line 3: .* only once"),
        ("p cnf 1 2\n1 0\n%\n-1 0", "line 4: .* after the closing"),
        (f"p cnf 1 1\n{'9' * 5000} 0", "line 2: .* past the limit"),
        ("[]", "has no records"),
        ("[[1, 2]]", "line 1: a record must be an object"),
        ('{"clauses": [[1]]}\n{"clause": []}', 'line 2: the record needs "clauses"'),
        ('{"clauses": [1, 2]}', "clause 1 must be a list"),
        ('{"clauses": [[1], [2, 0]]}', "clause 2 has 0"),
        ('{"clauses": [[true]]}', "clause 1 has True"),
        ('{"clauses": [[1.5]]}', "clause 1 has 1.5"),
        ('{"clauses": [[1]]}\n{"clauses": [[1', "line 2: not valid JSON"),
    ],
)
def test_a_broken_file_is_refused_with_its_place_and_cause(text, message, tmp_path):
    (path := tmp_path / "broken").write_text(text)
    with pytest.raises(InputError, match=f"broken.*{message}"):
        read_problems(path)


@pytest.mark.parametrize("text", [DIMACS, json.dumps(RECORD)])
def test_a_formula_past_the_size_limit_is_refused(text, tmp_path, monkeypatch):
    monkeypatch.setattr(readers, "MOST_LITERALS", 5)
    (path := tmp_path / "large").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match="limit of 5 literals"):
        read_problems(path)


@given(st.lists(st.lists(st.integers(-99, 99).filter(bool), max_size=5), max_size=8), st.randoms())
def test_dimacs_is_read_back_whatever_separates_its_numbers(clauses, rng):
    numbers = [number for clause in clauses for number in (*clause, 0)]
    body = "".join(f"{number}{rng.choice([' ', chr(9), chr(10), ' c 7 0' + chr(10)])}" for number in numbers)
    assert parse_dimacs(f"p cnf 99 {len(clauses)}\n{body}").formula == tuple(map(tuple, clauses))


@given(st.lists(st.sampled_from([*"pc%-+019 \n\t_²٣", "p cnf 1 1", " 0"]) | st.text(max_size=2)).map("".join))
def test_any_text_gives_a_formula_or_an_input_error(text):
    try:
        formula = parse_dimacs(text).formula
    except InputError as error:
        assert str(error).startswith("standard input")
    else:
        assert all(literal != 0 for clause in formula for literal in clause)


@pytest.mark.parametrize("header", ["c none", "p cnf 2 2", "p cnf 2 9"])
@pytest.mark.parametrize("end", ["", " 0"])
def test_lines_without_zeros_are_refused_if_no_header_tells_what_they_mean(header, end):
    with pytest.raises(InputError, match=r"line 2: .* 1 clauses or 3"):
        parse_dimacs(f"{header}\n1 2\n-1\n-2{end}")
