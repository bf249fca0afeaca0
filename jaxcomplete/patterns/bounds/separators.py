"""The range of an unknown entry in closed form.

Let the common neighbours S of i and j be a clique that separates them. The blocks on S with i and
on S with j are then known, and the correlation of i and j given S can be anything in (−1, 1). In a
chordal graph, these are the pairs whose edge would leave it chordal.
"""

from collections import defaultdict
from functools import lru_cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomplete.graphs import Graph, is_clique
from jaxcomplete.inputs import entry_slots
from jaxcomplete.numerics import padded, stacks
from jaxcomplete.patterns.maxdet.known_blocks import stacked_slots

Separator = frozenset[int]


class Separators:
    """Finds the clique, if any, that gives a pair its closed form."""

    def __init__(self, graph: Graph) -> None:
        self._neighbours = graph.neighbour_index
        self._sides = lru_cache(maxsize=None)(self._find_sides)

    def between(self, i: int, j: int) -> Separator | None:
        common = self._neighbours[i] & self._neighbours[j]
        side = self._sides(common)
        return common if side and side[i] != side[j] else None

    def _find_sides(self, removed: Separator) -> list[int] | None:
        """The component of each node once a clique is removed."""
        if not is_clique(self._neighbours, removed):
            return None
        side = [-1] * len(self._neighbours)
        unseen = set(range(len(side))) - removed
        while unseen:
            root = unseen.pop()
            frontier = [root]
            while frontier:
                node = frontier.pop()
                side[node] = root
                reached = self._neighbours[node] & unseen
                unseen -= reached
                frontier += reached
        return side


class Group(NamedTuple):
    """Separators of like size. Their members are the nodes that they stand between."""

    blocks: np.ndarray  # (width, width, count) slots of each separator's block
    links: np.ndarray  # (width, members, count) slots between a separator and its members
    variances: np.ndarray  # (members, count) slots of those members
    places: np.ndarray  # (3, pairs): for each pair its two members and its separator
    positions: np.ndarray  # (pairs,) where the pairs stand in the caller's list

    @property
    def footprint(self) -> int:
        return 3 * (self.blocks.size + self.links.size) + 8 * len(self.positions)


def grouped(graph: Graph, pairs: dict[Separator, list[tuple[int, int, int]]]) -> list[Group]:
    """Lay out the `(position, i, j)` of each separator, so that its block is factored once."""
    alike = defaultdict(list)
    for separator, its_pairs in pairs.items():
        members = sorted({node for _, *ends in its_pairs for node in ends})
        sizes = (len(separator) // 2).bit_length(), (len(members) // 4).bit_length() // 2
        alike[sizes].append((sorted(separator), members, its_pairs))
    zero = len(graph.nodes) + len(graph.edges)
    groups = []
    for some in alike.values():
        nodes = padded([separator for separator, _, _ in some], -1)
        ends = padded([members for _, members, _ in some], -1)
        rows, columns = nodes.T[:, None], ends.T[None]
        links = entry_slots(graph, rows, columns)
        found = []
        for count, (_, _, its_pairs) in enumerate(some):
            position, i, j = np.array(its_pairs).T
            a, b = np.searchsorted(ends[count], (i, j))
            found.append(np.stack([a, b, np.full_like(a, count), position]))
        table = np.concatenate(found, axis=1).astype(np.int32)
        variances = np.where(ends.T < 0, zero + 1, ends.T)
        groups.append(Group(stacked_slots(graph, nodes), links, variances, table[:3], table[3]))
    return groups


def closed_ranges(group: Group, values: Array) -> tuple[Array, Array]:
    """The two ends, each `(pairs, lanes)`, from the `slot_values` of completable matrices."""
    width, members, count = group.links.shape
    lower, factored = stacks.cholesky(values[group.blocks].reshape(width, width, -1))
    links = stacks.solve_lower(lower, values[group.links].reshape(width, members, -1))
    links = links.reshape(width, members, count, -1)
    left = values[group.variances] - jnp.sum(links**2, axis=0)
    spread = jnp.where(left > 0, jnp.sqrt(jnp.where(left > 0, left, 1)), 0)
    a, b, separator = group.places
    centre = jnp.sum(links[:, a, separator] * links[:, b, separator], axis=0)
    radius = spread[a, separator] * spread[b, separator]
    centre = jnp.where(factored.reshape(count, -1)[separator], centre, jnp.nan)
    return centre - radius, centre + radius
