import warnings
from itertools import combinations

import networkx as nx
import numpy as np
import pytest

import jaxcomplete as jc
from tests.support import random_dag


@pytest.fixture(scope="module")
def dags():
    rng = np.random.default_rng(0)
    return [random_dag(rng, rng.integers(1, 11), rng.uniform(0.1, 0.9)) for _ in range(150)]


def as_networkx(dag):
    graph = nx.DiGraph(list(dag.edges))
    graph.add_nodes_from(dag.nodes)
    return graph


def unordered(edges):
    return set(map(frozenset, edges))


def test_immoralities_and_the_moral_graph_agree_with_networkx(dags):
    for dag in dags:
        expected = sorted(
            (min(i, j), k, max(i, j)) for i, k, j in nx.dag.v_structures(as_networkx(dag))
        )
        assert sorted(dag.immoralities()) == expected
        assert dag.is_perfect() == (not expected)
        moral = dag.moral_graph()
        assert (moral.nodes, moral.edges[: len(dag.edges)]) == (dag.nodes, dag.edges)
        assert unordered(moral.edges) == unordered(nx.moral_graph(as_networkx(dag)).edges)
    assert 20 < sum(dag.is_perfect() for dag in dags) < 130


def test_the_closure_is_that_of_joining_parents_round_by_round(dags):
    for dag in dags:
        graph, rank = as_networkx(dag), dag.topological_order.index
        while joins := [
            pair
            for node in graph
            for pair in combinations(sorted(graph.pred[node], key=rank), 2)
            if not graph.has_edge(*pair)
        ]:
            graph.add_edges_from(joins)
        closure = dag.perfect_closure()
        assert set(closure.edges) == set(graph.edges)
        assert (closure.nodes, closure.edges[: len(dag.edges)]) == (dag.nodes, dag.edges)
        assert closure.is_perfect()
        assert closure.perfect_closure() == closure


def test_names_of_mixed_types_need_no_order_of_their_own():
    dag = jc.DAG([("a", None), (3, None), ((1, 2), 3)], nodes=[None, 3, (1, 2), "a", "alone"])
    assert dag.immoralities() == [(3, None, "a")]
    assert dag.parents(None) == ("a", 3)
    assert dag.skeleton() == jc.Graph(dag.edges, dag.nodes)
    assert dag.perfect_closure().edges[3:] == ((3, "a"),)


def test_adjacency_matrices_point_from_row_to_column():
    collider = np.array([[0, 0, 1], [0, 0, 1], [0, 0, 0]])
    for given in (collider, collider > 0, -0.5 * collider, collider.tolist()):
        assert jc.DAG.from_adjacency(given) == jc.DAG([(0, 2), (1, 2)])
    named = jc.DAG.from_adjacency(jc.LabelledMatrix(tuple("abc"), collider), "cba")
    assert named == jc.DAG([("b", "c"), ("a", "c")], "cba")
    assert named.adjacency().tolist() == collider[::-1, ::-1].astype(bool).tolist()


@pytest.mark.parametrize(
    ("adjacency", "nodes", "message"),
    [
        ([[0, 1], [1, 0]], None, "cycle 0 -> 1 -> 0"),
        ([[1, 0], [0, 0]], "ab", "'a' -> 'a' is a self-loop"),
        ([[0, np.nan], [0, 0]], None, r"NaN at \(0, 1\)"),
        (np.zeros((3, 2, 2)), None, "one adjacency matrix"),
        (np.zeros((2, 2)), "abc", r"shape \(3, 3\)"),
    ],
)
def test_a_bad_adjacency_matrix_is_refused(adjacency, nodes, message):
    with pytest.raises(ValueError, match=message):
        jc.DAG.from_adjacency(adjacency, nodes)


@pytest.mark.parametrize("kind", [jc.DAG, jc.Graph])
def test_from_matrix_points_an_adjacency_matrix_elsewhere(kind):
    for given in (np.eye(3, k=1), np.ones((3, 3), bool)):
        with pytest.raises(ValueError, match="from_adjacency"):
            kind.from_matrix(given)
    with warnings.catch_warnings(action="error"):
        kind.from_matrix(np.diag([1.0, 0, 2]))
