"""Ordinary files that are easy to misread give the right answer, or a refusal that says why."""

import io
import warnings
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcomplete as jc
from jaxcomplete.io import limits
from tests.io.samples import stream, workbook
from tests.support import ROOT, matrix

FOLDER = ROOT / "tests/io/misreads"
FILES = {path.stem: path.read_text("utf-8") for path in FOLDER.iterdir()}
THREE = matrix("1 .5 .3; .5 1 .4; .3 .4 1")
FOUR = matrix("1 .5 .3 .2; .5 1 .4 .1; .3 .4 1 .6; .2 .1 .6 1")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def files(start):
    return {name: text for name, text in FILES.items() if name.startswith(start)}


def each(texts):
    return pytest.mark.parametrize("text", texts.values(), ids=texts)


def pairs(header, row):
    rows = [("a", "b", 0.5), ("a", "c", 0.3), ("b", "c", 0.4)]
    return "\n".join([header, *(row.format(*cells, n=3 * n + 2) for n, cells in enumerate(rows))])


THREES = {
    "long dashes": ",a,b,c\na,—\nb,.50†,—\nc,.30 *,.40***,—",
    "dashes above the diagonal": ",a,b,c\na,1,-,-\nb,.5,1,-\nc,.3,.4,1",
    "reliabilities": "Variable,1,2,3\n1. a,(.85)\n2. b,.5,(.9)\n3. c,.3,.4,(.77)",
    "some reliabilities": "Variable,1,2,3\n1. a,—\n2. b,.5,(.9)\n3. c,.3,.4,(.77)",
    "a total": "Variable,1,2,3\n1. a,1\n2. b,.5,1\n3. c,.3,.4,1\nTotal,.8,.9,.7",
    "p-values below": "Variable,1,2\n1. a\n2. b,.5\n,(.01)\n3. c,.3,.4\n,(.02),(.03)",
    "a footnote": "Variable a b c\na 1\nb .5 1\nc .3 .4 1\n* p < .05",
    "a log": "h2: 0.59 (0.04)\n"
    + pairs("p1 p2 rg se", "{} {} {} .1")
    + "\nFinished at noon in 2024",
    "z beside the values": pairs("x y se z value", "{} {} .1 4.2 {}"),
    "a title that is cut in two": pairs("x y r std err", "{} {} {} 0.01"),
    "a caption and a note": "Table 1\na 1\nb .5 1\nc .3 .4 1\nNote. N = 200",
    "PLINK 2": pairs("#CHROM_A POS_A ID_A CHROM_B POS_B ID_B UNPHASED_R", "1 {n}0 {} 1 {n}5 {} {}"),
    "Stata with p-values and counts": "   | a b c\n---+-----\n a | 1\n   |\n   | 74\n   |\n"
    " b | .5 1\n   | 0.0010\n   | 74 74\n   |\n c | .3 .4 1\n   | 0.02 0.01\n   | 69 69 69",
    "pasted, with no last column": "Variable 1 2\n1. a –\n2. b .5 –\n3. c .3 .4",
    "values under z": pairs("x,y,z", "{},{},{}"),
    "no last column": "Variable,M,SD,1,2\n1. a,3,1,–,\n2. b,2,1,.5,–\n3. c,4,1,.3,.4\nNote. N = 80",
    "numbers in brackets": ",(1),(2),(3),Mean\n(1) a,1,,,9\n(2) b,.5,1,,8\n(3) c,.3,.4,1,7",
    "numbers in a column": "No.,Name,α,1.,2.,3.\n1,a,.8,1\n2,b,.9,.5,1\n3,c,.7,.3,.4,1",
    "upper, from 2": "Variable,2,3\n1. a,.5,.3\n2. b,,.4\n3. c,,",
    "means below": ",1,2,3\na,1\nb,.5,1\nc,.3,.4,1\nM,3.1,2.2,4.3\nSD,.8,.7,.9",
    "means beside names": ",M,SD,a,b,c\na,3,1,1,,\nb,2,1,.5,1,\nc,4,1,.3,.4,1\nN,,,80,80,80",
    "groups": "Variable,1,2,3\nTraits\n1. a,1\n2. b,.5,1\nOutcomes\n3. c,.3,.4,1",
    "intervals": 'Variable,1,2\n1. a\n2. b,.5\n,"[.2, .7]"\n3. c,.3,.4\n,"[.1, .5]","[.2, .6]"',
    "pasted": "Table 1\nVariable M SD 1 2 3\n1. a 3.2 0.8 —\n2. b 2.9 .7 .5 —\n3. c 4 .9 .3 .4 —",
    "pandas": "     a    b    c\n0  1.0  0.5  0.3\n1  0.5  1.0  0.4\n2  0.3  0.4  1.0",
    "tibble": "# A tibble: 3 × 4\n  term a b c\n  <chr> <dbl> <dbl> <dbl>\n"
    "1 a NA .5 .3\n2 b .5 NA .4\n3 c .3 .4 NA",
    "upper dist": "   b  c\na .5 .3\nb    .4",
    "dist as CSV": ",a,b\nb,.5,\nc,.3,.4",
    "names beside, lower": "a\nb,.5\nc,.3,.4",
    "names beside, upper": "a,,.5,.3\nb,,,.4\nc,,,",
    "names above, ragged": "a b c\n.5\n.3 .4",
    "upper from the margin": "a b c\na .5 .3\nb .4\nc",
    "wrapped by R": "    a   b\na 1.0 0.5\nb 0.5 1.0\nc 0.3 0.4\n    c\na 0.3\nb 0.4\nc 1.0",
    "wrapped by pandas": "  a  b  \\\na 1 .5\nb .5 1\nc .3 .4\n\n  c\na .3\nb .4\nc 1",
    "wrapped by Stata": "  | a b\n--+---\na | 1\nb | .5 1\nc | .3 .4\n\n  | c\n--+--\nc | 1",
    "a stacked frame": pairs("level_0,level_1,0", "{},{},{}"),
    "a stacked frame with its index": pairs(",level_0,level_1,0", "{n},{},{},{}"),
    "a stacked frame under a title": pairs("Results\nlevel_0,level_1,0,", "{},{},{},"),
    "a stacked frame, printed": pairs("  level_0 level_1 0", "{n} {} {} {}"),
    "filtered rows": pairs("x y p r", "{n} {} {} 0.01 {}"),
    "data.table": pairs("x y cor p", "{n}: {} {} {} 0.01"),
    "pingouin": pairs(",X,Y,method,alternative,n,r,p-unc", "{n},{},{},pearson,two-sided,30,{},.1"),
    "method first": pairs("method,var1,var2,r", "pearson,{},{},{}"),
    "wide": pairs(
        "x,y," + "".join(f"z{n}," for n in range(20)) + "rg", "{},{}," + "0.1," * 20 + "{}"
    ),
    "a workbook": workbook(
        s=[["Variable", "M", 1, 2], ["1. a", 3], ["2. b", 2, 0.5], ["3. c", 4, 0.3, 0.4]]
    ),
}


