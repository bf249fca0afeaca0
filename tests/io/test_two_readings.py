"""A file that has lost part of an edge, or that could mean two things, is refused."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxcomplete as jc
from tests.io.samples import delimited, labelled, stream, workbook
from tests.support import matrix

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
NODES = '<node id="a"/><node id="b"/>'
GRAPHML = '<graphml xmlns="http://graphml.graphdrawing.org/xmlns">{}</graphml>'
DIRECTED = GRAPHML.format('<graph edgedefault="directed">{}</graph>')
LOST_ENDS = [
    "from,to\na,b\n,c",
    "from,to\n,c",
    "parent,child\na,b\n,c",
    "to,from\nb,a\n,c",
    "from;to\na;b\n ;c",
    "from\tto\na\tb\n\tc",
    "a,b\n,c",
    ",c\na,b",
    "u,v\na,b\n,c\nb,c",
    ",from,to\n1,a,b\n2,,c",
    "| from | to |\n|---|---|\n| a | b |\n|  | c |",
    "from,to\na,b\nNA,c",
    "from,to,weight\na,b,.5\nc,,.3",
    "from,to,weight\na,b,.5\n,c,.3",
    "from,to,weight\na,b,.5\n,,.3",
    "from,to,weight\na,b,.5\nc,NA,.3",
    "from,to,weight\na,b,.5\nc,.3",
    "weight,from,to\n.5,a,b\n.3,c,",
    "from to weight\na b 2\nc 3",
    "a,b,.5\nc,,0",
    "c,,.3\na,b,.5",
    "a b .5\nc .3",
    "from,to,type\na,b,->\nc,,->",
    "from,to,Remarks\na,b,checked\nc,,checked",
    "from,to,sign\na,b,positive\nc,,negative",
    "a,->,b\nc,->,",
    workbook(s=[["from", "to"], ["a", "b"], [None, "c"]]),
    workbook(s=[["from", "to", "weight"], ["a", "b", 0.5], ["c", None, 0.3]]),
    "a -> b\n-> c",
    "a -> b\nc ->",
    'a -> b\n"" -> c',
    'digraph { a -> b; "" -> c }',
    "digraph { a -> b; c -> {} }",
    "digraph { a -> b; c -> ; }",
    "dag { a -> b\n{} -> c }",
    "[a][b|a][ |c]",
    "[a][b|a][c|a: ]",
    "[('a', 'b'), (' ', 'c')]",
    "[('a', 'b'), ('c',)]",
    "Graph Nodes:\na;b;c\n\nGraph Edges:\n1. a --> b\n2. --> c",
    '{"edges": [["a", "b"], ["", "c"]]}',
    '{"edges": [["a", "b"], [null, "c"]]}',
    '{"edges": [["a", "b"], [NaN, "c"]]}',
    '{"edges": [{"source": "a", "target": "b"}, {"target": "c"}]}',
    DIRECTED.format(f'{NODES}<edge source="a"/>'),
    DIRECTED.format(f'{NODES}<edge source="" target="b"/>'),
    'graph [ directed 1 node [ id 0 label "a" ] edge [ source 0 ] ]',
    'graph [ directed 1 node [ id 0 label "a" ] edge [ source 0 target 1 ] ]',
]


@pytest.mark.parametrize("text", LOST_ENDS, ids=range(len(LOST_ENDS)))
@pytest.mark.parametrize("nodes", [None, "abc"])
def test_an_edge_that_has_lost_an_end(text, nodes):
    with pytest.raises(ValueError, match=r"missing|lacks|expected|not under|GML is damaged"):
        jc.read_dag(stream(text), nodes)


def test_an_edge_to_a_node_that_was_deleted():
    key = '<key id="k" for="node" attr.name="name" attr.type="string"/>'
    body = '<node id="n0"><data key="k">a</data></node><edge source="n0" target="n1"/>'
    with pytest.raises(ValueError, match="missing from the nodes"):
        jc.read_dag(stream(GRAPHML.format(f'{key}<graph edgedefault="directed">{body}</graph>')))


@pytest.mark.parametrize(
    "text",
    [
        "from,to\na,b\nc,",
        "from,to,weight\na,b,.5\nc,,",
        "from,to,weight\na,b,.5\nc,NA,NA",
        "child,parent\nb,a\nc,",
        "parent,node\na,b\n,c",
        "node,parent,variance\nb,a,2\nc,,3",
        "name,to,x,y\na,b,0,2\nc,NA,2,3",
        ",from,to\n1,a,b\n2,c,",
        "a b\nc",
        "c\na,b",
    ],
)
def test_a_name_alone_is_a_node(text):
    assert jc.read_dag(stream(text), "abc") == jc.DAG([("a", "b")], "abc")


@pytest.mark.parametrize(
    ("text", "words", "mended"),
    [
        ("from,to,value\na,b,1\na,c,0", "line 3, column 3 may say", "from,to,lag\na,b,0"),
        ("from,to,edge\na,b,true\na,c,false", "no edge", "from,to,edge\na,b,true"),
        ("0 1 2\n1 2 3", "got a third", "from to weight\na b 3"),
        ("child,a,b\na,0,0\nb,1,0", "may not be the parents", "to\\from,a,b\na,0,0\nb,1,0"),
        ("child,parents\nc,a b", "'a b' seems to list", "child,parents\nb,a"),
        ('child,parent\nc,"a, b"', "'a, b' seems to list", "child,parent\nb,a"),
        ("outcome,x,r\nb,a,.5", "either way", "outcome,cause,r\nb,a,.5"),
        ("a,b\nfrom,to\nb,c\nc,d\na,d", "above the header", "x,y\nfrom,to\na,b"),
        ("from to\na b\nc: a", "no pair of names", "from to\na b\n# Total: 1"),
    ],
)
def test_a_graph_with_two_readings(text, words, mended):
    with pytest.raises(ValueError, match=words):
        jc.read_dag(stream(text))
    assert jc.read_dag(stream(mended)).edges == (("a", "b"),)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_quotes_make_a_name_of_na(encoding):
    assert jc.read_dag(stream('from,to\n"NA",EU'.encode(encoding))).edges == (("NA", "EU"),)


@pytest.mark.parametrize("nodes", [[2, 0, 1], range(4), "abcd"])
def test_a_bare_adjacency_table_must_fit_the_nodes_in_one_way(nodes):
    table = "0,1,0\n0,0,1\n0,0,0"
    with pytest.raises(ValueError, match="unclear which"):
        jc.read_dag(stream(table), nodes)
    assert jc.read_dag(stream(table), range(3)).edges == ((0, 1), (1, 2))


@pytest.mark.parametrize(
    ("text", "words", "options", "values"),
    [
        ("Variable,1,2\n1. a,1.2\n2. b,.45,2.3", "SDs", {"no_diagonal": False}, "1.2 .45; .45 2.3"),
        ("Correlations\n,a,b\na,18%\nb,.45,5%", "SDs", {"no_diagonal": True}, "1 .45; .45 1"),
        (".04\n.01,.09", "may lack", {"no_diagonal": False}, ".04 .01; .01 .09"),
        ("1,1,1\n1,2,2\n2,2,3", "line 3, column 1.*--columns", {"columns": "1,2,3"}, "1 2; 2 3"),
        ("a,b,r\n1,1,1\n1,2,2\n2,2,3", "column 1.*--columns", {"columns": "a,b,r"}, "1 2; 2 3"),
        ("x,y,n\na,b,120", "only numbers", {"columns": "x,y,n"}, "? 120; 120 ?"),
        ("i,j,P\na,a,2\na,b,-1\nb,b,2", "only numbers", {"columns": "i,j,P"}, "2 -1; -1 2"),
    ],
)
def test_an_option_settles_a_matrix_with_two_readings(text, words, options, values):
    with pytest.raises(ValueError, match=words):
        jc.read_matrix(stream(text))
    assert_array_equal(jc.read_matrix(stream(text), **options).values, matrix(values))


def test_a_short_row_may_have_lost_its_value():
    with pytest.raises(ValueError, match="line 3 has 3 cells under 4 titles"):
        jc.read_matrix(stream("a b r p\nx y .5 .01\nx z  .03"))


def test_an_entry_that_was_commented_out_makes_no_variable():
    with pytest.raises(ValueError, match="line 3 may be a comment"):
        jc.read_matrix(stream("x,y,r\na,b,.5\n#a,c,.3\nb,c,.4"))
    for text in ("x,y,r\n'#a,b,.5", "x,y,r\n#a,#a,1\n#a,b,.5\nb,b,1"):
        names, values = jc.read_matrix(stream(text), unit_diagonal=True)
        assert names == ("#a", "b") and np.array_equal(values, matrix("1 .5; .5 1"))


@pytest.mark.slow
@pytest.mark.parametrize("p", [2, 3, 4])
@pytest.mark.parametrize("typo", ["0.5x", "O", "#REF!"])
@pytest.mark.parametrize(("above", "beside"), list(product([0, 1], repeat=2)))
@pytest.mark.parametrize(
    ("read", "cell"),
    [
        (jc.read_matrix, lambda i, j: "1" if i == j else "0.5"),
        (jc.read_matrix, lambda i, j: str(j + 1) * (j <= i)),
        (jc.read_matrix, lambda i, j: str(i + 1) * (j >= i)),
        (jc.read_dag, lambda i, j: "0.5" if j == i + 1 else "0"),
    ],
    ids=["full", "lower", "upper", "adjacency"],
)
def test_a_mistyped_cell_of_a_small_square_is_named(read, cell, above, beside, typo, p):
    for i, j in product(range(p), repeat=2):
        rows = [[cell(a, b) for b in range(p)] for a in range(p)]
        rows[i][j] = typo
        table = [row[1 - beside :] for row in labelled("abcd"[:p], rows)[1 - above :]]
        place = f"line {i + 1 + above}, column {j + 1 + beside}"
        with pytest.raises(ValueError, match=f"{place}.*'{typo}' is not a number"):
            read(stream(delimited(table)))


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("a,a,1\na,7,.5\n7,7,1", ("a", "7")),
        ("i,j,value\n1,2,.5\n1,3,.3\n2,X,.4", ("1", "2", "3", "X")),
        ("x,y,r\nSPX,10,.5\nVIX,SPX,.3", ("SPX", "10", "VIX")),
        ("i,j,value\n1,1,7\n1,2,\n2,2,10", ("1", "2")),
        ("i,j,value\n1,1,\n1,2,.5\n2,2,9", ("1", "2")),
    ],
)
def test_a_small_long_table_may_mix_words_and_numbers(text, names):
    assert jc.read_matrix(stream(text)).names == names
