"""Fully known blocks, and whether they are positive definite."""

from itertools import groupby
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxcomplete.compiler import Kernel, map_lanes
from jaxcomplete.convex import step_work
from jaxcomplete.engine import ldl
from jaxcomplete.graphs import Graph
from jaxcomplete.inputs import (
    Entries,
    Status,
    all_finite,
    block_slots,
    broadcast_entries,
    by_structure,
    graph_jit,
    near_unit,
    slot_values,
)
from jaxcomplete.numerics import padded
from jaxcomplete.runtime import xp

MAX_CLIQUES, MAX_CLIQUE_ENTRIES = 50_000, 20_000_000


class Blocks(NamedTuple):
    """Sets of nodes, smallest first."""

    nodes: np.ndarray  # (count, widest), padded with −1
    groups: tuple[np.ndarray, ...]  # for blocks of like size, (width, width, count) slots

    @property
    def footprint(self) -> int:
        return 2 * sum(group.size for group in self.groups)


@graph_jit()
def cliques_are_positive(graph: Graph, entries: Entries) -> Array:
    """Whether the input is valid, and its block on every clique is positive definite."""
    entries = broadcast_entries(xp.stop_gradient(entries))
    kernel = Kernel(_first_failure, (graph,), _all_cliques(graph).footprint, (1,))
    (first,) = map_lanes(kernel, *near_unit(graph, entries)[0])
    return all_finite(entries, first.shape[:-1]) & (first[..., 0] < 0)


def _first_failure(graph: Graph, diagonal: Array, edges: Array) -> list[Array]:
    return [check_blocks(_all_cliques(graph), Entries(diagonal, edges))[1][None]]


def check_blocks(blocks: Blocks, entries: Entries) -> tuple[Array, Array]:
    """For each lane: the status of the first block that fails, and its number or −1."""
    values = slot_values(*entries, axis=0)
    pivots = xp.concatenate([_deciding_pivot(values[group]) for group in blocks.groups])
    failing = ~(pivots > 0)
    failed, first = xp.any(failing, axis=0), xp.argmax(failing, axis=0).astype(xp.int32)
    singular = xp.take_along_axis(pivots, first[None], axis=0)[0] == 0
    status = xp.where(singular, int(Status.SINGULAR), int(Status.NOT_POSITIVE))
    return xp.where(failed, status, int(Status.OK)).astype(xp.int32), xp.where(failed, first, -1)


def _deciding_pivot(blocks: Array) -> Array:
    """The first pivot that is not positive, or else the last."""

    def eliminate(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        blocks, pivot = state
        row = blocks[k]
        blocks = blocks - row[:, None] * (row / row[k][None])[None]
        return blocks, xp.where(pivot > 0, blocks[k + 1, k + 1], pivot)

    return xp.fori_loop(0, len(blocks) - 1, eliminate, (blocks, blocks[0, 0]))[1]


def refuting_vector(known: Array, nodes: Array) -> Array:
    """A v with vᵀ known v not positive, on a block that fails, whose nodes are padded with −1.

    It is the residual of the first node that fails, regressed on those before it.
    """
    used, eye = nodes >= 0, xp.eye(len(nodes), dtype=known.dtype)
    block = xp.where(used[:, None] & used[None], known[nodes[:, None], nodes[None]], eye)
    pivots, _, residuals = ldl(block, np.nan)
    # Take the first pivot that fails. If rounding lets them all pass here, take the least.
    chosen = xp.argmin(xp.where(pivots > 0, xp.where(used, pivots, xp.inf), 0))
    return xp.add_at(xp.zeros_like(known[0]), nodes, xp.where(used, residuals[chosen], 0))


@by_structure(64)
def screening_blocks(graph: Graph) -> Blocks:
    """Nodes, edges, and as many cliques as cost no more than a few Newton steps.

    The iteration refutes any other bad block by itself, unless that block is exactly singular.
    """
    cliques, work, entries = [], 0, 0
    budget = max(10**6, step_work(len(graph.nodes), len(graph.edges)) // 4)
    for clique in graph._cliques():
        work, entries = work + len(clique) ** 3, entries + len(clique) ** 2
        if work > budget or entries > MAX_CLIQUE_ENTRIES // 20:
            break
        if len(clique) > 2:
            cliques.append(clique)
    nodes = [[node] for node in range(len(graph.nodes))]
    return _grouped(graph, [*nodes, *graph.edge_index.tolist(), *cliques])


@by_structure(16)
def _all_cliques(graph: Graph) -> Blocks:
    cliques, entries = [], 0
    for clique in graph._cliques():
        cliques.append(clique)
        entries += len(clique) ** 2
        if len(cliques) > MAX_CLIQUES or entries > MAX_CLIQUE_ENTRIES:
            raise ValueError(
                f"this graph has too many cliques to check: the limit is {MAX_CLIQUES:,} cliques "
                f"with {MAX_CLIQUE_ENTRIES:,} entries in all. complete_maxdet decides whether a "
                "completion exists without listing them"
            )
    return _grouped(graph, cliques)


def stacked_slots(graph: Graph, nodes: np.ndarray) -> np.ndarray:
    """`block_slots` with the blocks on the last axis, as the lanes of a stack are."""
    return np.moveaxis(block_slots(graph, nodes), 0, -1)


def _grouped(graph: Graph, sets: list[list[int]]) -> Blocks:
    sets = sorted(sets, key=len)
    alike = groupby(sets, key=lambda members: (len(members) - 1).bit_length())
    tables = [padded(list(some), -1) for _, some in alike]
    return Blocks(padded(sets, -1), tuple(stacked_slots(graph, table) for table in tables))
