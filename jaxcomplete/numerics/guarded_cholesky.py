"""Steps of a Cholesky factorisation that stay finite where rounding makes the block singular.

Each is exact while the block's pivots are above rounding. A variable with a smaller pivot counts as
a combination of those before it. `spread` is the root of a pivot: a diagonal entry of the factor.
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array

from jaxcomplete.compiler import ONE, Builder, Function, Slot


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


def _coefficient(residual: Array, spread: Array) -> Array:
    return clipped(residual * _reciprocal(spread), 1 / _resolution(spread))


def _is_resolved(pivot: Array) -> Array:
    return pivot > _resolution(pivot) ** 2


def spread_of(pivot: Array, least: Array) -> Array:
    """The root of a computed pivot; where rounding hides it, `least`, which is a lower bound."""
    resolved = _is_resolved(pivot)
    return jnp.where(resolved, jnp.sqrt(jnp.where(resolved, pivot, 1)), least)


def log_spread(spread: Array) -> Array:
    floor = float(jnp.finfo(spread.dtype).eps) ** 2
    return jnp.log(jnp.where(spread < floor, floor, spread))


def _indicator(name: str, holds: Callable[[Array], Array]) -> Function:
    return Function(name, lambda value: holds(value).astype(value.dtype))


_INSIDE = _indicator("inside", lambda value: jnp.abs(value) < 1)
_MODERATE = _indicator("moderate", lambda value: jnp.abs(value) < 1 / _resolution(value))
_RESOLVED = _indicator("resolved", _is_resolved)


def _reciprocal_tangent(
    builder: Builder, result: Slot, at: Sequence[Slot], along: Sequence[Slot]
) -> Slot:
    return builder.sum([(-1, builder.multiply(result, result), along[0])])


_RECIPROCAL = Function("reciprocal", _reciprocal, _reciprocal_tangent)


def _quotient(name: str, apply: Callable[..., Array], unclipped: Function) -> Function:
    def tangent(builder: Builder, result: Slot, at: Sequence[Slot], along: Sequence[Slot]) -> Slot:
        slope = builder.multiply(
            builder.apply(unclipped, result), builder.apply(_RECIPROCAL, at[1])
        )
        return builder.multiply(slope, builder.subtract(along[0], [(result, along[1])]))

    return Function(name, apply, tangent)


def _clipped_tangent(
    builder: Builder, result: Slot, at: Sequence[Slot], along: Sequence[Slot]
) -> Slot:
    return builder.multiply(builder.apply(_INSIDE, result), along[0])


def _spread_tangent(
    builder: Builder, result: Slot, at: Sequence[Slot], along: Sequence[Slot]
) -> Slot:
    resolved = builder.apply(_RESOLVED, at[0])
    of_root = builder.sum([(0.5, builder.apply(_RECIPROCAL, result), along[0])])
    unresolved = builder.subtract(ONE, [(resolved, ONE)])
    return builder.dot([(resolved, of_root), (unresolved, along[1])])


LOADING = _quotient("loading", loading, _INSIDE)
COEFFICIENT = _quotient("coefficient", _coefficient, _MODERATE)
CLIPPED = Function("clipped", clipped, _clipped_tangent)
SPREAD = Function("spread", spread_of, _spread_tangent)
