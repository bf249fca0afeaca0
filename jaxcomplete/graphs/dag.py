"""Directed acyclic graphs."""

from collections.abc import Hashable, Iterable, Iterator
from functools import cached_property
from typing import Any

import networkx as nx

from jaxcomplete.graphs.pattern import Pattern
from jaxcomplete.graphs.undirected import Graph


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

    def immoralities(self) -> list[tuple[Hashable, Hashable, Hashable]]:
        """Every `(i, k, j)` with i -> k <- j and i, j not adjacent; i is before j in `nodes`.

        >>> DAG([("rain", "wet"), ("hose", "wet")]).immoralities()
        [('rain', 'wet', 'hose')]
        """
        return list(self._immoralities())

    def is_perfect(self) -> bool:
        """Whether the parents of each node are all adjacent.

        >>> DAG([("a", "b"), ("b", "c")]).is_perfect()
        True
        """
        return next(self._immoralities(), None) is None

    def skeleton(self) -> Graph:
        """The same nodes and edges, without directions.

        >>> DAG([("a", "b")]).skeleton()
        Graph([('a', 'b')], nodes=['a', 'b'])
        """
        return Graph(self.edges, self.nodes)

    def moral_graph(self) -> Graph:
        """The skeleton, and after its edges one for each pair of unmarried parents.

        >>> DAG([("a", "c"), ("b", "c")]).moral_graph().edges
        (('a', 'c'), ('b', 'c'), ('a', 'b'))
        """
        marriages = dict.fromkeys((i, j) for i, _, j in self._immoralities())
        return Graph([*self.edges, *marriages], self.nodes)

    def perfect_closure(self) -> "DAG":
        """Join unmarried parents, earlier to later in `topological_order`, until none is left.

        The added edges follow the given ones.

        >>> DAG([(2, 1), (5, 1), (3, 2), (4, 3), (5, 4)]).perfect_closure().edges[5:]
        ((5, 2), (5, 3))
        """
        rank = {node: n for n, node in enumerate(self.topological_order)}
        parents = [set(given) for given in self.parent_index]
        added = []
        # Children first. The latest parent marries the others, and its own turn joins the rest.
        for node in reversed(self.topological_order):
            if parents[node]:
                latest = max(parents[node], key=rank.__getitem__)
                new = sorted(parents[node] - parents[latest] - {latest})
                parents[latest].update(new)
                added += [(self.nodes[parent], self.nodes[latest]) for parent in new]
        return DAG([*self.edges, *added], self.nodes)

    def _immoralities(self) -> Iterator[tuple[Hashable, Hashable, Hashable]]:
        # In the order of `nodes`, and by sets, where networkx's v_structures visits every pair.
        neighbours = self.skeleton().neighbour_index
        for child, given in zip(self.nodes, self.parent_index, strict=True):
            parents = set(given)
            for i in sorted(parents):
                for j in sorted(parents - neighbours[i]):
                    if i < j:
                        yield self.nodes[i], child, self.nodes[j]
