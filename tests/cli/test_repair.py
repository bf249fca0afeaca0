"""`jaxcomplete repair`."""

from pathlib import Path

import numpy as np
import openpyxl
import pytest

import jaxcomplete as jc
from tests.cli.samples import (
    COLLIDER,
    TRIANGLE,
    cycle,
    fork,
    is_singular_answer,
)
from tests.support import CASES, assert_close

WRONG = ",=a,b,c,d\n=a,1,.9,.9,\nb,.9,1,-.8,.1\nc,.9,-.8,1,.2\nd,,.1,.2,1\n"
COUNTED = (CASES / "pairs_with_counts.csv").read_text()
BY_COUNTS = [0.893250, 0.794998, 0.437424]
REPAIR = "repair m.csv --unit-diagonal"


def edges(result):
    return result.matrix.values[[0, 0, 1], [1, 2, 2]]


def test_repair_keeps_what_is_fixed(run):
    keep = "a,b,value\nb,a,1\na,c,1\n"
    done = run("repair m.csv --fixed keep.csv --json -o out.csv", m=TRIANGLE, keep=keep)
    assert (done.status, done.json["changed"]) == (0, 1)
    change = {"a": "b", "b": "c", "old": -0.9, "new": 0.62, "change": 1.52}
    assert done.json["changes"] == [pytest.approx(change)]
    assert done.json["distance"] == pytest.approx(1.52 * 2**0.5)
    assert jc.read_matrix("out.csv").values[0].tolist() == [1, 0.9, 0.9]
    assert run("repair m.csv --fixed keep.csv", terminal=True).out.count("0.620~") == 2
    again = run("repair out.csv")
    assert "Nothing needed repair" in again.err and again.out == Path("out.csv").read_text()


def test_repair_reports_the_impossible(run):
    failed = run("repair m.csv --fixed keep.csv", m=TRIANGLE, keep="1,1,1\n1,1,1\n1,1,1\n")
    assert (failed.status, failed.out) == (1, "") and "'a', 'b', 'c'" in failed.err


def test_repair_weights_and_floor(run):
    heavy = run("repair m.csv --weights w.csv", m=TRIANGLE, w="a,b,value\nb,c,1e4\n").matrix
    assert heavy.values[1, 2] == pytest.approx(-0.9, abs=1e-3)
    floored = run("repair m.csv --floor 0.1").matrix
    assert np.linalg.eigvalsh(floored.values)[0] == pytest.approx(0.1, abs=1e-6)
    assert run("repair m.csv --weights w.csv", w="a,b,value\nb,c,-1\n").is_refusal("w.csv", "-1")
    assert run("repair m.csv --fixed m.csv").is_refusal("is 0.9; expected 1 to keep it")
    assert run("repair m.csv --fixed w.csv", w="a,b,value\nb,C,1\n").is_refusal("mean 'c'")


@pytest.mark.full
def test_repair_over_a_dag_lands_on_the_circle(run):
    done = run("repair m.csv --dag g.csv --plot p.png", m=fork(0.8), g=COLLIDER)
    np.testing.assert_allclose(done.matrix.values[0], [1, 0, 0.5**0.5], atol=1e-6)
    assert "local search" in done.err and Path("p.png").stat().st_size


def test_repair_of_a_pattern_that_is_not_chordal(run):
    done = run("repair m.csv --json", m=cycle(-0.9))
    assert done.json["distance"] == pytest.approx(8**0.5 * (0.9 - 0.5**0.5), rel=1e-5)
    assert np.linalg.eigvalsh(done.json["matrix"])[0] > 0
    assert run("repair m.csv --json", m=cycle(0.3)).json["changed"] == 0


