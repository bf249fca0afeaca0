"""`stress`, and `sample --given`."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

PAIRS, CYCLE = "from,to,r\na,c,0.7\nb,c,0.7\n", "a,b,.5\nb,c,.5\nc,d,.5\nd,a,.5\n"


@pytest.mark.slow
def test_stress_names_the_drivers_on_the_scale_of_correlations(run):
    files = {"m": ",a,b,c\na,4,,0.6\nb,,100,4\nc,0.6,4,1\n", "g": "a,c\nb,c\n"}
    found = run(
        "stress m.csv --dag g.csv --noise 0.08 -n 1e5 --json --plot s.svg -o s.csv", **files
    )
    assert (
        found.status == 0
        and abs(found.json["probability"] - 2.92461e-10) < 4 * found.json["stderr"]
    )
    assert [each["pair"] for each in found.json["drivers"]] == [["b", "c"], ["a", "c"]]
    assert_allclose([each["shift"] for each in found.json["drivers"]], [5.06, 3.79], atol=0.05)
    assert "b with c" in Path("s.svg").read_text("utf-8")
    assert Path("s.csv").read_text().startswith("a,b,shift,q05,q50,q95\nb,c,5.0")

    (filled,) = run("stress m.csv --noise 0.08 -n 1e5 --json").json["filled"]
    products = 20 * np.random.default_rng(0).normal([0.3, 0.4], 0.08, (10**5, 2)).prod(1)
    expected = np.quantile(products, [0.05, 0.5, 0.95])
    assert_allclose([filled[name] for name in ("q05", "q50", "q95")], expected, atol=0.05)
    assert "Chance of failure" in run("stress m.csv --noise 0.08 -n 1e5", terminal=True).out


def test_stress_refuses_before_any_work(run):
    assert run("stress m.csv --unit-diagonal --noise 0.1", m=CYCLE).is_refusal("chordless cycle")
    assert run("stress m.csv --noise -0.1").is_refusal("--noise", "at least 0")


@pytest.mark.slow
def test_sample_holds_given_entries_and_says_when_it_does_not(run):
    assert run("sample --given m.csv --unit-diagonal -n 2000 -o d.npz", m=PAIRS).status == 0
    with np.load("d.npz") as stored:
        values = stored["values"]
    assert (values[:, 1, [0, 2]] == 0.7).all()
    assert_allclose([values[:, 0, 2].min(), values[:, 0, 2].max()], [-0.02, 1], atol=0.005)
    assert "values in m.csv were ignored" in run("sample m.csv").err
    held = run("sample m.csv --given one.csv --json", one=",a,c,b\na,1\nc,.6,1\nb,,,1\n")
    draws = np.array(held.json["draws"])
    assert (draws[:, 0] == 0.6).all() and (abs(draws[:, 1]) < 0.8).all()
    refused = run("sample --given bad.csv --unit-diagonal", bad="a,b,.9\na,c,.9\nb,c,-.9\nc,d,0\n")
    assert (refused.status, refused.out) == (1, "") and "'a', 'b', 'c'" in refused.err


@pytest.mark.slow
def test_stress_gives_a_bound_where_no_draw_fails(run):
    done = run("stress m.csv --noise 0.001 -n 1000", terminal=True, m=",a,b\na,1,.1\nb,.1,1\n")
    assert "is below 0.0037" in done.out + done.err and "standard error" not in done.out


@pytest.mark.full
def test_simulate_keeps_its_count_where_the_volume_is_refused(run):
    layers = [f"n{4 * n + a},n{4 * n + 4 + b}\n" for n, a, b in np.ndindex(40, 4, 4)]
    done = run("simulate g.csv -n 100 --volume-draws 1000 --json", g="from,to\n" + "".join(layers))
    assert (done.status, done.json["n"], done.json["volume"]) == (0, 100, None)
    assert "--volume-draws" in done.out + done.err
