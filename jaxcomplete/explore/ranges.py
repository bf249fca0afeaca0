"""Where a ray first leaves the feasible region, and how far each edge can move."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomplete.engine import factorize, holds, plan_of
from jaxcomplete.explore.rays.edge_rays import edge_ray_ends, edge_rays
from jaxcomplete.explore.rays.family_ranges import closed_edge_ranges, family_ranges
from jaxcomplete.explore.rays.one_ray import crossing
from jaxcomplete.graphs import DAG
from jaxcomplete.inputs import (
    Entries,
    Gamma,
    Space,
    as_entries,
    batch_of,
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
from jaxcomplete.numerics import map_members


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
