"""A smooth bijection between the reals and the feasible partial correlation matrices."""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomplete.compiler import bounded_jit, map_lanes
from jaxcomplete.completion import complete_in_space
from jaxcomplete.engine import appended, clipped, holds, log_spread
from jaxcomplete.graphs import DAG
from jaxcomplete.inputs import (
    Entries,
    Gamma,
    Numbers,
    Space,
    as_entries,
    as_floats,
    check_dag,
    check_gamma,
    check_space,
    warn,
)
from jaxcomplete.sampling import ball_programs
from jaxcomplete.sampling.balls import Balls, balls_of
from jaxcomplete.sampling.dense_balls import dense_forward, dense_loadings


def constrain(dag: DAG, free: Numbers, space: Space = "covariance") -> tuple[Entries, Array]:
    """Map the reals smoothly, and one to one, onto the feasible correlations.

    In covariance space, tanh of an edge's coordinate is the partial correlation of its ends given
    the child's earlier parents, in `dag.topological_order`. Coordinates so large that a pivot is
    below rounding give a matrix on the boundary, and still a finite log Jacobian.

    Args:
        dag: the `DAG` whose edges, with the diagonal, are the known entries; it has p nodes and E
            edges.
        free: `(..., E)`: any real number for each edge.
        space: whether the entries are those of a `"covariance"` or of a `"precision"` matrix.

    Returns:
        `Entries` with a unit diagonal, of shapes `(..., p)` and `(..., E)`, and the log of the
        Jacobian's determinant `(...)`.

    >>> collider = jc.DAG([("a", "c"), ("b", "c")])
    >>> gamma, log_jacobian = jc.constrain(collider, jnp.array([1.0, 2.0]))
    >>> print(gamma.edges.round(3), f"{log_jacobian:.3f}")
    [0.762 0.625] -3.951
    """
    check_dag(dag)
    check_space(space)
    (free,) = as_floats(free, what="free")
    if free.shape[-1:] != (len(dag.edges),):
        raise ValueError(
            f"free must have shape (..., {len(dag.edges)}), one value per edge, "
            f"got shape {free.shape}"
        )
    return _constrain(dag, free, space)


def unconstrain(dag: DAG, gamma: Gamma, space: Space = "covariance") -> Array:
    """The coordinates that `constrain` maps to gamma, scaled to a unit diagonal.

    Args:
        dag: the `DAG` whose edges, with the diagonal, are the known entries; it has p nodes and E
            edges.
        gamma: the partial matrices: `Entries` of shapes `(..., p)` and `(..., E)`, or an array,
            DataFrame or `LabelledMatrix` `(..., p, p)`, whose entries off the graph are ignored.
        space: whether the entries are those of a `"covariance"` or of a `"precision"` matrix.

    Returns:
        `(..., E)`; NaN for a matrix that is not feasible, which has none.

    >>> collider = jc.DAG([("a", "c"), ("b", "c")])
    >>> print(jc.unconstrain(collider, jc.constrain(collider, jnp.array([1.0, 2.0]))[0]).round(3))
    [1. 2.]
    """
    check_dag(dag)
    check_space(space)
    free, feasible = _unconstrain(dag, check_gamma(dag, gamma), space)
    if not isinstance(feasible, jax.core.Tracer) and not feasible.all():
        warn(
            f"{int((~feasible).sum())} of {feasible.size} matrices are not feasible, so their "
            f"coordinates are NaN; complete_{space}(dag, gamma).explain(index) says why"
        )
    return free


def correlations(balls: Balls, tanh: Array, sech: Array) -> tuple[Array, Array]:
    """The edges, and the log of the part of the Jacobian that `balls.powers` leaves out."""
    recorded = ball_programs.forward(balls)
    if recorded is None:
        edges, log_weight = dense_forward(balls, tanh, sech)
    else:
        edges, spreads = map_lanes(recorded.program, tanh, sech)
        log_weight = _weighted_sum(log_spread(spreads), recorded.powers)
    return clipped(edges), log_weight


def with_unit_diagonal(dag: DAG, edges: Array) -> Entries:
    return Entries(jnp.ones_like(edges, shape=(*edges.shape[:-1], len(dag.nodes))), edges)


@bounded_jit("space")
def _constrain(dag: DAG, free: Array, space: Space) -> tuple[Entries, Array]:
    balls = balls_of(dag, space)
    log_sech = _log_sech(free)
    edges, log_weight = correlations(balls, jnp.tanh(free), jnp.exp(log_sech))
    return with_unit_diagonal(dag, edges), log_weight + _weighted_sum(log_sech, balls.powers)


def _log_sech(z: Array) -> Array:
    # Either branch is the whole function, so every derivative is right at zero too.
    size = jnp.where(z < 0, -z, z)
    return math.log(2) - size - jnp.log1p(jnp.exp(-2 * size))


def _weighted_sum(values: Array, weights: Any) -> Array:
    return (values * jnp.broadcast_to(np.asarray(weights, values.dtype), values.shape)).sum(-1)


@bounded_jit("space")
def _unconstrain(dag: DAG, gamma: Entries | Array, space: Space) -> tuple[Array, Array]:
    balls = balls_of(dag, space)
    pivots, points, feasible = _points(dag, balls, as_entries(dag, gamma), space)
    # What is left of the pivot after each coordinate, as a sum so that nothing cancels.
    remaining = pivots[..., balls.owner] + _sum_of_later(balls, points**2)
    free = jnp.arcsinh(points / jnp.sqrt(remaining))
    return jnp.where(feasible[..., None], free, jnp.nan), feasible


def _points(dag: DAG, balls: Balls, entries: Entries, space: Space) -> tuple[Array, Array, Array]:
    """The pivots, the points in the balls times the root of the diagonal, and the verdict.

    Harmless values stand in where a matrix is not feasible, so that gradients stay finite.
    """
    program = ball_programs.backward(balls) if balls.covariance else None
    if program is not None:
        pivots, covariances, variances = map_lanes(program, *entries)
        keep = holds(pivots).all(-1, keepdims=True) & holds(variances).all(-1, keepdims=True)
        points = jnp.where(keep, covariances, 0) / jnp.sqrt(jnp.where(keep, variances, 1))
        return jnp.where(keep, pivots, 1), points, keep[..., 0]
    result = complete_in_space(dag, entries, space)
    keep = result.feasible[..., None]
    pivots = jnp.where(keep, result.pivots, 1)
    if balls.covariance:
        sigma = result.matrix()
        identity = jnp.broadcast_to(jnp.eye(len(dag.nodes), dtype=sigma.dtype), sigma.shape)
        points = dense_loadings(balls, jnp.where(keep[..., None], sigma, identity))
    else:
        points = jnp.where(keep, result.coefficients, 0) * jnp.sqrt(pivots)[..., balls.member]
    return pivots, points, result.feasible & jnp.isfinite(points).all(-1)


def _sum_of_later(balls: Balls, values: Array) -> Array:
    """For each edge, the sum over the later edges of its ball, in steps that double."""
    count = len(balls.owner)
    following = np.full(count + 1, count)
    for node in range(balls.plan.size):
        edges = balls.edges(node)
        following[edges[:-1]] = edges[1:]
    total = appended(values, 0)[..., following]
    while (following < count).any():
        total, following = total + total[..., following], following[following]
    return total[..., :count]
