"""The range of an edge in closed form, where no fill depends on it.

Such an edge changes only the family blocks that hold it. With K the inverse of one, adding δ to
entry (i, j) multiplies the determinant by (1 + δ Kᵢⱼ)² − δ² Kᵢᵢ Kⱼⱼ, whose roots end the range.
"""

import operator
from functools import lru_cache, reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomplete.compiler import as_mask, dependencies
from jaxcomplete.engine import (
    GRAPHS_CACHED,
    Plan,
    block_entries,
    block_table,
    definite_inverse,
    factorize,
    finite_or,
    holds,
    outer_families,
    recursion,
)
from jaxcomplete.inputs import Entries, near_unit, per_edge, usable_or_identity


class FamilyRanges(NamedTuple):
    #: The edges that have the closed form.
    edges: np.ndarray
    #: The slots of blocks, in groups of like size.
    tables: list[np.ndarray]
    #: For each group `(4, n)`: a block, a row and a column in it, and that edge's place in `edges`.
    places: list[np.ndarray]


@lru_cache(GRAPHS_CACHED)
def family_ranges(plan: Plan, space: str) -> FamilyRanges:
    count = len(plan.edges)
    closed = np.full(count, space == "covariance" and not plan.co_parents)
    if space == "covariance" and plan.co_parents and (program := recursion(plan, space)):
        bits = dependencies(program, 1)
        closed = ~as_mask(reduce(operator.or_, (bits[slot] for slot in program.outputs[2])), count)
    edges, tables, places = np.flatnonzero(closed), [], []
    for nodes in plan.size_classes(outer_families(plan)) if closed.any() else ():
        table = block_table(plan, nodes)
        holds_one = np.triu(np.isin(table, plan.size + edges))
        table, holds_one = (each[holds_one.any((1, 2))] for each in (table, holds_one))
        if len(table):
            tables.append(table)
            own = np.searchsorted(edges, table[holds_one] - plan.size)
            places.append(np.stack([*np.nonzero(holds_one), own]))
    return FamilyRanges(edges, tables, places)


def closed_edge_ranges(plan: Plan, entries: Entries) -> tuple[Array, Array]:
    """For one matrix, the ends of those edges; NaN if it is not feasible."""
    ranges = family_ranges(plan, "covariance")
    feasible = holds(factorize(plan, "covariance", *lax.stop_gradient(entries))[0]).all()
    scaled, units = near_unit(plan.dag, usable_or_identity(entries, feasible))
    values = block_entries(*scaled, factorize(plan, "covariance", *scaled)[2])
    # The reciprocals of the room below and above; the tightest family has the greatest.
    tightness = jnp.zeros((2, len(ranges.edges)), values.dtype)
    for table, (block, i, j, edge) in zip(ranges.tables, ranges.places, strict=True):
        inverse = definite_inverse(values[table])
        # Within rounding of the boundary a block may not factor, and its edges have no room.
        spread = jnp.sqrt(finite_or(inverse[block, i, i] * inverse[block, j, j], jnp.inf))
        link = finite_or(inverse[block, i, j], 0)
        tightness = tightness.at[:, edge].max(jnp.stack([spread + link, spread - link]))
    unit = per_edge(plan.dag, units)[ranges.edges]
    present = jnp.where(feasible, entries.edges[ranges.edges], jnp.nan)
    return present - unit / tightness[0], present + unit / tightness[1]
