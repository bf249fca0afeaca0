"""The members and methods of a completion over one DAG that is data, as `over_graphs` runs them."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomplete.completion.gaussian import lower_root, normal_log_density, regressions
from jaxcomplete.engine import (
    Tables,
    blamed,
    factorize_by_tables,
    holds,
    model_covariance,
    propagate_by_tables,
    status_and_logdet,
    take,
)
from jaxcomplete.inputs import Space
from jaxcomplete.numerics import finite_or, matmul, quotient, stacks


def members(undefined: float, space: Space, gamma: Array, tables: Tables) -> list[Array]:
    pivots, coefficients, usable, *_ = factorize_by_tables(undefined, space, gamma, tables)
    return as_members(pivots, coefficients, blamed(space, pivots, tables), usable, tables)


def as_members(
    pivots: Array, coefficients: Array, blame: Array, usable: Array, tables: Tables
) -> list[Array]:
    """`feasible`, `status`, `failed_node`, `pivots`, `coefficients` and `logdet`."""
    failed = jnp.where(blame.any(0) & tables.valid, blame.argmax(0), -1).astype(jnp.int32)
    status, logdet = status_and_logdet(pivots.T, failed, usable)
    matrix = tables.as_matrix(jnp.where(tables.valid, coefficients, jnp.nan))
    verdict = (each[None].astype(pivots.dtype) for each in (holds(pivots).all(0), status, failed))
    return [*verdict, pivots, _flat(matrix), jnp.where(usable, logdet, jnp.nan)[None]]


def completed_matrix(undefined: float, space: Space, gamma: Array, tables: Tables) -> list[Array]:
    pivots, lower, _, matrix, _ = factorize_by_tables(undefined, space, gamma, tables)
    if space == "precision":
        diagonal, edges = tables.known(gamma)
        known, is_known = (
            tables.as_matrix(edges),
            tables.as_matrix(jnp.ones_like(edges[..., :1])) > 0,
        )
        matrix = _precision(-lower, pivots, tables)
        matrix = jnp.where(
            is_known | stacks.transpose(is_known), known + stacks.transpose(known), matrix
        )
        matrix = jnp.where(stacks.identity(matrix) > 0, diagonal[None], matrix)
    return [_flat(jnp.where(tables.valid, matrix, jnp.nan))]


def model_matrix(
    undefined: float,
    space: Space,
    inverse: bool,
    coefficients: Array,
    pivots: Array,
    tables: Tables,
) -> list[Array]:
    """The matrix that has these coefficients and pivots, or its inverse."""
    beta = tables.on_edges(coefficients) * (1 if space == "covariance" else -1)
    if undefined == 0:
        beta, pivots = finite_or(beta, 0), finite_or(pivots, 0)
    weights = (
        quotient(jnp.ones_like(pivots), finite_or(pivots, 0), undefined) if inverse else pivots
    )
    if (space == "covariance") != inverse:
        return [_flat(model_covariance(tables, beta, weights))]
    return [_flat(_precision(beta, weights, tables))]


def _precision(beta: Array, weights: Array, tables: Tables) -> Array:
    """(I − B) diag(weights) (I − B)ᵀ. A family that is undefined spoils only its own entries."""
    p, families = len(weights), jnp.concatenate([tables.parents, tables.nodes[:, None]], 1)
    rows = jnp.concatenate([jnp.where(tables.live, -beta, 0), jnp.ones_like(beta[:, :1])], 1)
    if families.shape[1] ** 2 > 4 * p:  # One product is then less work, and far less memory.
        root = stacks.lanes_first(stacks.identity(weights) - tables.as_matrix(beta))
        return stacks.symmetric(stacks.lanes_last(matmul(root * weights.T[:, None], root.mT)))
    products = rows[:, :, None] * rows[:, None] * weights[:, None, None]
    places = jnp.zeros((p, p, weights.shape[-1]), weights.dtype).at[
        families[:, :, None], families[:, None]
    ]
    return places.add(products, mode="promise_in_bounds")


def _model(space: Space, coefficients: Array, pivots: Array, tables: Tables) -> tuple[Array, ...]:
    """As `regressions`, across lanes."""
    on_edges = tables.on_edges(coefficients)
    beta, variances, feasible = regressions(space, _flat(on_edges).T, pivots.T)
    return beta.T.reshape(on_edges.shape), variances.T, feasible.T


def log_density(
    _: float, space: Space, coefficients: Array, pivots: Array, x: Array, tables: Tables
) -> list[Array]:
    beta, variances, feasible = _model(space, coefficients, pivots, tables)
    residuals = x - (beta * take(x, tables.parents)).sum(1)
    squares, logdet = (each.sum(0)[None] for each in (residuals**2 / variances, jnp.log(variances)))
    return [normal_log_density(squares, logdet, len(x), feasible)]


def normal_draws(
    _: float, space: Space, coefficients: Array, pivots: Array, noise: Array, tables: Tables
) -> list[Array]:
    beta, variances, feasible = _model(space, coefficients, pivots, tables)
    values = propagate_by_tables(tables, beta, noise * jnp.sqrt(variances))
    return [jnp.where(feasible, values, jnp.nan)]


def cholesky_factor(
    _: float, space: Space, coefficients: Array, pivots: Array, tables: Tables
) -> list[Array]:
    beta, variances, feasible = _model(space, coefficients, pivots, tables)
    spreads, eye = jnp.sqrt(variances)[None], stacks.identity(variances)
    if space == "covariance":
        root = propagate_by_tables(tables, beta[:, :, None], eye * spreads)
    else:
        root = (eye - tables.as_matrix(beta)) / spreads
    lower = jnp.tril(lower_root(stacks.lanes_first(root)))
    return [jnp.where(feasible, _flat(stacks.lanes_last(lower)), np.nan)]


def _flat(matrix: Array) -> Array:
    return matrix.reshape(math.prod(matrix.shape[:2]), -1)
