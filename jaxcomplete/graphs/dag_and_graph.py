"""Directed acyclic graphs and undirected graphs. Each converts to the other."""

import heapq
from collections.abc import Hashable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import Self

import numpy as np
from jax.typing import ArrayLike

from jaxcomplete.graphs import chordal
from jaxcomplete.graphs.acyclic_orders import acyclic_orders
from jaxcomplete.graphs.labels import Frame, LabelledMatrix, align, square_values
from jaxcomplete.graphs.lazy_networkx import nx
from jaxcomplete.graphs.pattern import Pattern


class Graph(Pattern):
    """An immutable undirected graph: the pattern of a matrix's known entries.

    Args:
        edges: pairs of hashable names.
        nodes: all p names, in the order of rows, columns and per-node results. By default, integer
            names are sorted and other names keep their order of first appearance.

    Attributes:
        nodes: the p names.
        edges: the E pairs, in the order of per-edge results.
        directed: False.

    >>> jc.Graph([(2, 0), (0, 1)]).nodes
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

        >>> jc.Graph(zip("abcd", "bcda")).is_chordal()
        False
        """
        return self._cycle is None

    def chordless_cycle(self) -> tuple[Hashable, ...] | None:
        """The nodes along one cycle of four or more with no chord; None in a chordal graph.

        >>> jc.Graph(zip("abcd", "bcda")).chordless_cycle()
        ('d', 'a', 'b', 'c')
        """
        return None if self._cycle is None else tuple(self.nodes[node] for node in self._cycle)

    def perfect_dag(self) -> "DAG":
        """An orientation with no immorality, nodes and edges in this graph's order.

        Raises `ValueError`, showing a chordless cycle, if the graph is not chordal.

        >>> jc.Graph([("a", "c"), ("b", "c")]).perfect_dag().edges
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

        >>> sum(1 for _ in jc.Graph(zip("abcd", "bcda")).orientations())
        14
        """
        return map(self._oriented, acyclic_orders(len(self.nodes), self.edge_index.tolist()))

    def _oriented(self, order: Iterable[int]) -> "DAG":
        """The DAG whose edges point along an order of positions."""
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