@pytest.mark.slow
def test_the_report_has_four_sheets_in_which_names_are_text(run):
    line = "repair m.csv --norm 1 --step 0.05 --fixed f.csv --report r.xlsx --plot r.png --json"
    done = run(line, m=WRONG, f="x,y,fixed\nb,d,1\n")
    largest, book = done.json["changes"][0], openpyxl.load_workbook("r.xlsx")
    assert "The largest: {a!r} with {b!r}, from {old} to {new};".format(**largest) in done.err
    assert book.sheetnames == ["Summary", "Before", "After", "Changes"]
    assert [cell.value for cell in book["Changes"][2]] == list(largest.values())
    assert jc.read_matrix("r.xlsx", sheet="After").values.tolist() == done.json["matrix"]
    assert (book["Before"]["A2"].value, book["Before"]["A2"].data_type) == ("=a", "s")
    summary = {row[0].value: row[2] for row in book["Summary"].iter_rows()}
    assert summary["Step"].value == 0.05 and summary["Cost"].value == done.json["cost"]
    for name, cell in ("Changed", "D2"), ("Fixed", "E3"), ("Filled", "E2"):
        assert summary[name].fill.fgColor.rgb == book["After"][cell].fill.fgColor.rgb != "00000000"
    failed = run(
        "repair m.csv --fixed f.csv --report none.xlsx", f="x,y,fixed\n=a,b,1\n=a,c,1\nb,c,1\n"
    )
    assert failed.status == 1 and "Nothing was written to none.xlsx" in failed.err


def test_weights_never_borrow_the_column_of_the_matrix(run):
    assert run(f"{REPAIR} --weights m.csv", m=COUNTED).is_refusal("m.csv", "--weights-column")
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
    titled = COUNTED.replace(",r,", f",{title},")
    assert run(f"{REPAIR} --weights m.csv", m=titled).is_refusal("--weights-column")
    result = run(f"{REPAIR} --weights m.csv", m=titled.replace(",n\n", ",Weight\n"))
    assert_close(edges(result), BY_COUNTS, 2e-6)


def test_fixed_entries_have_a_column_of_their_own(run):
    flags = "a,b,r,fixed\nA,B,0.9,1\nA,C,0.8,1\nB,C,0.1,0\n"
    assert edges(run(f"{REPAIR} --fixed m.csv", m=flags))[:2].tolist() == [0.9, 0.8]
    assert run(f"{REPAIR} --fixed m.csv", m=COUNTED).is_refusal("title the column", "'fixed'")


@pytest.mark.parametrize("pairs", ["a,b\na,c\n", "from,to\na,b\n", "0,1\n0,2\n", "0,1\n1,2\n"])
def test_fixed_pairs_without_values_are_refused_with_the_remedy(run, pairs):
    bare = "1,.9,.9\n.9,1,-.9\n.9,-.9,1\n"  # For it, the last list also looks like a small mask.
    done = run("repair m.csv --fixed f.csv", m=bare if "0" in pairs else TRIANGLE, f=pairs)
    assert done.is_refusal("f.csv", "pairs without values", "a,b,1")


def test_a_note_names_the_file_that_it_is_about(run, tmp_path):
    weights = "# café\na,b,n\nA,B,1000\nA,C,1000\nB,C,10"
    (tmp_path / "w.csv").write_bytes(weights.encode("cp1252"))
    result = run(f"{REPAIR} --weights w.csv --json", m=COUNTED)
    assert next(note for note in result.json["notes"] if "Windows-1252" in note).startswith(
        "w.csv, the file of weights: "
    )


@pytest.mark.slow
def test_repair_takes_a_floor_of_zero_and_digits(run):
    files = {"m": ",a,b,c\na,1\nb,1,1\nc,0.9,0.2,1\n", "keep": "a,b,value\na,b,1\n"}
    refusal = run("repair m.csv --fixed keep.csv", **files)
    assert refusal.status == 1 and "floor of 0" in refusal.err
    result = run("repair m.csv --fixed keep.csv --floor 0 --json --plot m.png")
    assert is_singular_answer(result)
    assert result.json["matrix"][2] == pytest.approx([0.55, 0.55, 1], abs=1e-6)
    rounded = run("repair m.csv --digits 2 --json").json
    assert (np.round(rounded["matrix"], 2) == rounded["matrix"]).all() and not rounded["singular"]
    assert rounded["logdet"] == pytest.approx(np.linalg.slogdet(rounded["matrix"])[1])
    impossible = run("repair m.csv --digits 0 --fixed keep.csv", keep="a,b,value\na,c,1\n")
    assert (impossible.status, impossible.out) == (1, "") and "Allow more digits" in impossible.err


def test_rounding_a_batch_keeps_the_verdict_on_a_member_that_has_no_repair(run):
    np.save("b.npy", [np.eye(3), np.diag([1.0, 0, 1])])
    facts = run("repair b.npy --step 0.05 --json").json
    assert (facts["singular"], facts["failed_node"]) == ([False, True], [None, 1])