@each(files("three_") | THREES)
def test_three_variables(text):
    names, values = jc.read_matrix(stream(text), unit_diagonal=True)
    assert names == ("a", "b", "c")
    assert_array_equal(values, THREE)


@each(files("four_"))
@pytest.mark.parametrize("unit", [False, True])
def test_a_triangle_without_its_diagonal_keeps_every_variable(text, unit):
    names, values = jc.read_matrix(stream(text), unit_diagonal=unit)
    assert names in (tuple("abcd"), (0, 1, 2, 3))
    assert_array_equal(values, FOUR if unit else np.where(np.eye(4), np.nan, FOUR))


@pytest.mark.parametrize("text", [".5\n.3,.4\n.2,.1,.6", ".5 .3 .2\n.4 .1\n.6"])
def test_a_bare_ragged_triangle(text):
    with pytest.raises(ValueError, match=r"may lack its diagonal.*--no-diagonal.*--has-diagonal"):
        jc.read_matrix(stream(text))
    assert_array_equal(jc.read_matrix(stream(text), no_diagonal=True).values, FOUR)
    negative = text.replace(".4", "-.4")
    expected = np.where(FOUR == 0.4, -0.4, FOUR)
    assert_array_equal(jc.read_matrix(stream(negative), unit_diagonal=True).values, expected)
    assert jc.read_matrix(stream(negative), no_diagonal=False).values.shape == (3, 3)


def test_what_is_plain_raises_no_warning():
    with warnings.catch_warnings(action="error"):
        assert_array_equal(jc.read_matrix(stream("1\n.5,1\n.3,.4,1")).values, THREE)
        jc.read_matrix(stream(pairs("x,y,r", "{},{},{}")))
        jc.read_dag(stream(FILES["edges_child_first"]))
        jc.read_dag(stream("outcome age\noutcome 0 0\nage 1 0"))


