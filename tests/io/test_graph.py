import json

import networkx as nx
import numpy as np
import pytest

import jaxcomplete as jc
from tests.io.samples import saved, stream, workbook
from tests.support import data_file, network, random_dag

EDGES = {("a", "c"), ("b", "c"), ("c", "d")}
ADJACENCY = np.array([[0, 0, 1, 0], [0, 0, 1, 0], [0, 0, 0, 1], [0, 0, 0, 0]])
GRAPHML = '<graphml xmlns="http://graphml.graphdrawing.org/xmlns">{}</graphml>'
TETRAD = "Graph Nodes:\na;b;c;d\n\nGraph Edges:\n1. a --> c\n2. b --> c\n3. c {} d\n"

FILES = {
    "edge list": "from,to\na,c\nb,c\nc,d",
    "longer titles": "Child node,Parent node\nc,a\nc,b\nd,c",
    "spaces": "# an edge list\na c\nb c\nc d",
    "networkx edge list": "a c {}\nb c {'weight': 0.5, 'x': 1}\nc d {}",
    "bnlearn arcs": '"","from","to"\n"1","a","c"\n"2","b","c"\n"3","c","d"',
    "kinds of edge": "from,to,e,x,y\na,c,->,NA,NA\nc,b,<-,NA,NA\nc,d,->,NA,NA",
    "Gephi": "Source,Target,Type,Id\na,c,Directed,0\nb,c,Directed,1\nc,d,Directed,2",
    "arrows": "a -> c <- b\nc → d",
    "adjacency": ",a,b,c,d\na,0,0,1,0\nb,0,0,1,0\nc,0,0,0,1\nd,0,0,0,0",
    "Booleans": "a,b,c,d\nFALSE,FALSE,TRUE,FALSE\nFALSE,FALSE,TRUE,FALSE\n"
    "FALSE,FALSE,FALSE,TRUE\nFALSE,FALSE,FALSE,FALSE",
    "causal-learn": ",a,b,c,d\na,0,0,-1,0\nb,0,0,-1,0\nc,1,1,0,-1\nd,0,0,1,0",
    "DOT": "/* G */ strict digraph G { rankdir=LR; node [shape=box]; {a b} -> c:n -> d; a -> c }",
    "DOT with labels": 'digraph { 0 [label=a]; 1 [label="b"]; 2 [label=c]; 3 [label=d]\n'
    "0 -> 2; 1 -> 2; 3 -> 2 [dir=back] }",
    "bnlearn DOT": 'digraph {\n "a" ;\n edge [dir=forward] "a" -> "c" ;\n'
    ' edge [dir=forward] "b" -> "c" ;\n edge [dir=forward] "c" -> "d" ;\n}',
    "dagitty": 'dag {\nbb="0,0,1,1"\na [exposure,pos="1,1"]\na -> c <- b\nc -> d\n}',
    "dagitty in R": "g <- dagitty('dag { {a b} -> c -> d }')",
    "Tetrad": TETRAD.format("-->") + "\nGraph Attributes:\nBIC: -1.5\n",
    "bnlearn": "[a][b][c|a:b][d|c]",
    "bnlearn, printed": '[1] "[d|c][c|a:b][a][b]"\n',
    "JSON": json.dumps({"nodes": list("abcd"), "edges": sorted(EDGES)}),
    "workbook": workbook(
        matrix=[[None, "a", "b"], ["a", 1, 0.5], ["b", 0.5, 1]], arcs=[("from", "to"), *EDGES]
    ),
    "npz": saved(np.savez, values=ADJACENCY, names=list("abcd")),
}

