"""`jaxcomplete complete`."""

import io
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxcomplete as jc
from jaxcomplete.io.write import matrix_sheet, write_file
from tests.cli.samples import (
    CHAIN,
    COLLIDER,
    TWINS,
    UNITS,
    WHOLE,
    cycle,
    fork,
    is_singular_answer,
)
from tests.support import data_file, matrix


def test_piped_matrix_is_exact_and_in_the_order_of_the_input(run):
    done = run("complete m.csv --dag g.csv", m=UNITS, g=CHAIN)
    assert (done.status, done.matrix.names) == (0, tuple("zxy"))
    np.testing.assert_allclose(done.matrix.values, WHOLE)
    assert done.err.splitlines()[2].startswith("Completable: filled 1 entry")
    gamma = jc.read_matrix("risks.csv")
    exact = jc.complete_covariance(jc.read_dag("edges.csv", gamma.names), gamma).matrix()
    piped = run("complete risks.csv --dag edges.csv").matrix.values
    np.testing.assert_array_equal(piped, jc.complete(gamma, jc.read_dag("edges.csv")))
    np.testing.assert_allclose(piped, exact, rtol=1e-14)


def test_json(run):
    facts = run("complete m.csv --dag g.csv --json", m=fork(0.7), g=COLLIDER).json
    assert (facts["feasible"], facts["failed_node"], facts["nodes"]) == (True, None, list("abc"))
    assert facts["margin"] == pytest.approx(1 - 0.7 * 2**0.5)
    assert facts["logdet"] == pytest.approx(np.log(0.02))
    assert facts["matrix"] == [[1, 0, 0.7], [0, 1, 0.7], [0.7, 0.7, 1]]


def test_not_completable_gives_no_matrix_and_says_what_to_do(run):
    failed = run("complete m.csv --dag g.csv -o old.csv", m=fork(0.8), g=COLLIDER, old="kept")
    assert (failed.status, failed.out, Path("old.csv").read_text()) == (1, "", "kept")
    assert "at 'c'" in failed.err and "-0.28" in failed.err and "()" not in failed.err
    assert "  jaxcomplete repair m.csv --dag g.csv\n" in failed.err
    assert run(failed.err.splitlines()[-2].removeprefix("  jaxcomplete")).status == 0
    facts = run("complete m.csv --dag g.csv --json").json
    assert (facts["feasible"], facts["failed_node"], facts["logdet"]) == (False, "c", None)
    assert facts["margin"] < 0 and facts["status"] == "NOT_POSITIVE"


def test_freeing_an_edge_is_not_advised_where_a_known_block_fails(run):
    assert "add that edge" in run("complete m.csv --dag g.csv", m=fork(0.8), g=COLLIDER).err
    failed = run("complete m.csv --dag g.csv", m=fork(1.2))
    assert failed.status == 1 and "add that edge" not in failed.err


def test_precision_space(run):
    done = run("complete m.csv --dag g.csv --space precision --json", m=fork(0.8), g=COLLIDER)
    assert (done.status, done.json["margin"]) == (0, pytest.approx(0.36))
    assert done.json["matrix"][0][1] == pytest.approx(0.64)


def test_without_a_dag_it_names_its_method(run):
    closed = run("complete m.csv --json", m=fork(0.7))
    assert closed.json["matrix"][0][1] == pytest.approx(0.49)
    assert closed.json["method"] == "chordal" and "closed form" in closed.err
    iterated = run("complete m.csv --json", m=cycle(0.9).replace(".9", ".5"))
    assert iterated.json["matrix"][0][2] == pytest.approx((3**0.5 - 1) / 2)
    assert iterated.json["margin"] == pytest.approx(np.linalg.eigvalsh(iterated.json["matrix"])[0])
    assert iterated.json["method"] == "newton" and "Newton" in iterated.err


def test_without_a_dag_failure_and_doubt_are_told_apart(run):
    failed = run("complete m.csv --json", m=cycle(-0.9))
    assert (failed.status, failed.json["matrix"][0][2], failed.json["margin"]) == (1, None, None)
    unsure = run("complete m.csv --max-steps 1", m=cycle(0.3))
    assert (unsure.status, unsure.out) == (3, "") and "--max-steps" in unsure.err
    block = run("complete m.csv --json", m=fork(1.2))
    assert (block.status, block.json["failed_node"]) == (1, "c")


