import numpy as np
import openpyxl
import pytest

import jaxcomplete as jc
from tests.support import assert_close

CHAIN = ",a,b,c,d\na,1,.7,,\nb,.7,1,-.6,\nc,,-.6,1,.5\nd,,,.5,1\n"
WRONG = ",=a,b,c,d\n=a,1,.9,.9,\nb,.9,1,-.8,.1\nc,.9,-.8,1,.2\nd,,.1,.2,1\n"


def test_limits_are_numbers_or_files(run):
    assert run("complete m.csv --lower 0", m=CHAIN).matrix.values[0].tolist() == pytest.approx(
        [1, 0.7, 0, 0.328125]
    )
    both = "a,b,lower,upper\na,c,-0.3,-0.2\nd,b,0.1,0.4\n"
    found = run("bounds m.csv --lower x.csv --upper x.csv --pair a c --json", x=both).json
    assert_close([found["low"], found["high"]], [[-0.3], [-0.2]], 0)
    refused = run("complete m.csv --lower 0.5")
    assert refused.status == 1 and "'a'" in refused.err and "--lower=0.5" in refused.err
    assert run("repair m.csv --lower 0.5 --upper 0.1").is_refusal("('a', 'b')", "cross")
    assert run("complete m.csv --lower x.csv -o x.csv").is_refusal("needs that file")


@pytest.mark.parametrize("header", ["", "risk,capital\n", ",0\n"])
def test_the_range_of_an_aggregate_comes_with_its_matrices(run, header):
    done = run(
        "bounds m.csv --weights w.csv --lower 0 --json -o out.xlsx",
        m=CHAIN,
        w=f"{header}d,4\na,1\nb,2\nc,3\n",
    )
    assert_close([done.json["low"], done.json["root_high"] ** 2], [37.6, 52.246698], 1e-7)
    at_low = jc.read_matrix("out.xlsx", sheet="at_low").values
    assert at_low.tolist() == done.json["at_low"]
    assert_close(np.arange(1, 5) @ at_low @ np.arange(1, 5), 37.6, 1e-7)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a,1\nz,2\n", "'z'"),
        ("a,1\na,2\n", "line 2"),
        ("a,1,2\n", "two columns"),
        ("40,a\n25,b\n", "line 2: expected a name and then its weight"),
        ("a,x\nb,1\n", "'x'"),
    ],
)
def test_a_doubtful_file_of_weights_is_refused(run, text, words):
    assert run("bounds m.csv --weights w.csv", m=CHAIN, w=text).is_refusal(words)


def test_known_entries_have_ranges_without_a_dag(run):
    full = run("bounds m.csv --edges --json", m=",a,b,c\na,1,.8,.7\nb,.8,1,.6\nc,.7,.6,1\n").json
    assert_close([full["low"][0], full["high"][0]], [-0.151314, 0.991314], 1e-6)
    assert run("bounds m.csv --edges --lower 0.9 --json").json["low"] == full["low"]
    more = ",a,b,c,d\na,1,.8,.7,\nb,.8,1,.6,\nc,.7,.6,1,\nd,,,,1\n"
    assert_close(run("bounds m.csv --edges --json", m=more).json["low"], full["low"], 1e-7)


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


@pytest.mark.slow
def test_sample_runs_chains_within_limits(run):
    done = run("sample --given m.csv --lower 0 --sweeps 30 --json", m=CHAIN)
    assert np.min(done.json["draws"]) >= 0 and "Markov chain of 30 sweeps" in done.err


@pytest.mark.slow
def test_stress_takes_a_number_of_cases_and_finds_the_nearest_failure(run):
    from scipy.stats import norm

    files = {"m": ",a,b,c\na,4,,.6\nb,,1,.4\nc,.6,.4,1\n", "g": "from,to\na,c\nb,c\n"}
    found = run("stress m.csv --dag g.csv --cases 19 -n 1e5 --json", **files).json
    nearest = found["nearest_failure"]
    assert nearest["distance"] == pytest.approx(0.5) and nearest["node"] == "c"
    assert nearest["changes"][0] == {"pair": ["b", "c"], "change": pytest.approx(0.4)}
    z = np.linspace(-8, 8, 4001)
    room = np.arctanh(np.sqrt(1 - np.tanh(np.arctanh(0.3) + z / 4) ** 2 - 1e-16))
    tails = norm.sf(4 * (room - np.arctanh(0.4))) + norm.sf(4 * (room + np.arctanh(0.4)))
    assert abs(found["probability"] - np.trapezoid(norm.pdf(z) * tails, z)) < 4 * found["stderr"]


@pytest.mark.slow
def test_a_partial_correlation_loses_a_case_for_each_other_variable(run):
    files = {"m": ",a,b,c\na,4,,.6\nb,,1,.4\nc,.6,.4,1\n", "g": "from,to\na,c\nb,c\n"}
    line = "stress m.csv --dag g.csv --space precision -n 2000 --json --cases"
    assert run(line, 4, **files).is_refusal("--cases must be over 4")
    assert run(line, 20).json["noise"] == 0.25


@pytest.mark.parametrize("members", [0, 2])
def test_limits_that_do_not_bind_at_the_centre_still_bound_the_range(run, members):
    fork = np.array([[1, np.nan, 0.7], [np.nan, 1, 0.7], [0.7, 0.7, 1]])
    np.save("fork.npy", [fork] * members or fork)
    found = run("bounds fork.npy --lower 0.1 --upper 0.8 --json").json
    assert_close(np.array([found["low"], found["high"]]).T.reshape(-1, 2).mean(0), [0.1, 0.8], 1e-9)