def test_short_rows_of_a_long_table_are_entries():
    text = "x y value se\na a 4\nb b 9\na b 0.5 0.1\nb c 0.4 0.1\nc c 2"
    assert_array_equal(jc.read_matrix(stream(text)).values, matrix("4 .5 ?; .5 9 .4; ? .4 2"))


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("a,b,r\nx,y,.5\nSource: Smith, Jones, 2019", {}, "line 3: 'Source: Smith' does not look"),
        ("x x 1\nx y .5\ny y 1\nDaily returns", {}, "line 4: 'Daily' has no value"),
        ("row,col,0\na,b,.5\nb,c,.4", {}, "line 1 was read as an entry"),
        ("1\n.5 1", {"no_diagonal": True}, "a diagonal of ones"),
        ("a,b\n,\n.38,\n.2,.26", {"unit_diagonal": True}, "but 0.38 stands on it"),
    ],
)
def test_a_doubtful_matrix_raises_a_warning(text, options, words):
    with pytest.warns(UserWarning, match=words):
        jc.read_matrix(stream(text), **options)


@pytest.mark.parametrize("width", [40, 55, 80])
@pytest.mark.parametrize("names", [None, list("abcdefghijkl")])
def test_pandas_prints_a_wide_matrix_in_blocks(width, names):
    values = np.corrcoef(np.random.default_rng(0).normal(size=(12, 30))).round(3)
    text = pd.DataFrame(values, names, names).to_string(line_width=width)
    assert_array_equal(jc.read_matrix(stream(text)).values, values)


@pytest.mark.parametrize("name", ["r", "weight", "value"])
def test_a_variable_may_have_the_title_of_values(name):
    read = jc.read_matrix(stream(f"a,b,{name}\n1,.5,.3\n.5,1,.4\n.3,.4,1"))
    assert read.names == ("a", "b", name)
    assert_array_equal(read.values, THREE)


def test_a_large_square_of_whole_numbers_may_have_a_variable_called_value():
    names, values = ["a", "b", "value", *(f"v{n}" for n in range(57))], np.eye(60, dtype=int) + 1
    text = pd.DataFrame(values, columns=names).to_csv(index=False)
    assert_array_equal(jc.read_matrix(stream(text)).values, values)


def test_a_mask_is_no_triangle():
    values = jc.read_matrix(stream(FILES["mask_staircase"])).values
    assert_array_equal(np.nan_to_num(values), np.eye(4)[::-1])


@pytest.mark.parametrize(
    ("text", "names"),
    [
        (",E,A,N\nE,,.45,.32\nA,,,.51", ("E", "A", "N")),
        ("x,y,r\n4,,\n1,9,\n0,2,3", ("x", "y", "r")),
        ("Covariances,,,\na,.04,,\nb,.01,.09,", ("a", "b")),
        (",1,2,3\n1 year,1\n5 year,.5,1\n10 year,.3,.4,1", ("1 year", "5 year", "10 year")),
        ("Variable,a,b\na,,.4\nb,.4,\nM,.9,1.6\nSD,.7,.6", ("a", "b")),
        ("   | educat~n age\n---+---\neducation | 1\nage | .5 1", ("education", "age")),
        ("   anxty dprss\nanxiety 1\ndepression .5 1", ("anxiety", "depression")),
        ("Variable M 1 2\n1. Age 41 —\n2. Time 2 stress 3 .4 —", ("Age", "Time 2 stress")),
        (",1,2\n1 Month,1\n2 Months,.5,1\n5 Years,.3,.4", ("1 Month", "2 Months", "5 Years")),
        ("a,1,2\nb,2,3\n\nFrom the survey", ("a", "b")),
        ("Weights\na,0\nb,3,0", ("a", "b")),
        ("0,1\n1,0", (0, 1)),
        ("x;y;cov\nSPX;10;-0.5", ("SPX", "10")),
        ("a,b,c\n1\n.5\n.3", ("a", "b", "c")),
        ("Table of maturities\nTenor 1 2\n1 1 .5\n2 .5 1", ("1", "2")),
        ("u v cov\nx 5 .7\nx y -.05\ny 5 .3", ("x", "5", "y")),
        ("a,b,0\nc,d,.5", ("a", "b", "c", "d")),
        ("a,b,0\n1,.5,.3\n.5,1,.4\n.3,.4,1", ("a", "b", "0")),
        ("Cash,2,10\n1,.5,.3\n.5,1,.4\n.3,.4,1", ("Cash", "2", "10")),
        (",2024,\n1,.5,.3\n.5,1,.4\n.3,.4,1", (0, 1, 2)),
        (workbook(s=[[0], [1, 0], [0, 1, 0]]), (0, 1, 2)),
        (",row,col,cov\n0,a,b,3\n1,b,b,19\n2,b,a,3\n3,a,a,22", ("a", "b")),
        ("x,y,value,n\na,a,1,2\nb,a,.5,32\nb,b,1,29", ("a", "b")),
        ("  x y value\n0 a a 1\n1 a b .5\n2 b b 1", ("a", "b")),
        ("  x y cov\n1 a a 2\n2 a b 1\n3 b b 4", ("a", "b")),
        ("a,b,0\nc,d,.5\nb,c,.3", ("a", "b", "c", "d")),
        ("20240131\n,1,2,5\n1,1,.5,.3\n2,.5,1,.2\n5,.3,.2,1", ("1", "2", "5")),
        ("i,j,value\n1,2,.5\n2,3,.2", ("1", "2", "3")),
        ("x,y,value\nPA,SWL,.4\nNA,SWL,-.4", ("PA", "SWL", "NA")),
        ("1 1 0\nNA 1 1\nNA NA 1", (0, 1, 2)),
        ("Name,a,value,b\n1,27,8,0\n2,8,21,4\n3,0,4,12", ("a", "value", "b")),
        ("n=1 1 .5\nn=2 .5 1\nN = 120", ("n=1", "n=2")),
        ("0,,\n1,0,\n0,1,0", (0, 1, 2)),
        ("Variable,1,2,3\na,,0,.3\nb,,,.4\nc,,,", ("a", "b", "c")),
        (",Variable,1,2\n1,5HT,1\n2,IL-6,.5,1", ("5HT", "IL-6")),
        ("Variable,1,2\n1. a\n2. b,.5\n3. 6MWT,.3,.4", ("a", "b", "6MWT")),
        ("row,column,rg,method\n1,2,.5,Pearson\n1,3,.3,Pearson\n2,3,.4,Pearson", ("1", "2", "3")),
        ("i,j,value,se\n1,1,1,.1\n1,2,.5,.1\n1,3,.3,.1\n2,2,1,.1\n3,3,1,.1", ("1", "2", "3")),
        ("Variable,1,2\n1. O,-\n2. C,.5,-\n3. SE,.3,.4", ("O", "C", "SE")),
    ],
)
def test_names_that_could_be_taken_for_something_else(text, names):
    assert jc.read_matrix(stream(text)).names == names


