"""Directed acyclic graphs, undirected graphs, and what they share. Each converts to the other."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import Any, ClassVar, Self
from weakref import WeakValueDictionary

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxcomplete.graphs import algorithms
from jaxcomplete.graphs.algorithms import is_networkx, nx
from jaxcomplete.graphs.labels import (
    Frame,
    LabelledMatrix,
    align,
    closest_match,
    list_names,
    square_values,
)

Edge = tuple[Hashable, Hashable]
#: The attributes that hold positions and no names.
_STRUCTURE = {"edge_index", "topological_order", "neighbour_index", "_order", "_cycle"}
_structures: WeakValueDictionary[Any, Any] = WeakValueDictionary()


class Pattern:
    """The known entries of a partial matrix: the diagonal, and one entry per edge."""

    directed: ClassVar[bool]
    nodes: tuple[Hashable, ...]
    edges: tuple[Edge, ...]

    def __init__(
        self, edges: Iterable[Iterable[Hashable]], nodes: Iterable[Hashable] | None = None
    ) -> None:
        if is_networkx(edges):  # which iterates over its nodes
            raise TypeError(f"expected pairs of names; use {type(self).__name__}.from_networkx")
        pairs = tuple(_as_pair(edge) for edge in _plain(edges))
        names = _default_order(pairs) if nodes is None else tuple(map(_name, _plain(nodes)))
        vars(self).update(nodes=names, edges=pairs)
        if not names:
            raise ValueError("a graph needs at least one node: give edges, or nodes=[...]")
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            raise ValueError(f"expected each node once, but {list_names(repeated)} is repeated")
        self._check_edges()

    @classmethod
    def from_matrix(cls, gamma: ArrayLike | LabelledMatrix | Frame) -> Self:
        """The graph with an edge wherever an entry is not NaN, in any member of a batch.

        In a DAG, the later row is the parent.

        Args:
            gamma: `(..., p, p)`: an array, or a DataFrame or `LabelledMatrix`, whose names become
                the nodes.
        """
        names, values = square_values(gamma)
        if values.dtype == bool or (values.size and not np.diagonal(values, 0, -2, -1).any()):
            raise ValueError(
                "this looks like an adjacency matrix, but from_matrix takes every entry that is "
                "not NaN for an edge, zeros included; call DAG.from_adjacency(matrix)"
                + ("" if cls.directed else ".skeleton() on one triangle")
            )
        nodes = tuple(range(values.shape[-1])) if names is None else names
        known = (~np.isnan(values)).any(axis=tuple(range(values.ndim - 2)))
        pairs = np.argwhere(np.triu(known | known.T, 1)).tolist()
        edges = [(nodes[j], nodes[i]) if cls.directed else (nodes[i], nodes[j]) for i, j in pairs]
        return cls(edges, nodes)

    @classmethod
    def from_networkx(cls, graph: nx.Graph) -> Self:
        """The nodes and edges of a networkx graph, or of a pgmpy model, in its own order.

        Args:
            graph: directed for a `DAG`, and undirected for a `Graph`.
        """
        if not is_networkx(graph):
            raise TypeError(f"expected a networkx graph, got {type(graph).__name__}")
        if graph.is_directed() != cls.directed:
            remedy = "use Graph" if cls.directed else "use DAG, or its to_undirected()"
            kind = "a directed" if cls.directed else "an undirected"
            raise TypeError(f"a {cls.__name__} needs {kind} graph; for this one, {remedy}")
        return cls(graph.edges(), graph.nodes())

    def to_networkx(self) -> nx.Graph:
        """A new `networkx.DiGraph` for a DAG, or `networkx.Graph` for an undirected graph."""
        graph = nx.DiGraph() if self.directed else nx.Graph()
        graph.add_nodes_from(self.nodes)
        graph.add_edges_from(self.edges)
        return graph

    @cached_property
    def index(self) -> Mapping[Hashable, int]:
        """The position of each name in `nodes`."""
        return MappingProxyType({name: n for n, name in enumerate(self.nodes)})

    @cached_property
    def edge_index(self) -> np.ndarray:
        """`(E, 2)`: the positions in `nodes` of each edge's two ends."""
        index = self.index
        ends = np.array([(index[a], index[b]) for a, b in self.edges], np.int32).reshape(-1, 2)
        ends.flags.writeable = False
        return ends

    @cached_property
    def _unnamed(self) -> Self:
        """The structure alone, with positions for names. Equal structures share one object."""
        key = type(self), len(self.nodes), self.edge_index.tobytes()
        known = _structures.get(key)
        return known or _structures.setdefault(key, self._renamed(tuple(range(len(self.nodes)))))

    def _renamed(self, nodes: tuple[Hashable, ...]) -> Self:
        """A copy with other names, which must be distinct. The structure is not checked again."""
        other = object.__new__(type(self))
        edges = tuple((nodes[a], nodes[b]) for a, b in self.edge_index.tolist())
        kept = {name: vars(self)[name] for name in vars(self).keys() & _STRUCTURE}
        vars(other).update(kept, nodes=nodes, edges=edges)
        return other

    def _check_edges(self) -> None:
        link, seen = "->" if self.directed else "--", set()
        for a, b in self.edges:
            for name in (a, b):
                if name not in self.index:
                    raise ValueError(
                        f"edge {a!r} {link} {b!r} has the unknown node {name!r}"
                        f"{closest_match(name, self.nodes)}; "
                        f"expected one of {list_names(self.nodes)}"
                    )
            if a == b:
                raise ValueError(f"edge {a!r} {link} {b!r} is a self-loop; expected two nodes")
            key = (a, b) if self.directed else frozenset((a, b))
            if key in seen:
                raise ValueError(f"edge {a!r} {link} {b!r} is repeated; expected each edge once")
            seen.add(key)

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a {type(self).__name__} is immutable; build a new one")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    @cached_property
    def _hash(self) -> int:
        return hash((self.directed, self.nodes, self.edges))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Pattern) or self.directed != other.directed:
            return NotImplemented
        return self is other or (self.nodes == other.nodes and self.edges == other.edges)

    def __reduce__(self) -> tuple[Any, ...]:
        # The hash of a string differs between processes, so the cached one must not travel.
        return type(self), (self.edges, self.nodes)

    def __repr__(self) -> str:
        if len(self.edges) + len(self.nodes) > 24:
            size = f"{len(self.nodes)} nodes, {len(self.edges)} edges"
            return f"<{type(self).__name__} with {size}: {list_names(self.nodes)}>"
        return f"{type(self).__name__}({list(self.edges)}, nodes={list(self.nodes)})"