REFUSED = {
    "digraph { a -> b; edge [dir=none] c -> d }": "line 1: the edge 'c' -- 'd' is undirected",
    "digraph { a -> b [dir=both] }": "'a' <-> 'b' is bidirected",
    "graph { a -- b }": "'a' -- 'b' is undirected",
    "dag { a -> b\n c <-> d }": "line 2: the edge 'c' <-> 'd' is bidirected",
    "pag { a @-> b }": "'a' @-> 'b' is partly oriented",
    TETRAD.format("---"): "line 7: the edge 'c' -- 'd' is undirected",
    TETRAD.format("<->"): "'c' <-> 'd' is bidirected",
    TETRAD.format("o->"): "partly oriented",
    ",a,b\na,0,1\nb,1,0": "'a' -- 'b' is undirected",
    ",a,b,c\na,0,-1,0\nb,-1,0,-1\nc,0,1,0": "'a' -- 'b' is undirected",
    "from,to,type\na,b,undirected": "'a' -- 'b' is undirected",
    "from,to\na,b\nb,a": "'a' -> 'b' -> 'a'",
    'graph [ node [ id 0 label "a" ] node [ id 1 label "b" ] edge [ source 0 target 1 ] ]': (
        "'a' -- 'b' is undirected"
    ),
    GRAPHML.format(
        '<graph edgedefault="directed"><node id="a"/><node id="b"/>'
        '<edge source="a" target="b" directed="false"/></graph>'
    ): "'a' -- 'b' is undirected",
    "from,to\na,b\nb,c\nc,a": "cycle 'a' -> 'b' -> 'c' -> 'a'",
    "from,to\na,b\nb,b": "self-loop",
    "from,to\na,b\na,b": "repeated",
    ",a,b\na,1,.5\nb,.5,1": "is this the matrix",
    "a,b,c\nb,c,d": "line 1, column 3: expected two names",
    "digraph {\n a -> }": "line 2: expected a name, got '}'",
    "digraph { a } digraph { b }": "second graph",
    "[a][b|a": r"expected \[node\]",
    "<?xml version='1.0'?><svg/>": "expected GraphML",
    '<!DOCTYPE g [<!ENTITY a "aa">]><graphml>&a;</graphml>': "entities",
    "v,w,e\na,c,->\nc,b,<-": "put a header such as from,to",
    "  Random/Generated Bayesian network\n\n  model:\n   [a][b|a]\n  nodes: 2": "printed network",
    "from,to\n": "no nodes",
    '// exported on Monday\n{"edges": []}': "JSON is damaged",
}


@pytest.mark.parametrize("kind", FILES)
@pytest.mark.parametrize("nodes", [None, "dcba"])
def test_formats_are_known_by_content(kind, nodes):
    dag = jc.read_dag(stream(FILES[kind]), nodes)
    assert set(dag.edges) == EDGES
    assert dag.nodes == tuple(nodes) if nodes else set(dag.nodes) == set("abcd")


@pytest.mark.parametrize("text", REFUSED)
def test_refusals(text):
    with pytest.raises(ValueError, match=REFUSED[text]):
        jc.read_dag(stream(text))


def test_transpose_reads_lingam_coefficients():
    text = ",a,b,c,d\na,0,0,0,0\nb,0,0,0,0\nc,0.7,-1.2,0,0\nd,0,0,2,0"
    assert set(jc.read_dag(stream(text), transpose=True).edges) == EDGES
    assert set(jc.read_dag(stream(text)).edges) == {edge[::-1] for edge in EDGES}
    with pytest.raises(ValueError, match="only an adjacency table"):
        jc.read_dag(stream(FILES["edge list"]), transpose=True)


@pytest.mark.parametrize("p", [2, 3, 4, 5])
@pytest.mark.parametrize("style", ["%d", "%.18e"])
def test_bare_adjacency_is_not_taken_for_an_edge_list(p, style):
    for seed in range(20):
        dag = random_dag(np.random.default_rng(seed), p, 0.6)
        table = nx.to_numpy_array(dag.to_networkx(), range(p))
        assert set(jc.read_dag(stream(saved(np.savetxt, table, fmt=style)), range(p)).edges) == set(
            dag.edges
        )


def test_bare_adjacency_takes_the_given_names_and_says_so():
    with pytest.warns(UserWarning, match="no names"):
        assert set(jc.read_dag(stream(saved(np.save, ADJACENCY)), "abcd").edges) == EDGES