class DAG(Pattern):
    """An immutable directed acyclic graph.

    Args:
        edges: `(parent, child)` pairs of hashable names.
        nodes: all p names, in the order of rows, columns and per-node results. By default, integer
            names are sorted and other names keep their order of first appearance.

    Attributes:
        nodes: the p names.
        edges: the E pairs, in the order of per-edge results.
        directed: True.
        topological_order: positions in `nodes`, parents first; among the nodes that are ready, the
            lowest goes first.

    >>> jc.DAG([("rain", "wet"), ("hose", "wet")]).nodes
    ('rain', 'wet', 'hose')
    """

    directed = True

    topological_order: tuple[int, ...]

    def __init__(
        self, edges: Iterable[Iterable[Hashable]], nodes: Iterable[Hashable] | None = None
    ) -> None:
        super().__init__(edges, nodes)
        vars(self)["topological_order"] = order = _parents_first(self.parent_index)
        if len(order) < len(self.nodes):
            cycle = [repr(tail) for tail, _ in nx.find_cycle(self.to_networkx())]
            path = " -> ".join([*cycle, cycle[0]])
            raise ValueError(f"expected an acyclic graph, but it has the cycle {path}")

    @classmethod
    def from_adjacency(
        cls, adjacency: ArrayLike | LabelledMatrix | Frame, nodes: Iterable[Hashable] | None = None
    ) -> Self:
        """The DAG with an edge i → j wherever `adjacency[i, j]` is true, or is not zero.

        The edges are in the order of the rows. lingam's matrices point the other way, so transpose
        them.

        Args:
            adjacency: `(p, p)`: an array, or a DataFrame or `LabelledMatrix`, whose names become
                the nodes. They need not be in topological order.
            nodes: the p names; by default the matrix's own, or 0 to p − 1. A matrix that has names
                is aligned with them.

        >>> jc.DAG.from_adjacency([[0, 0, 1], [0, 0, 1], [0, 0, 0]], "abc").edges
        (('a', 'c'), ('b', 'c'))
        """
        given = None if nodes is None else cls([], nodes).nodes
        names, values = square_values(adjacency)
        if names is not None and given is not None:
            values = align(LabelledMatrix(names, values), given)
        names = given or names or tuple(range(values.shape[-1]))
        if values.shape != (len(names), len(names)):
            raise ValueError(
                f"expected one adjacency matrix of shape ({len(names)}, {len(names)}), "
                f"got shape {values.shape}"
            )
        for i, j in np.argwhere(np.isnan(values))[:1].tolist():
            raise ValueError(
                f"the adjacency matrix is NaN at ({names[i]!r}, {names[j]!r}); write 0 for no "
                "edge, or call from_matrix for a partial matrix with blanks"
            )
        return cls([(names[i], names[j]) for i, j in np.argwhere(values).tolist()], names)

    def adjacency(self) -> np.ndarray:
        """`(p, p)`: true at `[i, j]` for each edge i → j, in the order of `nodes`.

        >>> jc.DAG([("a", "b")]).adjacency().tolist()
        [[False, True], [False, False]]
        """
        matrix = np.zeros((len(self.nodes),) * 2, bool)
        matrix[tuple(self.edge_index.T)] = True
        return matrix

    @cached_property
    def parent_index(self) -> tuple[tuple[int, ...], ...]:
        """For each node, the positions in `nodes` of its parents, in the order of `edges`."""
        parents: list[list[int]] = [[] for _ in self.nodes]
        for parent, child in self.edge_index.tolist():
            parents[child].append(parent)
        return tuple(map(tuple, parents))

    def parents(self, node: Hashable) -> tuple[Hashable, ...]:
        """The parents of a node, in the order of `edges`.

        Args:
            node: its name.
        """
        return tuple(self.nodes[parent] for parent in self.parent_index[self.index[node]])

    def immoralities(self) -> list[tuple[Hashable, Hashable, Hashable]]:
        """Every `(i, k, j)` with i -> k <- j and i, j not adjacent; i is before j in `nodes`.

        >>> jc.DAG([("rain", "wet"), ("hose", "wet")]).immoralities()
        [('rain', 'wet', 'hose')]
        """
        return list(self._immoralities())

    def is_perfect(self) -> bool:
        """Whether the parents of each node are all adjacent.

        >>> jc.DAG([("a", "b"), ("b", "c")]).is_perfect()
        True
        """
        return next(self._immoralities(), None) is None

    def skeleton(self) -> Graph:
        """The same nodes and edges, without directions.

        >>> jc.DAG([("a", "b")]).skeleton()
        Graph([('a', 'b')], nodes=['a', 'b'])
        """
        return Graph(self.edges, self.nodes)

    def moral_graph(self) -> Graph:
        """The skeleton, and after its edges one for each pair of unmarried parents.

        >>> jc.DAG([("a", "c"), ("b", "c")]).moral_graph().edges
        (('a', 'c'), ('b', 'c'), ('a', 'b'))
        """
        marriages = dict.fromkeys((i, j) for i, _, j in self._immoralities())
        return Graph([*self.edges, *marriages], self.nodes)

    def perfect_closure(self) -> "DAG":
        """Join unmarried parents, earlier to later in `topological_order`, until none is left.

        The added edges follow the given ones.

        >>> jc.DAG([(2, 1), (5, 1), (3, 2), (4, 3), (5, 4)]).perfect_closure().edges[5:]
        ((5, 2), (5, 3))
        """
        rank = {node: n for n, node in enumerate(self.topological_order)}
        parents = [set(given) for given in self.parent_index]
        added = []
        # Children first. A node's other parents each get an edge to its latest parent. That makes
        # them its parents, so they are joined to each other when the loop reaches it.
        for node in reversed(self.topological_order):
            if parents[node]:
                latest = max(parents[node], key=rank.__getitem__)
                new = sorted(parents[node] - parents[latest] - {latest})
                parents[latest].update(new)
                added += [(self.nodes[parent], self.nodes[latest]) for parent in new]
        return DAG([*self.edges, *added], self.nodes)

    def _immoralities(self) -> Iterator[tuple[Hashable, Hashable, Hashable]]:
        # Not networkx's v_structures, which visits every pair of parents. Set differences skip the
        # adjacent pairs, and sorting gives the order of `nodes`.
        neighbours = self.skeleton().neighbour_index
        for child, given in zip(self.nodes, self.parent_index, strict=True):
            parents = set(given)
            for i in sorted(parents):
                for j in sorted(parents - neighbours[i]):
                    if i < j:
                        yield self.nodes[i], child, self.nodes[j]


def _parents_first(parents: Sequence[Sequence[int]]) -> tuple[int, ...]:
    """Kahn's order, which lacks the nodes on or after a cycle."""
    children: list[list[int]] = [[] for _ in parents]
    for child, own in enumerate(parents):
        for parent in own:
            children[parent].append(child)
    waiting, order = list(map(len, parents)), []
    ready = [node for node, count in enumerate(waiting) if not count]
    while ready:
        order.append(node := heapq.heappop(ready))
        for child in children[node]:
            waiting[child] -= 1
            if not waiting[child]:
                heapq.heappush(ready, child)
    return tuple(order)
