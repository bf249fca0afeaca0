"""Where a ray first leaves the feasible region, and how far each edge can move.

Such an edge changes only the family blocks that hold it. In each, the correlation of its ends given
the other members can be anything in (−1, 1).
"""

from __future__ import annotations

import operator
from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache, reduce
from itertools import combinations
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomplete.compiler import as_mask, dependencies
from jaxcomplete.engine import (
    Plan,
    block_entries,
    factorize,
    holds,
    outer_families,
    pair,
    plan_of,
    recursion,
)
from jaxcomplete.explore.rays.walk import crossing, edge_ray_ends, edge_rays
from jaxcomplete.graphs import DAG
from jaxcomplete.inputs import (
    GRAPHS_CACHED,
    Entries,
    Gamma,
    Space,
    as_entries,
    batch_of,
    block_slots,
    check_batches,
    check_dag,
    check_gamma,
    check_space,
    explains_nan,
    graph_jit,
    near_unit,
    needs_graph,
    per_edge,
    usable_or_identity,
)
from jaxcomplete.numerics import map_members, padded
from jaxcomplete.patterns.bounds import Group, closed_ranges


@explains_nan("an entry of gamma or of the direction is not finite, or the walk does not settle")
def boundary(dag: DAG, gamma: Gamma, direction: Gamma, space: Space = "covariance") -> Array:
    """The first t > 0 at which `gamma` + t `direction` is not completable.

    Args:
        dag: the `DAG` whose edges, with the diagonal, are the known entries; it has p nodes and E
            edges.
        gamma: the partial matrices: `Entries` of shapes `(..., p)` and `(..., E)`, or an array,
            DataFrame or `LabelledMatrix` `(..., p, p)`, whose entries off the graph are ignored.
        direction: in any form of gamma, with a batch shape that broadcasts with gamma's.
        space: whether the entries are those of a `"covariance"` or of a `"precision"` matrix.

    Returns:
        `(...)`: 0 from an infeasible start, and NaN for invalid input. It is infinite if the ray is
        still inside when every entry that moves has moved by 1/√ε times its own scale.

    >>> collider = jc.DAG([("a", "c"), ("b", "c")])
    >>> origin = jc.Entries(jnp.ones(3), jnp.zeros(2))
    >>> direction = jc.Entries(jnp.zeros(3), jnp.array([3.0, 4.0]))
    >>> print(jc.boundary(collider, origin, direction).round(3))
    0.2
    """
    check_dag(dag)
    check_space(space)
    gamma, direction = check_gamma(dag, gamma), check_gamma(dag, direction, "direction")
    check_batches(gamma=batch_of(gamma), direction=batch_of(direction))
    return _boundary(dag, gamma, direction, space)


@explains_nan("gamma is not completable; complete it, and explain() says why")
@needs_graph
def edge_range(dag: DAG, gamma: Gamma, space: Space = "covariance") -> tuple[Array, Array]:
    """The open interval around its present value that each edge can move in, with all else held.

    Args:
        dag: the `DAG` whose edges, with the diagonal, are the known entries; it has p nodes and E
            edges.
        gamma: the partial matrices: `Entries` of shapes `(..., p)` and `(..., E)`, or an array,
            DataFrame or `LabelledMatrix` `(..., p, p)`, whose entries off the graph are ignored.
        space: whether the entries are those of a `"covariance"` or of a `"precision"` matrix.

    Returns:
        `(low, high)`, each `(..., E)`; NaN from an infeasible start.

    >>> collider = jc.DAG([("a", "c"), ("b", "c")])
    >>> low, high = jc.edge_range(collider, jc.Entries(jnp.ones(3), jnp.array([0.0, 0.6])))
    >>> print(low.round(3), high.round(3))
    [-0.8 -1. ] [0.8 1. ]
    """
    check_dag(dag)
    check_space(space)
    return _edge_range(dag, check_gamma(dag, gamma), space)


@graph_jit("space")
def _boundary(dag: DAG, gamma: Entries | Array, direction: Entries | Array, space: Space) -> Array:
    def one(*parts: Array) -> Array:
        return crossing(dag, space, Entries(*parts[:2]), Entries(*parts[2:]))

    parts = (*as_entries(dag, gamma), *as_entries(dag, direction))
    dtype = np.result_type(*(part.dtype for part in parts))
    return map_members(one, _values_per_ray(dag), *(part.astype(dtype) for part in parts))


@graph_jit("space")
def _edge_range(dag: DAG, gamma: Entries | Array, space: Space) -> tuple[Array, Array]:
    plan = plan_of(dag)
    closed = family_ranges(plan, space).edges
    others = np.setdiff1d(np.arange(len(dag.edges), dtype=np.int32), closed)

    def ends(diagonal: Array, edges: Array) -> tuple[Array, Array]:
        feasible = holds(factorize(plan, space, *lax.stop_gradient((diagonal, edges)))[0]).all()
        scaled, units = near_unit(dag, usable_or_identity(Entries(diagonal, edges), feasible))
        parts = [jnp.zeros((2, 0), edges.dtype)]
        if len(closed):
            parts.append(closed_edge_ranges(plan, scaled))
        if len(others):
            parts.append(scaled.edges[None, others] + _changes_by_ray(dag, space, scaled, others))
        found = jnp.concatenate(parts, 1)[:, np.argsort(np.append(closed, others))]
        low, high = jnp.where(feasible, found * per_edge(dag, units)[None], jnp.nan)
        return low, high

    together = not len(others) or edge_rays(plan, space, tuple(others.tolist())) is not None
    values_each = (4 if together else 2 * len(others) + 4) * _values_per_ray(dag)
    return map_members(ends, values_each, *as_entries(dag, gamma))


def _changes_by_ray(dag: DAG, space: Space, entries: Entries, edges: np.ndarray) -> Array:
    """`(2, edges)`: how far down and up each of the edges can move."""
    rays = edge_rays(plan_of(dag), space, tuple(edges.tolist()))
    if rays is not None:
        return edge_ray_ends(rays, entries)

    def change(edge: Array, sign: Array) -> Array:
        along = jnp.where(np.arange(len(dag.edges), dtype=np.int32) == edge[0], sign[0], 0)
        direction = Entries(jnp.zeros_like(entries.diagonal), along)
        return sign[0] * crossing(dag, space, entries, direction)

    signs = jnp.array([-1, 1], entries.edges.dtype)[:, None, None]
    return map_members(change, _values_per_ray(dag), jnp.asarray(edges)[:, None], signs)


def _values_per_ray(dag: DAG) -> int:
    return 4 * (len(dag.nodes) + len(dag.edges))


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
