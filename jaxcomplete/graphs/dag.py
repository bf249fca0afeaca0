"""Directed acyclic graphs."""

from collections.abc import Hashable, Iterable
from functools import cached_property
from typing import Any

import networkx as nx

from jaxcomplete.graphs.pattern import Pattern


class DAG(Pattern):
    """An immutable DAG, from `(parent, child)` pairs of hashable names.

    `nodes` orders rows, columns and per-node results; `edges` orders per-edge results. Without
    `nodes`, integer names are sorted and other names keep their order of first appearance.

    >>> DAG([("rain", "wet"), ("hose", "wet")]).nodes
    ('rain', 'wet', 'hose')
    """

    directed = True

    #: Positions in `nodes`, parents first; among the nodes that are ready, the lowest goes first.
    topological_order: tuple[int, ...]

    def __init__(self, edges: Iterable[Any], nodes: Iterable[Hashable] | None = None) -> None:
        super().__init__(edges, nodes)
        graph = nx.DiGraph()
        graph.add_nodes_from(range(len(self.nodes)))
        graph.add_edges_from(self.edge_index.tolist())
        try:
            vars(self)["topological_order"] = tuple(nx.lexicographical_topological_sort(graph))
        except nx.NetworkXUnfeasible:
            cycle = [repr(self.nodes[tail]) for tail, _ in nx.find_cycle(graph)]
            path = " -> ".join([*cycle, cycle[0]])
            raise ValueError(f"expected an acyclic graph, but it has the cycle {path}") from None

    @cached_property
    def parent_index(self) -> tuple[tuple[int, ...], ...]:
        """For each node, the positions in `nodes` of its parents, in the order of `edges`."""
        parents: list[list[int]] = [[] for _ in self.nodes]
        for parent, child in self.edge_index.tolist():
            parents[child].append(parent)
        return tuple(map(tuple, parents))

    def parents(self, node: Hashable) -> tuple[Hashable, ...]:
        """The parents of a node, in the order of `edges`."""
        return tuple(self.nodes[parent] for parent in self.parent_index[self.index[node]])
