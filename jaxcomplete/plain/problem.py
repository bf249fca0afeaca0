"""A dense matrix with blanks and its graph, matched by name and checked."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.typing import ArrayLike

from jaxcomplete.graphs import (
    DAG,
    Graph,
    LabelledMatrix,
    Pattern,
    closest_match,
    counted,
    list_names,
)
from jaxcomplete.inputs import Entries, Refusal, known_mask, read_pattern, warn
from jaxcomplete.io import limits


class BlankDiagonal(Refusal):
    """A variance is not given."""


class Problem(NamedTuple):
    #: The DAG, or else the pattern of the known entries; its nodes are in the matrix's order.
    graph: DAG | Graph
    entries: Entries
    #: `(p, p)`: the diagonal and the edges.
    known: np.ndarray
    #: The number of pairs that the matrix gives, but that lie off the DAG.
    ignored: int = 0

    @property
    def batch(self) -> tuple[int, ...]:
        return self.entries.diagonal.shape[:-1]

    @property
    def unknown_count(self) -> int:
        p = len(self.graph.nodes)
        return p * (p - 1) // 2 - len(self.graph.edges)

    @property
    def unknown_pairs(self) -> list[tuple[Hashable, Hashable]]:
        nodes = self.graph.nodes
        return [(nodes[i], nodes[j]) for i, j in np.argwhere(np.triu(~self.known)).tolist()]


def problem_of(names: Sequence[Hashable], values: np.ndarray, dag: DAG | None) -> Problem:
    """`values` is `(..., p, p)` with each entry in both triangles, in the order of any DAG."""
    p, graph = values.shape[-1], pattern_of(names, values) if dag is None else dag
    # In a batch, triangles that disagree make only their own matrix invalid.
    entries, _ = read_pattern(graph, values)
    _check_entries(graph, entries)
    known = known_mask(graph)
    ignored = ~(np.isnan(values).reshape(-1, p, p).all(0) | known)
    return Problem(graph, entries, known, note_ignored(graph.nodes, ignored))


def pattern_of(names: Sequence[Hashable], values: ArrayLike) -> Graph:
    """The graph of the entries that are given, which all matrices of a batch must share."""
    given = ~np.isnan(values).reshape(-1, len(names), len(names))
    above = np.triu(given.any(0), 1)
    for i, j in np.argwhere(above & ~given.all(0))[:1].tolist():
        raise ValueError(
            f"({names[i]!r}, {names[j]!r}) is known in matrix {given[:, i, j].argmax()} and blank "
            f"in matrix {given[:, i, j].argmin()}; a batch needs one pattern, so split it or give "
            "a DAG"
        )
    limits.check(int(np.count_nonzero(above)), limits.GRAPH_EDGES, "known entries")
    return Graph([(names[i], names[j]) for i, j in np.argwhere(above).tolist()], names)


def _check_entries(graph: DAG | Graph, entries: Entries) -> None:
    """Refuse an entry that no matrix of the batch can use."""
    axes = tuple(range(entries.diagonal.ndim - 1))
    for fault, test in (("blank", np.isnan), ("infinite", np.isinf)):
        nodes, edges = (np.flatnonzero(test(field).all(axes)) for field in entries)
        if len(nodes):
            cause = f"the diagonal is {fault} at {list_names(graph.nodes[n] for n in nodes)}"
            if fault == "blank":
                raise BlankDiagonal(cause, "give each variance, which is 1 for correlations")
            raise ValueError(cause)
        if len(edges):
            a, b = graph.edges[edges[0]]
            where = f"on the edge {a!r} -> {b!r}" if graph.directed else f"at ({a!r}, {b!r})"
            more = f", and on {len(edges) - 1} more" if len(edges) > 1 else ""
            either = " or not symmetric" if fault == "blank" and axes else ""
            raise ValueError(
                f"the matrix is {fault}{either} {where}{more}; give a value, or drop the edge"
            )


def note_ignored(names: Sequence[Hashable], ignored: np.ndarray) -> int:
    count = int(np.count_nonzero(ignored)) // 2
    if count:
        i, j = divmod(int(ignored.argmax()), len(names))
        warn(
            f"{counted(count, 'known entry', 'known entries')} off the DAG "
            f"{'was' if count == 1 else 'were'} ignored, first at ({names[i]!r}, {names[j]!r})"
        )
    return count


def note_isolated(absent: Sequence[Hashable], listed: Iterable[Hashable]) -> None:
    """Warn of variables that the graph does not list."""
    if absent:
        hint = closest_match(absent[0], listed) if len(absent) == 1 else ""
        warn(
            "in the matrix but not in the graph, and so independent of the rest: "
            f"{list_names(absent)}{hint}"
        )


def names_for_rows(
    nodes: Sequence[Hashable], p: int, in_order: bool, how_to_name: str
) -> Sequence[Hashable]:
    """What a graph calls the p rows of a matrix that has no names.

    Whole numbers count the rows, from 0 if they can and else from 1. Other names are given to the
    rows in turn, if there are p of them and their order means something.
    """
    for first in (0, 1):
        if set(nodes) <= set(range(first, first + p)):
            if nodes and 0 not in nodes:
                warn(f"the matrix has no names, so its rows are numbered from {first}")
            return range(first, first + p)
    if in_order and len(nodes) == p:
        warn(f"the matrix has no names, so its rows are taken as {list_names(nodes)}")
        return nodes
    raise ValueError(
        f"the graph has the nodes {list_names(nodes)}, but the matrix has {p} rows and no names; "
        f"{how_to_name}, or number the nodes from 0 or from 1"
    )


def find_nodes(names: Sequence[Hashable], nodes: Sequence[Hashable], where: str) -> list[int]:
    """The positions of nodes that were named as text."""
    position = {str(node): n for n, node in enumerate(nodes)}
    for name in map(str, names):
        if name not in position:
            raise ValueError(f"{where}: {name!r} is not in the matrix{closest_match(name, nodes)}")
    return [position[str(name)] for name in names]


def on_edges(graph: Pattern, matrix: LabelledMatrix, default: float, where: str) -> np.ndarray:
    """The value of each edge in another matrix, which may leave variables and entries out."""
    (names, values), p = matrix, len(graph.nodes)
    if values.ndim != 2:
        raise ValueError(f"{where}: expected one matrix, got shape {values.shape}")
    by_position = names == tuple(range(p)) and set(names) != set(graph.nodes)
    row = np.full(p, -1)
    row[range(p) if by_position else find_nodes(names, graph.nodes, where)] = range(len(names))
    tails, heads = row[graph.edge_index.T]
    given = np.where((tails < 0) | (heads < 0), np.nan, values[tails, heads])
    return np.where(np.isnan(given), default, given)


def fixed_edges(graph: Pattern, matrix: LabelledMatrix | None, where: str) -> np.ndarray:
    if matrix is None:
        return np.zeros(len(graph.edges), bool)
    flags = on_edges(graph, matrix, 0, where)
    _refuse(graph, where, flags, (flags != 0) & (flags != 1), "1 to keep it, or 0")
    return flags == 1


def edge_weights(graph: Pattern, matrix: LabelledMatrix | None, where: str) -> np.ndarray:
    if matrix is None:
        return np.ones(len(graph.edges))
    weights = on_edges(graph, matrix, 1, where)
    _refuse(graph, where, weights, weights < 0, "a weight of 0 or more")
    return weights


def _refuse(graph: Pattern, where: str, values: Any, wrong: np.ndarray, expected: str) -> None:
    for edge in np.flatnonzero(wrong)[:1]:
        pair = graph.edges[edge]
        raise ValueError(f"{where}: the entry {pair!r} is {values[edge]:g}; expected {expected}")
