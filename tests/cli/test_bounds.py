"""`jaxcomplete bounds`."""

import numpy as np
import pandas as pd
import pytest

import jaxcomplete as jc
from tests.cli.samples import COLLIDER, VIEWS, fork
from tests.support import assert_close


def test_bounds(run):
    done = run("bounds m.csv -o out.csv", m=fork(0.7))
    assert done.status == 0
    expected = {"a": "a", "b": "b", "low": -0.02, "value": 0.49, "high": 1}
    assert pd.read_csv("out.csv").to_dict("records") == [pytest.approx(expected)]
    facts = run("bounds m.csv --dag g.csv --pair b a --json", g=COLLIDER).json
    assert (facts["pairs"], facts["low"]) == ([["b", "a"]], [pytest.approx(-0.02)])
    assert run("bounds m.csv --pair a B").is_refusal("did you mean 'b'")
    assert run("bounds m.csv", m=fork(1.2))[:2] == (1, "")


@pytest.mark.slow
def test_bounds_of_edges(run):
    facts = run("bounds m.csv --dag g.csv --edges --pair c a --json", m=fork(0.6), g=COLLIDER).json
    assert facts["pairs"] == [["a", "c"]]
    assert [*facts["low"], *facts["value"], *facts["high"]] == pytest.approx([-0.8, 0.6, 0.8])
    assert run("bounds m.csv --dag g.csv --edges --pair a b").is_refusal("no edge")


@pytest.mark.parametrize("header", ["", "risk,capital\n", ",0\n"])
def test_the_range_of_an_aggregate_comes_with_its_matrices(run, header):
    done = run(
        "bounds m.csv --weights w.csv --lower 0 --json -o out.xlsx",
        m=VIEWS,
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
    assert run("bounds m.csv --weights w.csv", m=VIEWS, w=text).is_refusal(words)


def test_known_entries_have_ranges_without_a_dag(run):
    full = run("bounds m.csv --edges --json", m=",a,b,c\na,1,.8,.7\nb,.8,1,.6\nc,.7,.6,1\n").json
    assert_close([full["low"][0], full["high"][0]], [-0.151314, 0.991314], 1e-6)
    assert run("bounds m.csv --edges --lower 0.9 --json").json["low"] == full["low"]
    more = ",a,b,c,d\na,1,.8,.7,\nb,.8,1,.6,\nc,.7,.6,1,\nd,,,,1\n"
    assert_close(run("bounds m.csv --edges --json", m=more).json["low"], full["low"], 1e-7)


@pytest.mark.parametrize("members", [0, 2])
def test_limits_that_do_not_bind_at_the_centre_still_bound_the_range(run, members):
    fork = np.array([[1, np.nan, 0.7], [np.nan, 1, 0.7], [0.7, 0.7, 1]])
    np.save("fork.npy", [fork] * members or fork)
    found = run("bounds fork.npy --lower 0.1 --upper 0.8 --json").json
    assert_close(np.array([found["low"], found["high"]]).T.reshape(-1, 2).mean(0), [0.1, 0.8], 1e-9)


def test_an_end_that_is_not_proved_is_undecided_and_not_impossible(run, monkeypatch):
    monkeypatch.setattr("jaxcomplete.plain.ranges._GAP", -1)
    done = run("bounds m.csv --weights w.csv", m=fork(0.7), w="a,1\nb,2\n")
    assert (done.status, done.out) == (3, "") and "Undecided" in done.err


def test_within_limits_a_known_pair_moves_only_with_edges(run):
    line = "bounds m.csv --pair a c --lower 0 --upper 0.8 --json"
    held, moved = run(line, m=fork(0.7)).json, run(f"{line} --edges").json
    assert held["low"] == held["high"] == [0.7]
    assert_close([*moved["low"], *moved["high"]], [-(0.51**0.5), 1], 1e-6)
