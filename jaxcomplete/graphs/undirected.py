"""Undirected graphs."""

from collections.abc import Hashable, Iterable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING

from jaxcomplete.graphs import chordal
from jaxcomplete.graphs.orientations import acyclic_orders
from jaxcomplete.graphs.pattern import Pattern

if TYPE_CHECKING:
    from jaxcomplete.graphs.dag import DAG


class Graph(Pattern):
    """An immutable undirected graph, from pairs of hashable names, ordered as a `DAG` is.

    >>> Graph([(2, 0), (0, 1)]).nodes
    (0, 1, 2)
    """

    directed = False

    @cached_property
    def neighbour_index(self) -> tuple[frozenset[int], ...]:
        """For each node, the positions in `nodes` of its neighbours."""
        neighbours: list[set[int]] = [set() for _ in self.nodes]
        for a, b in self.edge_index.tolist():
            neighbours[a].add(b)
            neighbours[b].add(a)
        return tuple(map(frozenset, neighbours))

    def is_chordal(self) -> bool:
        """Whether every cycle of four or more nodes has a chord.

        >>> Graph(zip("abcd", "bcda")).is_chordal()
        False
        """
        return self._cycle is None

    def chordless_cycle(self) -> tuple[Hashable, ...] | None:
        """The nodes along one cycle of four or more with no chord; None in a chordal graph.

        >>> Graph(zip("abcd", "bcda")).chordless_cycle()
        ('d', 'a', 'b', 'c')
        """
        return None if self._cycle is None else tuple(self.nodes[node] for node in self._cycle)

    def perfect_dag(self) -> "DAG":
        """An orientation with no immorality, nodes and edges in this graph's order.

        Raises `ValueError`, showing a chordless cycle, if the graph is not chordal.

        >>> Graph([("a", "c"), ("b", "c")]).perfect_dag().edges
        (('a', 'c'), ('c', 'b'))
        """
        cycle = self.chordless_cycle()
        if cycle is not None:
            path = " -- ".join(map(repr, (*cycle, cycle[0])))
            raise ValueError(
                f"only a chordal graph has a perfect orientation, but this one has the chordless "
                f"cycle {path}; add a chord, or use complete_maxdet"
            )
        return self._oriented(self._order)

    def orientations(self) -> Iterator["DAG"]:
        """Every acyclic orientation once, lazily, with nodes and edges in this graph's order.

        >>> sum(1 for _ in Graph(zip("abcd", "bcda")).orientations())
        14
        """
        return map(self._oriented, acyclic_orders(len(self.nodes), self.edge_index.tolist()))

    def _oriented(self, order: Iterable[int]) -> "DAG":
        """The DAG whose edges point along an order of positions."""
        from jaxcomplete.graphs.dag import DAG  # which imports this module

        rank = {self.nodes[node]: n for n, node in enumerate(order)}
        return DAG([(a, b) if rank[a] < rank[b] else (b, a) for a, b in self.edges], self.nodes)

    def _cliques(self) -> Iterator[list[int]]:
        """The maximal cliques as sorted positions, lazily: there may be exponentially many."""
        if self.is_chordal():
            return chordal.chordal_cliques(self.neighbour_index, self._order)
        return chordal.maximal_cliques(self.neighbour_index)

    @cached_property
    def _order(self) -> list[int]:
        return chordal.cardinality_order(self.neighbour_index)

    @cached_property
    def _cycle(self) -> list[int] | None:
        return chordal.chordless_cycle(self.neighbour_index, self._order)