def test_bare_reliabilities_can_be_left_out():
    text = "Variable,1,2,3\n1. a,.88\n2. b,.5,.9\n3. c,.3,.4,.7"
    assert_array_equal(jc.read_matrix(stream(text), no_diagonal=True).values, THREE)


def test_a_mask_without_its_diagonal_may_start_with_ones():
    values = jc.read_matrix(stream("1\n0,1"), no_diagonal=True).values
    assert_array_equal(values, matrix("1 1 0; 1 1 1; 0 1 1"))


@pytest.mark.parametrize("columns", [(2, 3, 4), ("level_0", "level_1", "0")])
def test_columns_of_a_stacked_frame(columns):
    text = pairs(",level_0,level_1,0", "{n},{},{},{}")
    read = jc.read_matrix(stream(text), columns=columns, unit_diagonal=True)
    assert_array_equal(read.values, THREE)


@pytest.mark.parametrize("columns", ["x,y,rb", ("X", "Y", "RB"), (1, 2, 4)])
def test_columns_settle_a_doubt(columns):
    text = pairs("x,y,ra,rb", "{},{},.9,{}")
    with pytest.raises(ValueError, match="--columns"):
        jc.read_matrix(stream(text))
    read = jc.read_matrix(stream(text), columns=columns, unit_diagonal=True)
    assert_array_equal(read.values, THREE)


def test_symmetrize_averages_and_reports_the_largest_gap():
    text = ",a,b,c\na,1,.51,.33\nb,.49,1,.4\nc,.27,.4,1"
    with pytest.raises(ValueError, match="--symmetrize"):
        jc.read_matrix(stream(text))
    with pytest.warns(UserWarning, match=r"2 pairs.*gap was 0.06, at \('a', 'c'\)"):
        assert_allclose(jc.read_matrix(stream(text), symmetrize=True).values, THREE)


