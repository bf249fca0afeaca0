"""Files of weights and of fixed entries are read for that purpose."""

import pytest

from tests.support import CASES, assert_close

PAIRS = (CASES / "pairs_with_counts.csv").read_text()
BY_COUNTS = [0.893250, 0.794998, 0.437424]
REPAIR = "repair m.csv --unit-diagonal"


def edges(result):
    return result.matrix.values[[0, 0, 1], [1, 2, 2]]


def test_weights_never_borrow_the_column_of_the_matrix(run):
    assert run(f"{REPAIR} --weights m.csv", m=PAIRS).is_refusal("m.csv", "--weights-column")
    for column in ("n", "N", "4"):
        assert_close(
            edges(run(f"{REPAIR} --weights m.csv --weights-column", column)), BY_COUNTS, 2e-6
        )
    assert run(f"{REPAIR} --weights m.csv --weights-column k").is_refusal("no column 'k'", "'n'")
    assert run(f"{REPAIR} --weights-column n").is_refusal("needs --weights")
    square = run(f"{REPAIR} --weights w.csv --weights-column n", w="1,2,3\n2,1,4\n3,4,1")
    assert square.is_refusal("no long table")


@pytest.mark.parametrize("title", ["r", "value"])
def test_a_column_titled_weight_needs_no_flag(run, title):
    titled = PAIRS.replace(",r,", f",{title},")
    assert run(f"{REPAIR} --weights m.csv", m=titled).is_refusal("--weights-column")
    result = run(f"{REPAIR} --weights m.csv", m=titled.replace(",n\n", ",Weight\n"))
    assert_close(edges(result), BY_COUNTS, 2e-6)


def test_fixed_entries_have_a_column_of_their_own(run):
    flags = "a,b,r,fixed\nA,B,0.9,1\nA,C,0.8,1\nB,C,0.1,0\n"
    assert edges(run(f"{REPAIR} --fixed m.csv", m=flags))[:2].tolist() == [0.9, 0.8]
    assert run(f"{REPAIR} --fixed m.csv", m=PAIRS).is_refusal("title the column", "'fixed'")


def test_a_note_names_the_file_that_it_is_about(run, tmp_path):
    weights = "# café\na,b,n\nA,B,1000\nA,C,1000\nB,C,10"
    (tmp_path / "w.csv").write_bytes(weights.encode("cp1252"))
    result = run(f"{REPAIR} --weights w.csv --json", m=PAIRS)
    assert next(note for note in result.json["notes"] if "Windows-1252" in note).startswith(
        "w.csv, the file of weights: "
    )
