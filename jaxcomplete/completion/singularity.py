"""Telling a singular matrix from a definite and from an indefinite one.

A pivot cannot: it may be zero in a matrix that fails further on, and rounding gives it either sign.
So the diagonal is moved by a hair, to see whether the verdict changes.
"""

from collections.abc import Iterator, Sequence
from itertools import groupby, islice
from typing import Any, cast

import numpy as np
from jax import Array

from jaxcomplete.engine import factorize, holds, plan_of
from jaxcomplete.graphs import DAG, Graph, Pattern, is_clique, list_names
from jaxcomplete.inputs import (
    Entries,
    Explanation,
    Space,
    block_slots,
    broadcast_entries,
    graph_jit,
    outer,
)
from jaxcomplete.margins import least_on_host

#: Scaled to a unit diagonal, a semidefinite result has no eigenvalue below minus this.
SEMIDEFINITE_SLACK = 1e-9
_MOST_BLOCKS, _MOST_BLOCK_ENTRIES = 20_000, 10**7


def rounding_below(dtype: Any) -> float:
    """How far below zero an eigenvalue still counts as zero, at a unit diagonal.

    It allows for a singular matrix that was written with only ten digits.
    """
    return max(SEMIDEFINITE_SLACK / 2, rounding_above(dtype))


def rounding_above(dtype: Any) -> float:
    """How far above zero an eigenvalue still counts as zero, at a unit diagonal.

    It is less than the floor of any default repair, so that no such repair counts as singular.
    """
    return float(np.finfo(dtype).eps) ** (0.75 if dtype == np.float64 else 0.9)


def inflated(graph: Pattern, entries: Entries, share: Any) -> Entries:
    """On the host, with the diagonal raised by a share `(...)` of itself.

    A constant variable, whose entries are all zero, gets a variance of 1 and stays independent.
    """
    diagonal, edges = (np.asarray(field) for field in broadcast_entries(entries))
    constant, share = diagonal == 0, np.asarray(share, diagonal.dtype)[..., None]
    if constant.any():
        *members, edge = np.nonzero(edges)
        for ends in graph.edge_index.T:
            constant[(*members, ends[edge])] = False
    raised = np.where(constant & (share > 0), 1, diagonal + diagonal * share)
    return Entries(*cast(Any, (raised, edges)))


def nudged(graph: Pattern, entries: Entries, feasible: Any) -> Entries:
    """The entries, with the diagonal lowered a hair where `feasible`, and raised elsewhere.

    That changes the verdict only for a singular matrix.
    """
    dtype = entries.diagonal.dtype
    shares = np.where(feasible, -rounding_above(dtype), rounding_below(dtype))
    return inflated(graph, entries, shares)


def probe(dag: DAG, space: Space, entries: Entries, feasible: Any) -> tuple[Any, Entries, Array]:
    """`(...)`: whether the completion is singular; then the nudged entries and their pivots."""
    moved = nudged(dag, entries, feasible)
    pivots = _pivots(dag, moved, space)
    return np.asarray(holds(pivots).all(-1)) != feasible, moved, pivots


@graph_jit("space")
def _pivots(dag: DAG, entries: Entries, space: Space) -> Array:
    return factorize(plan_of(dag), space, *entries)[0]


def least_of_blocks(graph: Pattern, entries: Entries, nodes: np.ndarray) -> tuple[Any, Any]:
    """The least eigenvalues of known blocks `(count, w)`: as given, and at a unit diagonal."""
    values = np.concatenate([*entries], dtype=float)
    blocks, spreads = values[block_slots(graph, nodes)], np.sqrt(np.abs(values[nodes]))
    spreads[spreads == 0] = 1
    blocks = blocks / outer(spreads)
    return least_on_host(blocks, spreads), np.linalg.eigvalsh(blocks)[:, 0]


def indefinite_block(graph: Graph, entries: Entries, failing: Sequence[int]) -> Explanation | None:
    """Words on a whole known block that is indefinite, or None if none is found.

    It is the one around the nodes that fail, or else the worst.
    """
    for cliques in ([_clique_around(graph, failing)], _first_cliques(graph)):
        found = []
        for _, alike in groupby(sorted(filter(None, cliques), key=len), len):
            nodes = np.array(list(alike))
            least, relative = least_of_blocks(graph, entries, nodes)
            found.append(
                (relative.min(), least[relative.argmin()], nodes[relative.argmin()].tolist())
            )
        if found and min(found)[0] < -rounding_below(entries.diagonal.dtype):
            _, least, worst = min(found)
            names = list_names(graph.nodes[node] for node in worst)
            words = f"the fully known block on {names} is indefinite, with least eigenvalue"
            return Explanation(f"{words} {least:.6g}", block=tuple(worst))
    return None


def _clique_around(graph: Graph, nodes: Sequence[int]) -> list[int]:
    """A maximal clique that holds the nodes; empty if they are not a clique."""
    neighbours, clique = graph.neighbour_index, set(nodes)
    if not clique or not is_clique(neighbours, frozenset(nodes)):
        return []
    for other in sorted(neighbours[nodes[0]]):
        if clique <= neighbours[other]:
            clique.add(other)
    return sorted(clique)


def _first_cliques(graph: Graph) -> Iterator[list[int]]:
    entries = 0
    for clique in islice(graph._cliques(), _MOST_BLOCKS):
        if entries > _MOST_BLOCK_ENTRIES:
            return
        entries += len(clique) ** 2
        yield clique
