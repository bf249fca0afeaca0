"""The least change that makes a completable matrix fail."""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcomplete.engine import factorize, failed_node, holds, plan_of
from jaxcomplete.explore.rays.design_points import failing_directions
from jaxcomplete.explore.rays.walk import crossing_pivot, locate
from jaxcomplete.explore.search_inputs import check_sizes, input_status
from jaxcomplete.graphs import DAG
from jaxcomplete.inputs import (
    NOT_FINITE,
    Entries,
    Gamma,
    Numbers,
    Space,
    Status,
    as_entries,
    batch_of,
    check_batches,
    check_dag,
    check_gamma,
    check_space,
    explains_nan,
    exportable,
    graph_jit,
    near_unit,
    needs_graph,
    per_edge,
    usable_or_identity,
)
from jaxcomplete.numerics import Equation, as_root, finite_or, map_members, solve_by_gmres


@exportable
class NearestFailure(NamedTuple):
    """What `nearest_failure` found. Its arrays begin with the batch shape, written `...`.

    Attributes:
        distance: `(...)`: the norm of the change over the scale.
        entries: the changed matrix, which lies on the boundary of the feasible region.
        node: `(...)`: the position in `dag.nodes` of the node that fails there, or −1.
    """

    distance: Array
    entries: Entries
    node: Array


@explains_nan(NOT_FINITE)
@needs_graph
def nearest_failure(
    dag: DAG, gamma: Gamma, scale: Numbers = 1.0, norm: float = 2, space: Space = "covariance"
) -> NearestFailure:
    """The least change δ of the edges that leaves no completion, measured by ‖δ / scale‖.

    The search is local, from several starts for each family. What it finds is a real failure, and
    no proof that none is nearer.

    Args:
        dag: the `DAG` whose edges, with the diagonal, are the known entries; it has p nodes and E
            edges.
        gamma: the partial matrices: `Entries` of shapes `(..., p)` and `(..., E)`, or an array,
            DataFrame or `LabelledMatrix` `(..., p, p)`, whose entries off the graph are ignored.
        scale: the unit of each edge's change, in the entries' own units. It broadcasts to
            `(..., E)`, and 0 holds an edge.
        norm: 2 for the root of the sum of squares, or `math.inf` for the largest change.
        space: whether the entries are those of a `"covariance"` or of a `"precision"` matrix.

    Returns:
        A `NearestFailure` of `distance`, `entries` and `node`. The distance is 0 for a matrix that
        fails already, infinite if no edge can move, and NaN for invalid input. In those cases
        `entries` is the input.

    >>> collider = jc.DAG([("a", "c"), ("b", "c")])
    >>> found = jc.nearest_failure(collider, jc.Entries(jnp.ones(3), jnp.array([0.3, 0.4])))
    >>> print(found.distance.round(6), found.entries.edges.round(6), collider.nodes[found.node])
    0.5 [0.6 0.8] c
    """
    check_dag(dag)
    check_space(space)
    if isinstance(norm, jax.core.Tracer) or norm not in (2, math.inf):
        raise ValueError(f"norm must be 2 or math.inf, and static under jit; got {norm!r}")
    gamma = check_gamma(dag, gamma)
    scales = check_sizes(dag, scale, "scale", jax.tree.leaves(gamma)[0].dtype, or_one=True)
    check_batches(gamma=batch_of(gamma), scale=scales.shape[:-1])
    return _nearest_failure(dag, gamma, scales, float(norm), space)


@graph_jit("norm", "space")
def _nearest_failure(
    dag: DAG, gamma: Entries | Array, scale: Array, norm: float, space: Space
) -> NearestFailure:
    values_each = 1000 * (len(dag.nodes) + len(dag.edges))
    one = partial(_of_member, dag, space, norm)
    return map_members(one, values_each, *as_entries(dag, gamma), scale)