REFUSED_MATRICES = [
    (FILES["other_latex"], "LaTeX.*save"),
    ("a & 1 & 0.5 \\\\\nb & 0.5 & 1 \\\\", "LaTeX.*save"),
    (FILES["other_matrix_market"], "Matrix Market.*save"),
    (FILES["other_numpy_repr"], "printed array.*save"),
    ("tensor([[1.0, 0.5],\n        [0.5, 1.0]])", "printed array"),
    (FILES["other_spss"], "SPSS.*save"),
    ("_TYPE_,_NAME_,a,b\nMEAN,,3,4\nCORR,a,1,.5\nCORR,b,.5,1", "SAS.*save"),
    ("    a  ...    z\na 1.0  ...  0.1\n.. ...  ...  ...\nz 0.1  ...  1.0", "cut short"),
    (pairs("trait1,group1,trait2,group2,rg", "{},x,{},x,{}"), "several columns.*--columns"),
    (pairs("x,y,cor,cov", "{},{},{},7.5"), "could each hold.*--columns"),
    (pairs("x y r p value", "{n} {} {} {} .01"), "split at its space"),
    (pairs("Ticker,Ticker,0\na,a,1.0", "{},{},{}"), "change its 0 to 'value'"),
    (pairs("x,y,p.value", "{},{},{}"), "under 'p.value'"),
    (pairs("x y std err r n", "{} {} 0.01 {} 40"), "5 cells under 6 titles"),
    ("a,1\nb,.5,1\nc,.3,.4,1\nMean,3,2,4", "'Mean' seems to be no variable"),
    ("  a b\na 1 .5\nb .5 1\nP\n  a b\na 0 .1\nb .1 0", "holds one matrix"),
    *(
        (pairs(f"x,y,{title}", "{},{},{}"), "only numbers")
        for title in ("R2", "adj.P.Val", "rg_se")
    ),
    (pairs("x,y,rg,FDR", "{},{},{} (0.1),.01"), r"'0.5 \(0.1\)' is not a number"),
    (pairs("x;y;r [95% CI];k", "{};{};{} [.1, .7];{n}"), "line 2, column 3"),
    (",Vol,a,b\na,15%,1,\nb,5%,-.2,1", "'Vol' has no row"),
    ("  a b c\na 4\nb .5 9\nc   .4 2", "a blank cannot be seen"),
    ("Variable 1 2 3\n1. a 4\n2. b .5 9\n3. c   .4 2", "a blank cannot be seen"),
    ("u,v,s,t\n" + "".join(f"{n},{n + 1},.1,.2\n" for n in range(9)), "9 rows.*--columns"),
    ("b,-.5\nc,.3,.4\nd,.2,.1,.6", "one name more"),
    ("1,2,0.5\n1,3,0.3\n2,3,0.4", "--columns 1,2,3"),
    (",a,b\na,1\nb,.45,1\nVolatility,15%,20%", "'Volatility' has no column"),
    (",1,2\n2. b,.5\n3. c,.3,.4", "give every variable one row"),
    ("Variable,2,3\n1. a,.5,.3\n2. b,,.4", "give every variable one row"),
    ("Variable,1,2\n1. a,.88\n2. b,.5,.9", "reliabilities.*--no-diagonal"),
    (",variable,value\n0,a,1\n1,a,.5\n2,b,.5\n3,b,1", "square|number"),
    ("Variable,1,2\n1. a,-\n2. long\nname,.5,-\n3. c,.3,.4", "not numbered"),
    (pairs("x y p r", "t{n} {} {} 0.01 {}"), "--columns"),
    ("x y p r\na b .1 .5\nNew York c .1 .3\nb c .1 .4\nb d .1 .4", "line 3"),
    ("a a 1\n  b .5\nb a .5\n  b 1\ndtype: float64", "Series.*to_csv"),
    ("a,b,r\ng|h,y,.5\ny,z,.3\nSource: x,y,", "line 4: 'Source: x' does not look"),
    ("1 2 3\n2 .5\n3 .3 .4\n4 .2 .1 .6", "save the matrix as CSV"),
    ("pair,r\na-b,.5\na-c,.3\nb-c,.4", "one column of 3"),
    (".5\n.3\n.4", "one column of 3"),
    ("Men\n,a,b\na,1,.5\nb,.5,1\nWomen\n,a,b\na,1,.2\nb,.2,1", "line 6 starts a second matrix"),
    (pd.DataFrame(THREE).to_html(), "HTML.*save"),
    (pd.DataFrame(THREE).to_json(), "JSON.*save"),
    (str(pl.DataFrame(THREE)), "write_csv"),
    (pairs("x,y,statistic", "{},{},{}"), "only numbers"),
    ("1,,,\n2,.5,,\n3,.3,.4,", "row numbers"),
    ("a,b,c,d\n,,,\n,,,\n.3,,,\n.2,.1,,", "no row is blank"),
]


@pytest.mark.parametrize(("text", "words"), REFUSED_MATRICES)
def test_a_matrix_is_refused(text, words):
    with pytest.raises(ValueError, match=words):
        jc.read_matrix(stream(text), unit_diagonal=True)


def test_a_strict_workbook_is_named():
    plain, strict = zipfile.ZipFile(stream(workbook(s=[[1]]))), io.BytesIO()
    usual = b"schemas.openxmlformats.org/spreadsheetml/2006/main"
    with zipfile.ZipFile(strict, "w") as archive:
        for name in plain.namelist():
            text = plain.read(name).replace(usual, b"purl.oclc.org/ooxml/spreadsheetml/main")
            archive.writestr(name, text)
    with pytest.raises(ValueError, match=r"Strict.*save"):
        jc.read_matrix(stream(strict.getvalue()))


