"""`jaxcomplete stress`."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

CYCLE = "a,b,.5\nb,c,.5\nc,d,.5\nd,a,.5\n"


@pytest.mark.full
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


@pytest.mark.full
def test_a_partial_correlation_loses_a_case_for_each_other_variable(run):
    files = {"m": ",a,b,c\na,4,,.6\nb,,1,.4\nc,.6,.4,1\n", "g": "from,to\na,c\nb,c\n"}
    line = "stress m.csv --dag g.csv --space precision -n 2000 --json --cases"
    assert run(line, 4, **files).is_refusal("--cases must be over 4")
    assert run(line, 20).json["noise"] == 0.25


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
    assert found.json["safe_radius"]["low"] == pytest.approx(0.99 * 0.355337, rel=1e-3)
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


@pytest.mark.full
def test_stress_gives_a_bound_where_no_draw_fails(run):
    done = run("stress m.csv --noise 0.001 -n 1000", terminal=True, m=",a,b\na,1,.1\nb,.1,1\n")
    assert "is below 0.0037" in done.out + done.err and "standard error" not in done.out


@pytest.mark.full
def test_the_filled_entries_points_are_in_the_matrixs_units(run):
    def stress(variance, covariance):
        files = {"m": f",a,b,c\na,{variance}\nb,{covariance},9\nc,,24,100\n", "g": "a,b\nb,c\n"}
        found = run("stress m.csv --dag g.csv --cases 28 -n 20000 --json", **files).json
        return [found["filled"][0][key] for key in ("q05", "q50", "q95")], " ".join(found["notes"])

    z = np.random.default_rng(0).normal(np.arctanh([0.3, 0.8]), 0.2, (10**5, 2))
    points, notes = stress(4, 1.8)
    assert_allclose(points, np.quantile(20 * np.tanh(z).prod(1), [0.05, 0.5, 0.95]), atol=0.15)
    assert "no failure" in notes
    for impossible in (4, 7), (-4, 1.8):
        points, notes = stress(*impossible)
        assert points == [None] * 3 and "rest on 0 of" in notes