def _of_member(
    dag: DAG, space: Space, norm: float, diagonal: Array, edges: Array, scale: Array
) -> NearestFailure:
    plan, given = plan_of(dag), Entries(diagonal, edges)
    status = input_status(given, ((scale >= 0) & (scale < jnp.inf)).all())
    is_valid = status != int(Status.INVALID_INPUT)
    pivots = factorize(plan, space, *lax.stop_gradient(given))[0]
    feasible, node = holds(pivots).all(), jnp.where(is_valid, failed_node(plan, space, pivots), -1)
    otherwise = jnp.where(is_valid, jnp.where(feasible, jnp.inf, 0), jnp.nan).astype(edges.dtype)
    if not dag.edges:
        return NearestFailure(otherwise, given, node)

    searched = is_valid & feasible & (scale > 0).any()
    scaled, units = near_unit(dag, usable_or_identity(given, searched))
    reach = jnp.where(searched, scale, 1) / per_edge(dag, units)
    largest = lax.stop_gradient(reach.max())
    numbers = jnp.concatenate([*scaled, reach / largest])
    t, direction, crosses = _search(dag, space, norm, lax.stop_gradient(numbers))

    # At its best, a turn of the direction gains nothing, so the distance's slope does not need it.
    mask = (crosses & searched).astype(t.dtype)
    turning = Equation(_steepest, (dag, space, norm), solve_by_gmres, in_turn=True)
    direction = as_root(turning, jnp.append(direction, t), numbers, mask)[:-1]
    t = as_root(Equation(_pivot, (dag, space)), t[None], numbers, direction, mask)[0]
    change = t * direction * reach / largest * per_edge(dag, units)
    return NearestFailure(
        jnp.where(searched, t / largest, otherwise),
        Entries(diagonal, jnp.where(searched, edges + change, edges)),
        jnp.where(searched, crosses.argmax().astype(jnp.int32), node),
    )


def _parted(dag: DAG, numbers: Array) -> tuple[Entries, Array]:
    diagonal, edges, scale = jnp.split(numbers, [len(dag.nodes), len(dag.nodes) + len(dag.edges)])
    return Entries(diagonal, edges), scale


def _search(dag: DAG, space: Space, norm: float, numbers: Array) -> tuple[Array, Array, Array]:
    """The distance, the direction, and a mask of the pivot that fails: by walking the best rays."""
    given, scale = _parted(dag, numbers)
    directions = failing_directions(dag, space, norm, given, scale)

    def walk(direction: Array) -> tuple[Array, Array]:
        return locate(dag, space, given, Entries(0 * given.diagonal, scale * direction))

    ts, crosses = jax.vmap(walk)(directions)
    best = jnp.argmin(jnp.where(crosses.any(1), ts, 2 * finite_or(ts, jnp.inf)))
    return ts[best], directions[best], crosses[best]


def _pivot(
    dag: DAG, space: Space, t: Array, numbers: Array, direction: Array, mask: Array
) -> Array:
    given, scale = _parted(dag, numbers)
    ray = jnp.concatenate([*given, 0 * given.diagonal, scale * direction])
    return crossing_pivot(dag, space, t, ray, mask > 0)


def _steepest(
    dag: DAG, space: Space, norm: float, root: Array, numbers: Array, mask: Array
) -> Array:
    """Zero where the pivot vanishes, and a step down its slope leaves the direction as it is."""
    direction, t, found = root[:-1], root[-1:], mask.any()
    pivot, slope = jax.value_and_grad(lambda x: _pivot(dag, space, t, numbers, x, mask)[0])(
        direction
    )
    size = lax.stop_gradient(jnp.abs(slope).max())
    moved = direction - slope / jnp.where(size > 0, size, 1)
    if norm == 2:
        moved /= jnp.sqrt(jnp.where(found, (moved**2).sum(), 1))
    else:  # An edge that has no bearing on the pivot stays where it is.
        moved = jnp.where(slope == 0, lax.stop_gradient(direction), jnp.clip(moved, -1, 1))
    return jnp.where(found, jnp.append(direction - moved, pivot), root)