def _plain(items: Any) -> Any:
    return items.tolist() if isinstance(items, np.ndarray | jax.Array) else items


def _name(name: Any) -> Hashable:
    if not isinstance(name, Hashable):
        raise TypeError(f"expected a hashable node name, got {name!r}")
    return name.item() if isinstance(name, np.integer | np.str_) else name


def _as_pair(edge: Any, what: str = "edge") -> Edge:
    ends = tuple(_plain(edge)) if isinstance(edge, Iterable) and not isinstance(edge, str) else ()
    if len(ends) != 2:
        raise ValueError(f"expected each {what} as a pair of node names, got {edge!r}")
    return _name(ends[0]), _name(ends[1])


def node_positions(nodes: Sequence[Hashable], names: Iterable[Hashable], what: str) -> list[int]:
    """`what` is the argument that holds the names."""
    index, names = {name: n for n, name in enumerate(nodes)}, list(names)
    if unknown := [name for name in names if name not in index]:
        hint = closest_match(unknown[0], nodes)
        raise ValueError(f"{what}: the graph has no node {list_names(unknown)}{hint}")
    return [index[name] for name in names]


def pair_positions(
    nodes: Sequence[Hashable], pairs: Any, what: str = "pairs"
) -> tuple[tuple[int, int], ...]:
    names = (name for each in _plain(pairs) for name in _as_pair(each, f"item of {what}"))
    ends = node_positions(nodes, names, what)
    return tuple(zip(ends[::2], ends[1::2], strict=True))


def _default_order(edges: tuple[Edge, ...]) -> tuple[Hashable, ...]:
    names: list[Any] = list(dict.fromkeys(name for edge in edges for name in edge))
    return tuple(sorted(names) if all(isinstance(name, int) for name in names) else names)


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

    def perfect_dag(self) -> DAG:
        """An orientation with no immorality, nodes and edges in this graph's order.

        Raises `ValueError`, showing a chordless cycle, if the graph is not chordal.

        >>> jc.Graph([("a", "c"), ("b", "c")]).perfect_dag().edges
        (('a', 'c'), ('c', 'b'))
        """
        if cycle := self.chordless_cycle():
            path = " -- ".join(map(repr, (*cycle, cycle[0])))
            raise ValueError(
                f"only a chordal graph has a perfect orientation, but this one has the chordless "
                f"cycle {path}; add a chord, or use complete_maxdet"
            )
        return self._oriented(self._order)

    def orientations(self) -> Iterator[DAG]:
        """Every acyclic orientation once, lazily, with nodes and edges in this graph's order.

        >>> sum(1 for _ in jc.Graph(zip("abcd", "bcda")).orientations())
        14
        """
        return map(
            self._oriented, algorithms.acyclic_orders(len(self.nodes), self.edge_index.tolist())
        )

    def _oriented(self, order: Iterable[int]) -> DAG:
        """The DAG whose edges point along an order of positions."""
        rank = {self.nodes[node]: n for n, node in enumerate(order)}
        return DAG([(a, b) if rank[a] < rank[b] else (b, a) for a, b in self.edges], self.nodes)

    def _cliques(self) -> Iterator[list[int]]:
        """The maximal cliques as sorted positions, lazily: there may be exponentially many."""
        if self.is_chordal():
            return algorithms.chordal_cliques(self.neighbour_index, self._order)
        return algorithms.maximal_cliques(self.neighbour_index)

    @cached_property
    def _order(self) -> list[int]:
        return algorithms.cardinality_order(self.neighbour_index)

    @cached_property
    def _cycle(self) -> list[int] | None:
        return algorithms.chordless_cycle(self.neighbour_index, self._order)


class DAG(Pattern):
    """An immutable directed acyclic graph.

    A cycle, a self-loop, a repeated edge or an unknown node raises a `ValueError` that names it.
    Two graphs are equal if they have the same nodes and edges, in the same order.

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
        vars(self)["topological_order"] = order = algorithms.parents_first(self.parent_index)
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

    def perfect_closure(self) -> DAG:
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