HEADERS = ["Children,Parent", "response,predictor", "Dependent variable,Independent variable"]
HEADERS += ["outcome,Treatment", "node,parent(s)", "ChildNode,ParentNode", "target,cause"]
COLLIDERS = {header: f"{header}\nc,a\nc,b" for header in HEADERS} | {
    "an effect's size": "effect,outcome,exposure\n.1,c,a\n.2,c,b",
    "unknown titles, numbered": "  u v\n0 a c\n1 b c",
    "a column of ids": "id,u,v\n1,a,c\n2,b,c",
    "tibble": "# A tibble: 2 × 2\n  from  to\n  <chr> <chr>\n1 a c\n2 b c",
    "D3": '{"nodes": [{"name": "a"}, {"name": "b"}, {"name": "c"}], "links": '
    '[{"source": 0, "target": 2}, {"source": 1, "target": 2}]}',
    "an effect beside an outcome": "Predictor,Outcome,Effect\na,c,.2\nb,c,.3",
    "roots": "node,parent\na,NA\nb,\nc,a\nc,b",
    "a corner that says so": "to\\from,a,b,c\na,0,0,0\nb,0,0,0\nc,1,1,0",
    "a source of evidence": "source,parent,child\nSmith,a,c\nLee,b,c",
    "regulators": "regulator,target,source\na,c,Smith\nb,c,Lee",
    "pandas' crosstab": "parent a b c\nchild\na 0 0 0\nb 0 0 0\nc 1 1 0",
    "R's table": "   parent\nchild a b c\na 0 0 0\nb 0 0 0\nc 1 1 0",
    "R's table, by parent": "   child\nparent a b c\na 0 0 1\nb 0 0 1\nc 0 0 0",
    "dagitty's edges": "  v w  e\n1 a c ->\n2 c b <-",
    "a footer": "  source target\n0 a c\n1 b c\n\n[2 rows x 2 columns]",
    "defaults in dagitty": "dag { node [shape=box]\na -> c <- b }",
    "records": '[{"source": "a", "target": "c"}, {"from": "b", "to": "c"}]',
    "numbered columns": "Node,1,2,3\na,0,0,1\nb,0,0,1\nc,0,0,0",
    "numbered parents": "to\\from,1,2,3\na,0,0,0\nb,0,0,0\nc,1,1,0",
    "a first parent": "child,parent1,parent2\nc,a,\nc,b,NA",
    "whether there is a mediator": "from,to,mediator\na,c,no\nb,c,yes",
    "confidence limits": "model,exposure,outcome,2.5 %,97.5 %\nm1,a,c,.1,.9\nm2,b,c,.1,.8",
    "ids beside names": "parent,child,parent_id,child_id\na,c,1,3\nb,c,2,3",
    "a list between tabs": "a\t->\tc, b\t->\tc",
    "AMOS": "c <--- a\nc <--- b",
    "columns numbered from 0": "Node,0,1,2\na,0,0,1\nb,0,0,1\nc,0,0,0",
    "R's matrix with row names": "  [,1] [,2] [,3]\na 0 0 1\nb 0 0 1\nc 0 0 0",
    "a note that a spreadsheet padded": "from,to\na,c\nb,c\nN = 200,",
    "a note in a workbook": workbook(s=[["from", "to"], ["a", "c"], ["b", "c"], ["N = 200"]]),
    "two heads": "c <- a, b // both",
    "two arrows": "a -> c, b -> c",
}


@each(files("edges_") | COLLIDERS)
@pytest.mark.parametrize("nodes", [None, "abc"])
def test_a_collider(text, nodes):
    dag = jc.read_dag(stream(text), nodes)
    assert (set(dag.edges), set(dag.nodes)) == ({("a", "c"), ("b", "c")}, set("abc"))


def test_a_printed_table_of_pcalg_settles_its_own_direction():
    text = FILES["edges_pcalg_printed"]
    assert jc.read_dag(stream(text), transpose=True) == jc.read_dag(stream(text))