def test_terminal_marks_what_was_filled_and_what_fails(run, monkeypatch):
    assert run("complete m.csv --dag g.csv", m=fork(0.8), g=COLLIDER, terminal=True).out == (
        "      a      b      c\n"
        "a 1.000! 0.000* 0.800!\n"
        "b 0.000* 1.000! 0.800!\n"
        "c 0.800! 0.800! 1.000!\n"
        "* filled   ! in the failing block\n\n"
    )
    monkeypatch.delenv("NO_COLOR")
    monkeypatch.setenv("TERM", "xterm")
    done = run("complete m.csv --dag g.csv", m=fork(0.7), terminal=True)
    assert "\x1b[36m 0.000*" in done.out
    assert "  jaxcomplete bounds m.csv --dag g.csv --edges\n" in done.err


def test_narrow_terminal_still_shows_every_entry(run, monkeypatch):
    monkeypatch.setenv("COLUMNS", "44")
    shown = run("complete risks.csv --dag edges.csv", terminal=True).out
    assert max(map(len, shown.splitlines())) <= 44
    assert (shown.count("."), shown.count("*")) == (36, 19 + 1)


@pytest.mark.parametrize("suffix", ["csv", "tsv", "xlsx", "npz"])
def test_output_files(run, suffix):
    done = run(f"complete m.csv --dag g.csv -o out.{suffix}", m=UNITS, g=CHAIN)
    assert (done.status, done.out) == (0, "")
    names, values = jc.read_matrix(f"out.{suffix}")
    assert names == tuple("zxy")
    np.testing.assert_allclose(values, WHOLE)


def test_standard_input(run, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(UNITS.encode("utf-16"))))
    np.testing.assert_allclose(run("complete - --dag g.csv", g=CHAIN).matrix.values, WHOLE)


def test_batch_keeps_each_verdict_apart(run):
    values = np.array([[[1, r], [r, 1]] for r in (0.8, 1.2, 1, np.nan)])
    np.savez("b.npz", values=values, names=["a", "b"])
    done = run("complete b.npz --dag g.csv --json", g="a,b\n")
    assert done.json["status"] == ["OK", "NOT_POSITIVE", "SINGULAR", "INVALID_INPUT"]
    assert (done.status, done.json["failed_node"][:2]) == (2, [None, "b"])
    assert "Completed 1 of 4" in done.err and "Matrix 3" in done.err
    statuses = run("complete b.npz --json").json["status"]  # With no DAG, the NaN is a blank.
    assert statuses == ["OK", "NOT_POSITIVE", "SINGULAR", "OK"]


def test_batch_output_leaves_a_failed_matrix_unfilled(run):
    np.save("b.npy", [matrix(f"1 ? {r}; ? 1 {r}; ? ? 1") for r in (0.7, 0.8)])
    assert run("complete b.npy --dag g.csv -o out.npz", g="0,2\n1,2\n").status == 1
    with np.load("out.npz") as out:
        assert out["feasible"].tolist() == [True, False]
        np.testing.assert_array_equal(out["values"][:, 0, 1], [0, np.nan])
    assert run("complete b.npy --dag g.csv").out.splitlines()[4] == "1,0,1.0,,0.8"
    assert "1       NOT_POSITIVE" in run("complete b.npy --dag g.csv", terminal=True).out


def test_notes_on_what_does_not_match(run):
    full = ",z,x,y,yy\nz,29,5,-20,\nx,,16,8,\ny,,,20,0\nyy,,,,1\n"
    done = run("complete m.csv --dag g.csv --json", m=full, g=CHAIN)
    assert (done.json["ignored"], done.json["matrix"][0][1]) == (2, pytest.approx(-8))
    assert "2 known entries off the DAG were ignored" in done.err
    assert "not in the graph" in done.err and "'yy' (did you mean 'y'?)" in done.err
    assert len(done.json["notes"]) == 2


@pytest.mark.parametrize(
    ("graph", "names"),
    [("1,2\n2,0\n", (0, 1, 2)), ("2,3\n3,1\n", (1, 2, 3)), (",z,x,y\nz,,,\nx,,,1\ny,1,,\n", "zxy")],
)
def test_bare_matrix_takes_its_names_from_the_graph(run, graph, names):
    facts = run("complete m.csv --dag g.csv --json", m="29,,-20\n,16,8\n-20,8,20", g=graph).json
    assert facts["nodes"] == list(names)
    np.testing.assert_allclose(facts["matrix"], WHOLE)


