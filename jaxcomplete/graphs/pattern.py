"""What directed and undirected graphs share: ordered names, ordered edges and identity."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from functools import cached_property
from types import MappingProxyType
from typing import Any, ClassVar, Self
from weakref import WeakValueDictionary

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxcomplete.graphs.labels import Frame, LabelledMatrix, square_values
from jaxcomplete.graphs.lazy_networkx import is_networkx, nx
from jaxcomplete.graphs.naming import closest_match, list_names

Edge = tuple[Hashable, Hashable]
#: The attributes that hold positions and no names.
_STRUCTURE = {"edge_index", "topological_order", "neighbour_index", "_order", "_cycle"}
_structures: WeakValueDictionary[Any, Any] = WeakValueDictionary()


class Pattern:
    """The known entries of a partial matrix: the diagonal, and one entry per edge."""

    directed: ClassVar[bool]
    nodes: tuple[Hashable, ...]
    edges: tuple[Edge, ...]
    #: What a digest of compiled code reads.
    _defined_by = ("directed", "nodes", "edge_index")

    def __init__(
        self, edges: Iterable[Iterable[Hashable]], nodes: Iterable[Hashable] | None = None
    ) -> None:
        if is_networkx(edges):  # which iterates over its nodes
            raise TypeError(f"expected pairs of names; use {type(self).__name__}.from_networkx")
        pairs = tuple(_as_pair(edge) for edge in _plain(edges))
        names = _default_order(pairs) if nodes is None else tuple(map(_name, _plain(nodes)))
        vars(self).update(nodes=names, edges=pairs)
        self._check_nodes()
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
            call = "DAG.from_adjacency(matrix)" + ("" if cls.directed else ".skeleton()")
            raise ValueError(
                "this looks like an adjacency matrix, but from_matrix takes every entry that is "
                f"not NaN for an edge, zeros included; call {call}"
                + ("" if cls.directed else " on one triangle")
            )
        nodes = tuple(range(values.shape[-1])) if names is None else names
        known = (~np.isnan(values)).any(axis=tuple(range(values.ndim - 2)))
        pairs = np.argwhere(np.triu(known | known.T, 1)).tolist()
        return cls(
            [(nodes[j], nodes[i]) if cls.directed else (nodes[i], nodes[j]) for i, j in pairs],
            nodes,
        )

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

    def _check_nodes(self) -> None:
        if not self.nodes:
            raise ValueError("a graph needs at least one node: give edges, or nodes=[...]")
        repeated = [name for name, count in Counter(self.nodes).items() if count > 1]
        if repeated:
            raise ValueError(f"expected each node once, but {list_names(repeated)} is repeated")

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


def _as_pair(edge: Any) -> Edge:
    ends = tuple(_plain(edge)) if isinstance(edge, Iterable) and not isinstance(edge, str) else ()
    if len(ends) != 2:
        raise ValueError(f"expected each edge as a pair of node names, got {edge!r}")
    return _name(ends[0]), _name(ends[1])


def _default_order(edges: tuple[Edge, ...]) -> tuple[Hashable, ...]:
    names: list[Any] = list(dict.fromkeys(name for edge in edges for name in edge))
    return tuple(sorted(names) if all(isinstance(name, int) for name in names) else names)
