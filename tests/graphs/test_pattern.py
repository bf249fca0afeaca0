import pickle

import jax
import networkx as nx
import numpy as np
import pytest

import jaxcomplete as jc
from tests.support import matrix


def test_default_order_sorts_integers_and_keeps_other_names_as_they_come():
    assert jc.DAG([(3, 1), (2, 1)]).nodes == (1, 2, 3)
    assert jc.DAG([("z", "x"), ("y", "x")]).nodes == ("z", "x", "y")
    assert jc.DAG(np.array([[3, 1]])).edges == ((3, 1),)


def test_graphs_are_equal_only_with_the_same_kind_and_order():
    edges = [("a", "b"), ("b", "c")]
    dag = jc.DAG(edges)
    assert dag == jc.DAG(map(list, edges)) == pickle.loads(pickle.dumps(dag))
    assert hash(dag) == hash(jc.DAG(edges))
    assert dag not in (jc.DAG(edges[::-1], "abc"), jc.DAG(edges, "cba"), jc.Graph(edges))
    assert jax.tree.leaves(dag) == []
    with pytest.raises(AttributeError, match="immutable"):
        dag.nodes = ()


def test_from_matrix_takes_the_later_row_as_parent_from_either_triangle():
    gamma = matrix("1 0 ?; ? 1 ?; ? .5 1")
    assert jc.DAG.from_matrix(gamma).edges == ((1, 0), (2, 1))
    named = jc.LabelledMatrix(("x", "y", "z"), gamma)
    assert jc.Graph.from_matrix(named).edges == (("x", "y"), ("y", "z"))


def test_networkx_round_trip_keeps_isolated_nodes_and_checks_the_kind():
    dag = jc.DAG([("b", "a")], ["c", "b", "a"])
    assert jc.DAG.from_networkx(dag.to_networkx()) == dag
    assert jc.Graph.from_networkx(nx.path_graph(3)).edges == ((0, 1), (1, 2))
    with pytest.raises(TypeError, match="needs a directed graph"):
        jc.DAG.from_networkx(nx.path_graph(3))


@pytest.mark.parametrize(
    ("edges", "nodes", "message"),
    [
        (["ab", "bc"], None, "a pair of node names, got 'ab'"),
        ([("a", "b"), ("b", "c"), ("c", "a")], None, "cycle 'a' -> 'b' -> 'c' -> 'a'"),
        ([("a", "a")], None, "self-loop"),
        ([("a", "b"), ("a", "b")], None, "'a' -> 'b' is repeated"),
        ([("rain", "wett")], ["rain", "wet"], r"unknown node 'wett' \(did you mean 'wet'"),
        ([], ["a", "a"], "'a' is repeated"),
        ([], None, "at least one node"),
    ],
)
def test_bad_graphs_are_refused_with_the_cause(edges, nodes, message):
    with pytest.raises(ValueError, match=message):
        jc.DAG(edges, nodes)


def test_a_networkx_graph_is_not_taken_for_its_nodes():
    with pytest.raises(TypeError, match=r"DAG\.from_networkx"):
        jc.DAG(nx.DiGraph([(("x", 0), ("x", 1))]))
