"""Graphs and partial matrices as the methods on patterns want them."""

from functools import lru_cache

from jax import Array

from jaxcomplete.graphs import DAG, DAGBatch, Graph
from jaxcomplete.inputs import Entries, check_dag, to_matrix, usable_or_identity
from jaxcomplete.numerics import stacks


def as_graph(graph: object) -> Graph:
    """An undirected pattern. A DAG stands for its skeleton."""
    if isinstance(graph, DAGBatch):
        check_dag(graph)
    if not isinstance(graph, Graph | DAG):
        raise TypeError(
            f"expected a jaxcomplete.Graph, got {type(graph).__name__}; "
            "Graph.from_matrix(gamma) gives the pattern of a matrix's known entries"
        )
    return _canonical(graph)


@lru_cache(maxsize=64)
def _canonical(graph: Graph | DAG) -> Graph:
    # Equal graphs share one object, and so one analysis.
    return graph.skeleton() if isinstance(graph, DAG) else graph


@lru_cache(maxsize=64)
def perfect_dag(graph: Graph) -> DAG:
    return graph.perfect_dag()


def as_stack(graph: Graph, entries: Entries, usable: Array | None = None) -> Array:
    """`(p, p, lanes)` from `(size, lanes)`: zero at unknowns, and the identity if not `usable`."""
    if usable is not None:
        entries = usable_or_identity(entries, usable[None])
    by_lane = Entries(*map(stacks.lanes_first, entries))
    return stacks.lanes_last(to_matrix(graph, by_lane))
