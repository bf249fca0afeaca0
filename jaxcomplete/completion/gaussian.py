"""The Gaussian model of a completion over a DAG."""

from __future__ import annotations

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomplete.compiler import on_each_device, with_equal_ranks
from jaxcomplete.engine import (
    Plan,
    holds,
    plan_of,
    propagate,
    residual_map,
    residual_squares,
    total_effects,
)
from jaxcomplete.graphs import DAG, DAGBatch, Pattern
from jaxcomplete.inputs import Space, along, as_floats, check_batches, graph_jit, places_of_nodes
from jaxcomplete.numerics import linalg

_LOG_TWO_PI = math.log(2 * math.pi)


class Regressions(NamedTuple):
    """Each node on its parents. A member that is not feasible stands as independent nodes."""

    beta: Array
    variances: Array
    feasible: Array


def regressions(space: Space, coefficients: Array, pivots: Array) -> Regressions:
    feasible = holds(pivots).all(-1, keepdims=True)
    beta, pivots = jnp.where(feasible, coefficients, 0), jnp.where(feasible, pivots, 1)
    if space == "precision":
        beta, pivots = -beta, 1 / pivots
    return Regressions(beta, pivots, feasible)


def observations(graph: Pattern | DAGBatch, x: Any, feasible: Array) -> Array:
    """Data `(..., p)` on the nodes alone, checked against a batch of completions."""
    if hasattr(x, "iloc") and (kept := places_of_nodes(x.axes[-1], graph.nodes)):
        x = x.take(kept, axis=-1 % x.ndim)
    elif hasattr(x, "select"):  # polars and Arrow
        names = list(getattr(x, "column_names", x.columns))
        x = x.select([names[n] for n in places_of_nodes(names, graph.nodes)] or names)
    data = along(graph.nodes, x, "x", "node")
    check_batches(x=data.shape[:-1], completion=feasible.shape)
    return data


def normal_log_density(squares: Array, logdet: Array, p: int, feasible: Array) -> Array:
    return jnp.where(feasible, -(squares + logdet + p * _LOG_TWO_PI) / 2, jnp.nan)


def standard_normal(key: Array, n: int, like: Array) -> Array:
    return jax.random.normal(key, (n, *like.shape), like.dtype)


@graph_jit("space")
def log_density(dag: DAG, space: Space, coefficients: Array, pivots: Array, x: Array) -> Array:
    def of_share(*arrays: Array) -> Array:
        *model, x = with_equal_ranks(arrays)
        beta, variances, feasible = regressions(space, *model)
        squares = residual_squares(plan_of(dag), beta, variances, x)
        logdet = jnp.log(variances).sum(-1)
        return normal_log_density(squares, logdet, len(dag.nodes), feasible[..., 0])

    return on_each_device(of_share, *as_floats(coefficients, pivots, x))


@graph_jit("space", "n")
def draw_normal(
    dag: DAG, space: Space, coefficients: Array, pivots: Array, key: Array, n: int
) -> Array:
    beta, variances, feasible = regressions(space, coefficients, pivots)
    noise = standard_normal(key, n, variances) * jnp.sqrt(variances)[None]
    return jnp.where(feasible[None], propagate(plan_of(dag), beta[None], noise), jnp.nan)


@graph_jit("space")
def cholesky_factor(dag: DAG, space: Space, coefficients: Array, pivots: Array) -> Array:
    return on_each_device(partial(_factor, plan_of(dag), space), coefficients, pivots)


def _factor(plan: Plan, space: Space, coefficients: Array, pivots: Array) -> Array:
    """The Cholesky factor, from a square root that the regressions give.

    Factoring `matrix()` could fail: it may be singular to rounding although its pivots are
    positive.
    """
    beta, variances, feasible = regressions(space, coefficients, pivots)
    spreads, (tails, heads) = jnp.sqrt(variances)[..., None, :], plan.edge_index.T
    if space == "covariance":
        root, is_lower = total_effects(plan, beta) * spreads, (tails < heads).all()
    else:
        root, is_lower = residual_map(plan, beta).mT / spreads, (tails > heads).all()
    return jnp.where(feasible[..., None], jnp.tril(root if is_lower else lower_root(root)), jnp.nan)


def lower_root(root: Array) -> Array:
    """From any R `(..., p, p)`, the Cholesky factor of R Rᵀ."""
    lower = linalg.qr(root.mT)[1].mT
    return lower * jnp.sign(jnp.diagonal(lower, axis1=-2, axis2=-1))[..., None, :]