def test_reading_options(run):
    Path("m.csv").write_bytes("a\tb\tvalue\nИкс\tб\t0,800\nб\tв\t0,800\n".encode("cp1251"))
    Path("g.csv").write_bytes(",Икс,б,в\nИкс,0,0,0\nб,1,0,0\nв,0,1,0\n".encode("cp1251"))
    line = "complete m.csv --dag g.csv --encoding cp1251 --transpose --decimal ,"
    assert run(line).is_refusal("diagonal is blank at 'Икс'", "--unit-diagonal")
    assert run(line, "--unit-diagonal").matrix.values[0, 2] == pytest.approx(0.64)


def test_one_workbook_holds_both_matrix_and_graph(run):
    from tests.io.samples import workbook

    rows = {
        name: [line.split(",") for line in text.split()]
        for name, text in [("g", CHAIN), ("m", UNITS)]
    }
    Path("book.xlsx").write_bytes(workbook(**rows))
    for flags in ("", "--sheet m --dag-sheet g"):
        done = run(f"complete book.xlsx --dag book.xlsx {flags}")
        np.testing.assert_allclose(done.matrix.values, WHOLE)


@pytest.mark.parametrize(
    ("files", "words"),
    [
        ({"g": "x,y\ny,Z\n"}, ["not in the matrix", "'Z' (did you mean 'z'?)"]),
        ({"g": "x,y\nx,z\n"}, ["blank on the edge 'x' -> 'z'"]),
        ({"g": "x,y\ny,z\nz,x\n"}, ["cycle"]),
        ({"g": "dag { x <-> y }"}, ["'x' <-> 'y' is bidirected"]),
        ({"m": UNITS.replace("16", "")}, ["diagonal is blank at 'x'"]),
        ({"m": UNITS.replace("16,8", "16,7")}, ["m.csv", "triangles disagree", "line 3"]),
        ({"m": "29,,-20\n,16,8\n-20,8,20"}, ["no names"]),
    ],
)
def test_bad_input(run, files, words):
    assert run("complete m.csv --dag g.csv", **{"m": UNITS, "g": CHAIN, **files}).is_refusal(*words)


@pytest.mark.slow
def test_names_stay_text_everywhere(run):
    names = ("=1+1", '\x1b[2J"$\\x$"', "<b>金利</b>\n")
    write_file("m.csv", matrix_sheet(names, matrix("1 ? .8; ? 1 .8; ? ? 1")), {})
    assert run("complete m.csv").matrix.names == names
    assert run("complete m.csv --json").json["nodes"] == list(names)
    assert run("graph --pattern m.csv -o g.csv").status == 0
    assert jc.read_dag("g.csv").nodes[0] in names
    for line in (
        "complete m.csv --dag g.csv --plot p.svg",
        "bounds m.csv",
        "graph --pattern m.csv",
    ):
        shown = run(line, terminal=True)
        assert shown.status == 0 and "\\x1b[2J" in shown.out
        assert (shown.out + shown.err).replace("\n", "").isprintable()
    from xml.etree import ElementTree

    assert "<b>金利</b>\\n" in {node.text for node in ElementTree.parse("p.svg").iter()}


@pytest.mark.slow
def test_published_matrices(run):
    partial, edges = (data_file(f"matrices/ecoli70_{name}.csv") for name in ("partial", "edges"))
    facts = run("complete --json", partial, "--dag", edges).json
    assert facts["logdet"] == pytest.approx(-47.668063375)
    assert facts["margin"] == pytest.approx(0.0258397922)
    insurance = data_file("matrices/georgescu2018_insurance_partial.csv")
    expected = jc.read_matrix(data_file("matrices/georgescu2018_insurance_completed.csv"))
    np.testing.assert_allclose(run("complete", insurance).matrix.values, expected.values, atol=1e-4)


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


def test_in_a_batch_within_limits_each_margin_is_that_of_the_matrix_alone(run):
    batch = [matrix(f"1 ? {r}; ? 1 {r}; ? ? 1") for r in (0.5, 0.7, 1.2)]  # The second is bound.
    np.save("b.npy", batch)
    margins = run("complete b.npy --upper 0.3 --json").json["margin"]
    bound = np.linalg.eigvalsh(matrix("1 .3 .7; .3 1 .7; .7 .7 1"))[0]
    assert margins == pytest.approx([0.5, bound, -0.2])