@pytest.mark.parametrize(
    ("text", "edges"),
    [
        (FILES["graph_two_tails"], "ac bc cd"),
        (FILES["graph_dagitty_attribute"], "ac bc cd"),
        (FILES["graph_yed_arrow_at_source"], "ba"),
        (
            'graph [ directed 1 node [ id 0 label "a" ] node [ id 1 label "b" ]\n'
            'edge [ source 0 target 1 graphics [ sourceArrow "standard" ] ] ]',
            "ba",
        ),
        ('{"nodes": [{"id": 7}, {"id": 8}], "links": [{"source": 1, "target": 0}]}', "87"),
        ("X,1,0.5\n1,2,0.3\n2,Y,0.2", "X1 12 2Y"),
        ("Treatment,Response,Effect\na,b,0.2", "ab"),
        ("from to\n1 7 8\n2 8 9", "78 89"),
        ("from to\n1 2 .5\n2 3 .5", "12 23"),
        ("from,to\n1,2,pos\n2,3,neg", "12 23"),
        ("V1,V2\n1,2,5\n2,3,7", "12 23"),
        ("1,2,5\n1,3,7\n3", "12 13"),
        ("from,to,lag\n0,1,2\n2,0,0\n2,1,0", "01 20 21"),
        ("from,to\n0,1\n2,0", "01 20"),
        ("from,to,lag\n1,0,1\n2,0,0", "10 20"),
        ("a\t->\tb,\nb\t->\tc", "ab bc"),
        ("a m .6\na c .7\nb m .5\nb c .1\nn m .3\nm c .8", "am ac bm bc nm mc"),
    ],
)
def test_other_graphs(text, edges):
    dag = jc.read_dag(stream(text))
    assert set(dag.edges) == set(map(tuple, edges.split())) and set(dag.nodes) == set(edges) - {" "}


def test_nodes_may_be_called_treatment_and_outcome():
    for text in (
        "treatment,outcome\nage,treatment",
        "age,bmi\ntreatment,outcome\nx,y",
        "treatment,outcome\n0,1\n0,0",
        "treatment,outcome,1\nage,bmi,2",
        "treatment,age,outcome\n0,1,1\n,0,1\n,,0",
        "outcome\\treatment,treatment,outcome\ntreatment,0,0\noutcome,1,0",
        "treatment,outcome,0.5\nage,bmi,0.2",
        "treatment outcome {}\nage bmi {}",
        "treatment,age,outcome\n0,0,1\n1,0,1\n0,0,0",
        "treatment,mediator,outcome\n0,1,1\n0,0,1\n0,0,0",
        ",treatment,mediator,outcome\n1,0,1,1\n2,0,0,1\n3,0,0,0",
        "|treatment|age|outcome|\n|NA|0|1|\n|1|NA|1|\n|0|0|NA|",
        "from,outcome,age,treatment\noutcome,,,\nage,1,,\ntreatment,1,1,",
    ):
        assert ("treatment", "outcome") in jc.read_dag(stream(text)).edges


@pytest.mark.parametrize(
    "edges",
    [
        (("Q1: mood", "Q2: sleep"), ("Q1: mood", "Q3: work")),
        (("age", "Q1: mood"), ("Q1: mood", "sleep")),
        (("PM 2.5", "asthma"), ("age", "asthma")),
        (("traffic", "PM 2.5"), ("PM 2.5", "asthma")),
    ],
)
def test_a_code_or_a_number_in_a_name_among_arrows_needs_quotes_or_the_nodes(edges):
    bare = "\n".join(f"{a} -> {b}" for a, b in edges)
    with pytest.raises(ValueError, match="does not look like a name; if it is one, quote it"):
        jc.read_dag(stream(bare))
    assert jc.read_dag(stream("\n".join(f'"{a}" -> "{b}"' for a, b in edges))).edges == edges
    assert jc.read_dag(stream(bare), jc.DAG(edges).nodes).edges == edges


def test_a_list_may_hold_nodes_alone():
    assert jc.read_dag(stream("from,to\n0,\n1,")) == jc.DAG([], ["0", "1"])


def test_a_node_of_dagitty_may_be_called_node():
    assert jc.read_dag(stream("dag { node [exposure]\na -> b }")).nodes == ("node", "a", "b")


