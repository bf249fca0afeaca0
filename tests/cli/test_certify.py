"""`jaxcomplete certify`."""

from pathlib import Path

import numpy as np
import pytest

import jaxcomplete as jc

#: A collider with correlations of 0.3 and 0.4, which completes inside the unit circle.
FILES = {"m": ",a,b,c\na,9,,.9\nb,,100,4\nc,.9,4,1\n", "g": "from,to\na,c\nb,c\n"}
LINE = "certify m.csv --dag g.csv"


def correlations(found):
    return np.array(found.json["witness"], float)[2, :2] / [3, 10]


def test_a_proof_a_witness_and_neither(run):
    done = run(f"{LINE} --radius 0.35 -o w.csv", **FILES)
    assert done.status == 0 and "Proved" in done.err and not Path("w.csv").exists()
    done = run(f"{LINE} --radius 0.36 -o w.csv --json")
    assert (done.status, done.json["status"], done.json["failed_node"]) == (1, "NOT_POSITIVE", "c")
    np.testing.assert_allclose(correlations(done), [0.66, 0.76])
    assert run("complete w.csv --dag g.csv").status == 1
    assert "7.6" in run(f"{LINE} --radius 0.36", terminal=True).out
    assert run(f"{LINE} --radius 0.36 -o w.npz").status == 1
    assert jc.read_matrix("w.npz").values[1, 2] == pytest.approx(7.6)
    done = run(f"{LINE} --max-boxes 1 --json --upper", 0.5**0.5 - 2e-16)
    assert (done.status, done.json["status"], done.json["boxes"]) == (3, "UNDECIDED", 1)
    assert done.json["stopped_by"] == "max_boxes" and "budget" in done.err
    done = run(f"{LINE} --json --upper", 0.5**0.5 - 2e-16)
    assert (done.status, done.json["stopped_by"]) == (3, "rounding") and "budget" not in done.err


@pytest.mark.parametrize("box", ["--upper inf", "--lower=-inf", "--radius 5"])
def test_a_witness_holds_correlations(run, box):
    done = run(f"{LINE} {box} --json", **FILES)
    assert done.status == 1 and abs(correlations(done)).max() == 1


def test_the_safe_radius_is_rounded_so_that_it_stays_true(run):
    done = run(f"{LINE} --json", **FILES)
    low, high = done.json["safe_radius"].values()
    assert done.status == 0 and 0.99 * high <= low < 0.355337 < high + 1e-6
    assert "more than 0.3518. It can fail at 0.3554." in done.err
    done = run(f"{LINE} --json", m=",a,b,c\na,1,,.8\nb,,1,.8\nc,.8,.8,1\n")
    assert done.status == 1 and done.json["safe_radius"] == {"low": 0, "high": 0}


def test_an_edge_without_a_limit_stays_at_its_value(run):
    assert run(f"{LINE} --upper u.csv", u="a,c,.91\n", **FILES).status == 0
    done = run(f"{LINE} --upper u.csv --json", u="c,a,.92\n")
    np.testing.assert_allclose(correlations(done), [0.92, 0.4])
    assert done.status == 1 and run(f"{LINE} --lower -1").status == 1
    # The box need not hold the matrix itself.
    done = run(f"{LINE} --lower -0.7 --upper -0.6")
    assert done.status == 0 and "outside the limits at 2 of 2 edges" in done.err
    assert run(f"{LINE} --lower 0.8 --upper 0.9").status == 1


def test_refusals(run):
    assert run(f"{LINE} --lower 0.35", **FILES).is_refusal("('a', 'c') cross")
    assert run(f"{LINE} --upper 2").is_refusal("from -1 to 1")
    assert run(f"{LINE} --radius -1").is_refusal("--radius")
    assert run(f"{LINE} --radius 0.1 --lower 0").is_refusal("not both")
    assert run("certify m.csv").is_refusal("--dag")