def test_nodes_set_the_order_and_add_isolated_ones():
    assert jc.read_dag(stream("2,0\n0,1"), range(4)) == jc.DAG([(2, 0), (0, 1)], range(4))
    assert jc.read_dag(stream("from,to\na,b\nc,\n")).nodes == ("a", "b", "c")
    assert jc.read_dag(stream("from,to\na,b\nc,NA\n"), "abc").edges == (("a", "b"),)


def test_unknown_name_gets_its_closest_match():
    with pytest.raises(ValueError, match=r"'rate' \(did you mean 'Rates'\?\).* graph: 'Rates'"):
        jc.read_dag(stream("from,to\noil,rate"), ["oil", "Rates"])


def test_names_typed_in_two_ways_are_refused():
    with pytest.raises(ValueError, match="spelt alike"):
        jc.read_dag(stream("from,to\nOil,Gas\nOIL,Coal"))
    assert jc.read_dag(stream("from,to\nX,x")).edges == (("X", "x"),)


def test_first_edge_that_could_be_a_header():
    assert jc.read_dag(stream("u,v\na,b\nb,c"), "abc").edges == (("a", "b"), ("b", "c"))
    with pytest.warns(UserWarning, match="if it is a header"):
        assert ("u", "v") in jc.read_dag(stream("u,v\na,b\nb,c")).edges


def to_dot(graph):
    import pydot

    dot = pydot.Dot()
    quoted = {name: '"' + name.replace('"', '\\"') + '"' for name in graph}
    for name in graph:
        dot.add_node(pydot.Node(quoted[name], shape="box"))
    for a, b in graph.edges:
        dot.add_edge(pydot.Edge(quoted[a], quoted[b], label="x -> y"))
    return dot.to_string()


@pytest.mark.parametrize(
    "write",
    [
        to_dot,
        lambda graph: "\n".join(nx.generate_gml(graph)),
        lambda graph: "\n".join(nx.generate_graphml(graph)),
        lambda graph: json.dumps(nx.node_link_data(graph, edges="edges")),
        lambda graph: nx.to_pandas_adjacency(graph).to_csv(),
    ],
    ids=["DOT", "GML", "GraphML", "JSON", "adjacency"],
)
def test_reads_what_libraries_write(write):
    names = ["NA", "007", "a b", 'say "x"', "<b>&", "é漢", "a->b", "{;}", "node", "=1+1", "[x|y]"]
    for seed in range(10):
        graph = random_dag(np.random.default_rng(seed), len(names), 0.3).to_networkx()
        graph = nx.relabel_nodes(graph, dict(enumerate(names)))
        dag = jc.read_dag(stream(write(graph)))
        assert (dag.nodes, set(dag.edges)) == (tuple(graph), set(graph.edges))


def test_the_name_of_a_graph_does_not_hide_those_of_its_nodes():
    graph = nx.DiGraph([(0, 1)], name="model")
    nx.set_node_attributes(graph, {0: "a", 1: "b"}, "name")
    assert jc.read_dag(stream("\n".join(nx.generate_graphml(graph)))).edges == (("a", "b"),)


@pytest.mark.parametrize(
    ("name", "nodes", "edges", "edge"),
    [
        ("causaliq_asia.graphml", 8, 8, ("either", "xray")),
        ("dagitty_shrier_2008.txt", 13, 19, ("Coach", "FitnessLevel")),
        ("dagitty_thoemmes_2013.txt", 13, 14, ("e2", "y")),
        ("dowhy_simple.dot", 3, 3, ("Z", "X")),
        ("tetrad_sachs.txt", 11, 20, ("erk", "akt")),
    ],
)
def test_published_files(name, nodes, edges, edge):
    dag = jc.read_dag(data_file(f"formats/{name}"))
    assert (len(dag.nodes), len(dag.edges)) == (nodes, edges)
    assert edge in dag.edges


def test_published_gml_m_bias_and_json():
    path = data_file("formats/dowhy_sachs.gml")
    assert set(jc.read_dag(path).edges) == set(nx.read_gml(path).edges)
    assert jc.read_dag(data_file("networks/MUNIN.json")) == network("MUNIN")[0]
    with pytest.raises(ValueError, match="'D' <-> 'Z' is bidirected"):
        jc.read_dag(data_file("formats/dagitty_m_bias.txt"))
