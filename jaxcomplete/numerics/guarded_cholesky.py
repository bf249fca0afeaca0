"""Steps of a Cholesky factorisation that stay finite where rounding makes the block singular.

Each is exact while the block's pivots are above rounding. A variable with a smaller pivot counts as
a combination of those before it. `spread` is the root of a pivot: a diagonal entry of the factor.
"""

import jax.numpy as jnp
from jax import Array


def _resolution(like: Array) -> float:
    """The least spread that a difference of correlations can tell from zero."""
    return 4 * float(jnp.finfo(like.dtype).eps) ** 0.5


def _reciprocal(spread: Array) -> Array:
    resolved = spread > _resolution(spread)
    return jnp.where(resolved, 1 / jnp.where(resolved, spread, 1), 0)


def clipped(value: Array, limit: float = 1) -> Array:
    return jnp.where(jnp.abs(value) > limit, jnp.sign(value) * limit, value)


def loading(residual: Array, spread: Array) -> Array:
    """An entry of the factor."""
    return clipped(residual * _reciprocal(spread))


def coefficient(residual: Array, spread: Array) -> Array:
    """A step of back substitution."""
    return clipped(residual * _reciprocal(spread), 1 / _resolution(spread))


def spread_of(pivot: Array, least: Array) -> Array:
    """The root of a computed pivot; where rounding hides it, `least`, which is a lower bound."""
    resolved = pivot > _resolution(pivot) ** 2
    return jnp.where(resolved, jnp.sqrt(jnp.where(resolved, pivot, 1)), least)


def log_spread(spread: Array) -> Array:
    floor = float(jnp.finfo(spread.dtype).eps) ** 2
    return jnp.log(jnp.where(spread < floor, floor, spread))
