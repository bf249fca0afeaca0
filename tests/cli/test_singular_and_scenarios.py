"""The command on singular matrices, and `scenarios`."""

import itertools

import numpy as np
import pandas as pd
import pytest

import jaxcomplete as jc
from jaxcomplete.cli import scenarios
from jaxcomplete.cli.arguments import parse
from jaxcomplete.cli.work import Work
from tests.support import assert_close

TWINS = ",a,b,c\na,1\nb,1,1\nc,,0.5,1\n"


def is_singular_answer(result):
    facts = result.json
    return (result.status, facts["feasible"], facts["singular"], facts["logdet"]) == (
        0,
        True,
        True,
        None,
    )


def test_a_valid_singular_matrix_is_refused_with_the_option_that_accepts_it(run):
    refusal = run("complete m.csv --json", m=TWINS)
    assert (refusal.status, refusal.json["status"], refusal.json["singular"]) == (
        1,
        "SINGULAR",
        True,
    )
    assert "jaxcomplete complete m.csv --semidefinite" in refusal.err
    result = run("complete m.csv --semidefinite --json")
    assert is_singular_answer(result) and result.json["matrix"][0][2] == pytest.approx(0.5)
    assert "0.500*" in run("complete m.csv --semidefinite", terminal=True).out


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


@pytest.mark.slow
@pytest.mark.parametrize("flags", ["", "--dag edges.csv"])
def test_scenarios_have_the_completed_covariance_in_every_format(run, flags):
    names, sigma = run(f"complete risks.csv {flags}").matrix
    assert run(f"scenarios risks.csv {flags} -n 30000 --seed 3 -o s.npz").status == 0
    stored = np.load("s.npz")
    assert stored["version"] == 1 and tuple(stored["names"]) == names
    assert_close(np.cov(stored["draws"].T), sigma, 0.03)
    short, first = f"scenarios risks.csv {flags} -n 5 --seed 3", stored["draws"][:5]
    header, *rows = run(short).out.splitlines()
    assert header == ",".join(names) and (np.loadtxt(rows, delimiter=",") == first).all()
    assert run(f"{short} --json").json["draws"] == first.tolist()
    run(f"{short} -o s.xlsx")
    assert (pd.read_excel("s.xlsx").to_numpy() == first).all()
    assert run(f"{short} --seed 4").out != run(short).out


@pytest.mark.slow
def test_scenarios_of_twins_are_twins(run):
    assert "scenarios m.csv --semidefinite" in run("scenarios m.csv", m=TWINS).err
    result = run("scenarios m.csv --semidefinite -n 5000 --json")
    draws = np.array(result.json["draws"])
    assert is_singular_answer(result) and np.abs(draws[:, 0] - draws[:, 1]).max() < 1e-9
    assert_close(np.cov(draws.T), jc.complete(jc.read_matrix("m.csv"), semidefinite=True), 0.07)


@pytest.mark.slow
def test_scenarios_are_drawn_only_as_they_are_written(run, capsys):
    options = parse(["scenarios", "risks.csv", "--dag", "edges.csv", "-n", "1e15"])
    with Work() as options.work:
        report = scenarios.run(options)
    capsys.readouterr()
    assert len(list(itertools.islice(report.sheet.rows(), 20_000))) == 20_000
    assert run("scenarios risks.csv -n 1e7 -o s.xlsx").is_refusal("for a workbook")
