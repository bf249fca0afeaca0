"""The range of an edge in closed form, where no fill depends on it.

Such an edge changes only the family blocks that hold it. In each, the correlation of its ends given
the other members can be anything in (−1, 1).
"""

import operator
from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache, reduce
from itertools import combinations
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomplete.compiler import as_mask, dependencies
from jaxcomplete.engine import Plan, block_entries, factorize, outer_families, pair, recursion
from jaxcomplete.inputs import GRAPHS_CACHED, Entries, block_slots
from jaxcomplete.numerics import padded
from jaxcomplete.patterns.bounds import Group, closed_ranges

#: Each edge of a family takes a factorisation of its own, so in a wider one a ray is cheaper.
_WIDEST = 16


class FamilyRanges(NamedTuple):
    #: The edges that have the closed form.
    edges: np.ndarray
    #: Each pair in a group is an edge in one of its families, and its position is in `edges`.
    groups: list[Group]


@lru_cache(GRAPHS_CACHED)
def family_ranges(plan: Plan, space: str) -> FamilyRanges:
    count, program = len(plan.edges), recursion(plan, space) if space == "covariance" else None
    if program is None:
        return FamilyRanges(np.zeros(0, np.int32), [])
    bits = dependencies(program, 1)
    closed = ~as_mask(reduce(operator.or_, (bits[slot] for slot in program.outputs[2]), 0), count)
    inside = defaultdict(list)
    for family in map(plan.family, outer_families(plan)):
        for a, b in combinations(family, 2):
            if (edge := plan.edge_of.get(pair(a, b))) is not None:
                closed[edge] &= len(family) <= _WIDEST
                inside[edge].append((family, a, b))
    edges, alike = np.flatnonzero(closed).astype(np.int32), defaultdict(list)
    for position, edge in enumerate(edges.tolist()):
        for family, a, b in inside[edge]:
            others = [node for node in family if node not in (a, b)]
            alike[len(family) > 5].append((position, [*others, a, b]))
    return FamilyRanges(edges, [_group(plan, *zip(*some, strict=True)) for some in alike.values()])


def _group(plan: Plan, positions: Sequence[int], members: Sequence[list[int]]) -> Group:
    nodes = padded([[-1, *each] for each in members], -1)
    slots = np.moveaxis(block_slots(plan.dag, nodes, plan.co_parents), 0, -1)
    own = np.arange(len(nodes), dtype=np.int32)
    places = np.stack([0 * own, 0 * own + 1, own])
    return Group(
        slots[:-2, :-2],
        slots[:-2, -2:],
        slots[[-2, -1], [-2, -1]],
        places,
        np.array(positions, np.int32),
    )


def closed_edge_ranges(plan: Plan, entries: Entries) -> Array:
    """`(2, edges)`: the ranges that have a closed form, for a feasible matrix of size about 1."""
    ranges = family_ranges(plan, "covariance")
    values = block_entries(*entries, factorize(plan, "covariance", *entries)[2], padding=1)
    present = entries.edges[ranges.edges]
    low, high = jnp.full_like(present, -jnp.inf), jnp.full_like(present, jnp.inf)
    for group in ranges.groups:
        below, above = (end[:, 0] for end in closed_ranges(group, values[:, None]))
        low, high = low.at[group.positions].max(below), high.at[group.positions].min(above)
    # Within rounding of the boundary, an end can fall on the wrong side of the present value.
    low, high = jnp.where(low < present, low, present), jnp.where(high > present, high, present)
    return jnp.stack([low, high])
