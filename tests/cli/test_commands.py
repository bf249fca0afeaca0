"""repair, bounds, sample, simulate and graph."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxcomplete as jc
from tests.cli.test_complete import COLLIDER, cycle, fork

TRIANGLE = ",a,b,c\na,1,.9,.9\nb,,1,-.9\nc,,,1\n"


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


def test_repair_over_a_dag_lands_on_the_circle(run):
    done = run("repair m.csv --dag g.csv --plot p.png", m=fork(0.8), g=COLLIDER)
    np.testing.assert_allclose(done.matrix.values[0], [1, 0, 0.5**0.5], atol=1e-6)
    assert "local search" in done.err and Path("p.png").stat().st_size


def test_repair_of_a_pattern_that_is_not_chordal(run):
    done = run("repair m.csv --json", m=cycle(-0.9))
    assert done.json["distance"] == pytest.approx(8**0.5 * (0.9 - 0.5**0.5), rel=1e-5)
    assert np.linalg.eigvalsh(done.json["matrix"])[0] > 0
    assert run("repair m.csv --json", m=cycle(0.3)).json["changed"] == 0


def test_bounds(run):
    done = run("bounds m.csv -o out.csv", m=fork(0.7))
    assert done.status == 0
    expected = {"a": "a", "b": "b", "low": -0.02, "value": 0.49, "high": 1}
    assert pd.read_csv("out.csv").to_dict("records") == [pytest.approx(expected)]
    facts = run("bounds m.csv --dag g.csv --pair b a --json", g=COLLIDER).json
    assert (facts["pairs"], facts["low"]) == ([["b", "a"]], [pytest.approx(-0.02)])
    assert run("bounds m.csv --pair a B").is_refusal("did you mean 'b'")
    assert run("bounds m.csv", m=fork(1.2))[:2] == (1, "")


def test_bounds_of_edges(run):
    facts = run("bounds m.csv --dag g.csv --edges --pair c a --json", m=fork(0.6), g=COLLIDER).json
    assert facts["pairs"] == [["a", "c"]]
    assert [*facts["low"], *facts["value"], *facts["high"]] == pytest.approx([-0.8, 0.6, 0.8])
    assert run("bounds m.csv --dag g.csv --edges --pair a b").is_refusal("no edge")


def test_sample_is_uniform_on_the_disc_and_follows_its_seed(run):
    first = run("sample g.csv -n 2e3 --seed 5", g=COLLIDER)
    assert first.out.startswith("a->c,b->c\n")
    draws = np.loadtxt(first.out.splitlines()[1:], delimiter=",")
    assert draws.shape == (2000, 2) and (draws**2).sum(1).max() < 1
    assert (draws**2).mean() == pytest.approx(0.25, abs=0.015)
    assert run("sample --dag g.csv -n 2000 --seed 5 --json").json["draws"] == draws.tolist()
    assert run("sample g.csv -n 2000 --seed 6").out != first.out
    weak = run("sample g.csv -n 2000 --eta 4 --json").json["draws"]
    assert np.square(weak).mean() == pytest.approx(0.1, abs=0.01)


def test_sample_writes_completed_matrices_and_weights(run):
    assert run("sample g.csv -n 2000 --weighted -o draws.npz", g=COLLIDER).status == 0
    names, values = jc.read_matrix("draws.npz")
    assert names == tuple("acb") and np.linalg.eigvalsh(values).min() > 0
    with np.load("draws.npz") as stored:
        np.testing.assert_array_equal(stored["draws"][:, 0], values[:, 0, 1])
        assert stored["log_weights"].shape == (2000,)
    assert run("sample g.csv -n 1e12").is_refusal("the limit is 100,000,000")


def test_simulate_finds_the_disc_and_resumes(run):
    whole = run("simulate g.csv -n 2e5 --seed 3 --json", g=COLLIDER).json
    assert whole["probability"] == pytest.approx(math.pi / 4, abs=0.004)
    assert whole["volume"]["log_volume"] == pytest.approx(math.log(math.pi))
    assert whole["failures"] == [0, whole["n"] - whole["feasible"], 0]
    start = run("simulate g.csv -n 1e5 --seed 3 --checkpoint run.json --progress -o out.csv")
    assert "Its share    0.7854 of the cube" in start.out and "100%" in start.err
    assert pd.read_csv("out.csv")["node"][0] == "c"
    resumed = run("simulate g.csv -n 2e5 --seed 3 --checkpoint run.json --json").json
    assert resumed["feasible"] == whole["feasible"]
    other = run("simulate g.csv --seed 4 --checkpoint run.json")
    assert other.is_refusal("run.json", "key", begun=True)


def test_graph_of_a_dag(run):
    facts = run("graph g.csv --json -o closure.csv", g="2,1\n5,1\n3,2\n4,3\n5,4\n").json
    assert (facts["perfect"], facts["chordal"]) == (False, False)
    assert facts["immoralities"] == [["2", "1", "5"]]
    assert facts["closure"] == [["5", "2"], ["5", "3"]]
    assert "Immoralities (1):\n  2 -> 1 <- 5\n" in run("graph g.csv -o closure.npz").out
    assert "Perfect: yes" in run("graph closure.csv").out
    assert set(jc.read_dag("closure.npz").edges) == set(jc.read_dag("closure.csv").edges)


def test_graph_of_an_undirected_graph_or_a_pattern(run):
    assert run("graph g.csv", g="graph { a -- c; b -- c }").is_refusal("'a' -- 'c'", "--undirected")
    facts = run("graph g.csv --undirected --json").json
    assert facts["chordal"] and jc.DAG(facts["perfect_dag"]).is_perfect()
    assert run("graph m.csv", m=cycle(0.5)).is_refusal("--pattern")
    assert sorted(run("graph m.csv --pattern --json").json["chordless_cycle"]) == list("abcd")


def test_graph_with_too_many_immoralities(run):
    star = "".join(f"v{n},hub\n" for n in range(2100))
    assert run("graph g.csv", g=star).is_refusal("immoralities", "limit")
