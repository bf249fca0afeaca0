"""Files that were once misread, or refused without their cause."""

import io
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse

import jaxcomplete as jc
from tests.support import CASES


def read(text, **options):
    return jc.read_matrix(io.StringIO(text), **options)


def workbook_with(old, new):
    changed = io.BytesIO()
    with (
        zipfile.ZipFile(CASES / "uncalculated.xlsx") as source,
        zipfile.ZipFile(changed, "w") as copy,
    ):
        assert any(old in source.read(name) for name in source.namelist())
        for name in source.namelist():
            copy.writestr(name, source.read(name).replace(old, new))
    changed.seek(0)
    return changed


def test_a_formula_whose_saved_zero_is_a_placeholder_is_refused():
    with pytest.raises(ValueError, match=r"cell .*'=0\.3\*2' is a formula with no saved value"):
        jc.read_matrix(CASES / "uncalculated.xlsx")
    assert 0.6 in jc.read_matrix(workbook_with(b"</f><v>0</v>", b"</f><v>0.6</v>")).values
    assert 0 in jc.read_matrix(workbook_with(b' fullCalcOnLoad="1"', b"")).values


@pytest.mark.parametrize("unit_diagonal", [False, True])
@pytest.mark.parametrize("start", ["", "\n  "])
def test_indented_json_is_refused_as_json(start, unit_diagonal):
    for text in ((CASES / "indented.json").read_text(), '[\n {\n  "a": 1\n }\n]'):
        with pytest.raises(ValueError, match="is JSON; save the matrix as CSV"):
            read(start + text, unit_diagonal=unit_diagonal)


def test_names_that_are_mere_punctuation_are_refused_and_symbols_are_not():
    with pytest.raises(ValueError, match="mere punctuation"):
        read(",(,)\n(,1,0.5\n),0.5,1")
    assert read(",€,%\n€,1,0.5\n%,0.5,1").names == ("€", "%")


@pytest.mark.parametrize(
    "title", ["", "TABLE NO.     1: First Order Conditional Estimation: Problem=1 Subproblem=0\n"]
)
def test_names_with_commas_between_spaces(title):
    names, values = read(title + (CASES / "comma_names.txt").read_text())
    assert names == ("THETA1", "OMEGA(1,1)", "OMEGA(2,2)")
    assert values.tolist() == [[0.04, 0.01, 0], [0.01, 0.09, 0.02], [0, 0.02, 0.16]]


def test_a_table_in_which_every_name_has_a_comma():
    names, values = read(
        "NAME OMEGA(1,1) SIGMA(1,1)\nOMEGA(1,1) 4E-02 -1E-02\nSIGMA(1,1) -1E-02 9E-02"
    )
    assert names == ("OMEGA(1,1)", "SIGMA(1,1)") and values[0, 1] == -0.01


@pytest.mark.parametrize(
    ("text", "place"),
    [
        ((CASES / "intervals.csv").read_text(), "line 2, column 2"),
        (',a,b,c\na,1,"[0.5, 0.7]","[0.1, 0.2]"\nb,,1,0.3\nc,,,1', "line 2, column 3"),
        ('x,y,value\na,b,0.5\na,c,"(0.1, 0.3)"\nb,c,0.2', "line 3, column 3"),
    ],
)
def test_an_interval_is_refused_at_its_cell(text, place):
    with pytest.raises(ValueError, match=f"{place}.* holds an interval"):
        read(text)


@pytest.mark.parametrize(
    ("given", "call"),
    [
        (sparse.eye(2, format="csr"), "toarray"),
        (pl.LazyFrame({"a": [1, 0], "b": [0, 1]}), "collect"),
    ],
)
def test_sparse_and_lazy_input_is_told_what_to_call(given, call):
    dag = jc.DAG([("a", "b")])
    for use in (
        jc.complete,
        jc.repair,
        jc.DAG.from_adjacency,
        jc.Graph.from_matrix,
        lambda gamma: jc.complete_covariance(dag, gamma),
        lambda gamma: jc.to_frame(gamma, dag),
        lambda x: jc.complete_covariance(dag, np.eye(2)).log_prob(x),
    ):
        with pytest.raises(TypeError, match=f"call its {call}"):
            use(given)


@pytest.mark.parametrize(
    "name", ["dag", "graph", "matrix", "schema", "columns", "axes", "with_columns", "toarray"]
)
def test_a_variable_may_be_called_like_an_attribute(name):
    frame = pd.DataFrame([[1, 0.5], [0.5, 1]], [name, "b"], [name, "b"])
    for result in (jc.to_frame(frame), jc.complete(frame), jc.repair(frame)):
        assert result.equals(frame)


def test_joined_files_keep_their_byte_order_marks():
    dag = jc.read_dag(io.StringIO('My model\n\ufeff"child","parent"\n"b","a"'))
    assert dag.edges == (("a", "b"),)


def test_numbers_among_the_names_of_a_long_table_make_no_journal():
    assert read("  x y value\n0 a a 1\n1 a 1 .5\n2 b b 1").names == ("a", "1", "b")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1,\n.5,\n.3", "one column of 3"),
        ("1x,.5,.3\n.5,1,.4\n.3,.4,1", "line 1, column 1: '1x' is not a number"),
        ("about 1,.5,.3\n.5,1,.4\n.3,.4,1", "line 1, column 1: 'about 1' is not a number"),
        ("a,4,\nb,.5,9\nTotal,4.5,9", "'Total' seems to be no variable"),
        ("#REF!,.5,.3\n.5,1,.4\n.3,.4,1", "line 1, column 1: '#REF!' is not a number"),
        ("1,.5,.3,a\n.5,1,.4,b\n.3,.4,1,c", "ends in text"),
        ("A,b,c,\n1,.5,.3,a\n.5,1,.4,b\n.3,.4,1,c", "ends in text"),
    ],
)
def test_values_do_not_pass_for_a_triangle_or_for_names(text, words):
    with pytest.raises(ValueError, match=words):
        read(text)


def test_a_triangle_may_be_known_in_its_first_column_only():
    assert read("1\n.5,\n.3,,").values[0].tolist() == [1, 0.5, 0.3]


def test_a_remark_that_could_be_a_node_is_not_dropped_in_silence():
    with pytest.warns(UserWarning, match="line 4 was skipped as a remark"):
        jc.read_dag(io.StringIO("from,to\na,b\n\nReal estate,"))