def test_an_unknown_header_is_an_assumption():
    with pytest.warns(UserWarning, match="from 'driver' to 'driven'"):
        assert jc.read_dag(stream("driver,driven\na,c"), "ac").edges == (("a", "c"),)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("Model\na -> b", "'Model' was read as a node"),
        ("exposure,outcome\noutcome,cost", "if it is a header"),
        ("from,to\na,b\nRows are parents", "line 3 was read as a node"),
        ("exposure,outcome,confounder\nb,c,a\na,b,", "line 2 names a third node"),
        ("c\na,b", "line 1 was skipped as a title"),
        ("from,to\na,b\nNote. Left to right, as usual", "'Note. Left to right' does not look"),
    ],
)
def test_a_doubtful_graph_raises_a_warning(text, words):
    with pytest.warns(UserWarning, match=words):
        jc.read_dag(stream(text))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (FILES["graph_adjacency_list"], "got a third"),
        (FILES["graph_lingam_confounded"], "hidden common cause.*'a' <-> 'b'"),
        (",a,b,c\na,0,,0\nb,,0,0\nc,.5,.4,0", "'a' <-> 'b'"),
        (FILES["graph_lavaan"], "lavaan.*save"),
        ("model <- '\n  c ~ x*a + b  # paths\n'", "lavaan"),
        ("network unknown {\n}\nprobability ( c | a, b ) {\n}", "BIF.*save"),
        ('<?xml version="1.0"?>\n<BIF VERSION="0.3"></BIF>', "BIF.*save"),
        ("child,parents\nc,a;b", "several nodes"),
        ("child,parents\nc,a\nd,a;b", "'a;b' seems to list"),
        ("x -> a\na -> b [weight=2]", "weight=2.* does not look like a name"),
        ("2024\na,0,0,1,1\nb,0,0,1,0\nc,0,0,0,1\nd,0,0,0,0", "name|square"),
        ("child,parent1,parent2\nb,a,\nc,a,b", "line 3, column 3 names a third node"),
        ("exposure,mediator,outcome\na,b,c", "line 2, column 2 names a third node"),
        ("from,to,mediator\nx,y,m", "third node"),
        ('<?xml version="1.0"?>\n<gexf version="1.2"></gexf>', "GEXF.*save"),
        ("outcome,predictors\nc,a + b", "several nodes"),
        ("child,parents\nc,a,b", "each edge a row"),
        ("from to\nNew York Boston", "quote a name"),
        ("from to\n4 1 2\n9 2 3", "a number too many"),
        ("a -> b [weight=2]\nb -> c", "does not look like a name"),
        ("a -> b, 0.5\nb -> c, 0.2", "does not look like a name"),
        ("a -> b: strong\nb -> c: weak", "'b: strong' does not look like a name"),
        ("Model: a -> b\nb -> c: weak", "'Model: a' does not look like a name"),
        ("a 0.5 -> b", "'a 0.5' does not look like a name"),
        ('"PM 2.5" -> a\na -> b 1.5', "'b 1.5' does not look like a name"),
        ("a -> b, c, d -> e", "semicolon"),
        ("a->b b->c", "semicolon"),
        ("id.outcome,id.exposure,b\nc,a,.5", "either way"),
        ("from to\na b\nTotal: 1", "line 3 is no pair of names"),
        ("a,->,b\nb,->,c", "expected a name, got '->'"),
        ("u,v,w,n\na,b,--,1\nb,c,->,2", "'a' -- 'b' is undirected"),
        ("- a -> b\n- b -> c", "does not look like a name"),
        ("Links\n1,2,\n2,,1\n3,,", "with its zeros"),
        ("Node,1,2,3\na,0,1,1\nb,0,0,1\nc,0,0,0\nTotal,0,1,2", "edge to itself"),
        ("from,V1,V2,V3\na,,,.4\nb,,,.4\nc,,,", "with its zeros"),
        ("a,,1,1\nb,,,1\nc,,,", "with its zeros"),
        ("1 a\n2 b\n#\n1 2", "Trivial Graph Format.*save"),
    ],
)
def test_a_graph_is_refused(text, words):
    with pytest.raises(ValueError, match=words):
        jc.read_dag(stream(text))


@pytest.mark.parametrize("header", ["", "from,to\n"])
def test_too_long_an_edge_list_is_refused(monkeypatch, header):
    monkeypatch.setattr(limits, "GRAPH_EDGES", 50)
    text = header + "".join(f"x{n},x{n + 1}\n" for n in range(50))
    assert len(jc.read_dag(stream(text + "alone,\n")).edges) == 50
    with pytest.raises(ValueError, match="too many edges"):
        jc.read_dag(stream(text + "y,z\n"))


@pytest.mark.parametrize("table", [pl.DataFrame, pa.table])
def test_polars_and_arrow_tables_are_aligned_by_name(table):
    dag = jc.DAG([("a", "b"), ("b", "c")])
    columns = {"c": [1, None, 0.4], "a": [None, 1, 0.5], "b": [0.4, 0.5, 1.0]}
    columns = {name: [x and float(x) for x in column] for name, column in columns.items()}
    named_rows = {"name": list("bac")} | {name: column[::-1] for name, column in columns.items()}
    for gamma in (table(columns), table(named_rows)):
        result = jc.complete_covariance(dag, gamma)
        assert_allclose(result.matrix(), matrix("1 .5 .2; .5 1 .4; .2 .4 1"))
    data = table({"c": [3.0], "a": [1.0], "b": [2.0]})
    assert result.log_prob(data) == result.log_prob([1.0, 2.0, 3.0])
    assert_allclose(np.asarray(jc.complete(table(columns)))[0], [1, 0.2, 0.4])
    with pytest.raises(ValueError, match="names do not match"):
        jc.complete_covariance(jc.DAG([("a", "b"), ("b", "x")]), table(columns))
