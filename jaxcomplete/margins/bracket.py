"""The least eigenvalue of some symmetric blocks, bracketed by Laguerre's method across lanes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

#: This many Laguerre steps find an isolated eigenvalue. In a cluster, bolder trial shifts follow.
_PLAIN_STEPS = 5
_MOST_STEPS = 400


class _Interval(NamedTuple):
    low: Array
    high: Array
    trial: Array
    #: The share of the bracket that the next bold trial leaves above it.
    caution: Array
    state: Any
    steps: Any


def upper_bound(first: Array, second: Array, size: Any) -> Array:
    """Laguerre's bound on the greatest of `size` positive numbers, from their first two moments."""
    allowance = 8 * jnp.finfo(first.dtype).eps * size * second
    spread = jnp.maximum(size * second - first * first, 0) + allowance
    return (first + jnp.sqrt((size - 1) * spread)) / size


def lower_bound(first: Array, second: Array) -> Array:
    """A lower bound on the greatest of some positive numbers, from their first two moments.

    It is as tight as `upper_bound` where the greatest stands apart from the rest.
    """
    excess = (2 - 16 * jnp.finfo(first.dtype).eps) * second - first * first
    apart = (first + jnp.sqrt(jnp.maximum(excess, 0))) / 2
    return jnp.where(excess > 0, apart, second / jnp.where(first == 0, 1, first))


def below_spectrum(least_diagonal: Array, largest_other: Array, size: int) -> Array:
    """A shift that makes every block positive definite, by Gershgorin's theorem."""
    room = jnp.abs(least_diagonal) + jnp.finfo(least_diagonal.dtype).tiny ** 0.5
    return least_diagonal - size * largest_other - room


def least_eigenvalue(
    bounds: Callable[[Any, Array, Array], tuple[Any, Array, Array]],
    low: Array,
    high: Array,
    trial: Array,
    state: Any = None,
) -> tuple[Array, Any]:
    """Narrow the bracket to rounding, starting from a trial shift inside it.

    `bounds(state, σ, h)` gives a new state, and bounds from below and above on the greatest
    eigenvalue of h (A − σI)⁻¹ over all blocks, or NaN if one is not positive definite. The last
    state is returned with the eigenvalue.
    """
    eps, tiny = float(jnp.finfo(low.dtype).eps), float(jnp.finfo(low.dtype).tiny)

    def is_open(search: _Interval) -> Array:
        scale = jnp.maximum(jnp.abs(search.low), jnp.abs(search.high))
        return (search.high - search.low > 32 * eps * scale + tiny / eps) | (search.steps == 0)

    def advance(search: _Interval) -> _Interval:
        trial, active = search.trial, is_open(search)
        scale = jnp.maximum(jnp.abs(trial), jnp.abs(search.high)) + tiny
        state, least, most = bounds(search.state, trial, scale)
        definite = most < jnp.inf
        # Widen both bounds by a few ε of the step, since a long step's rounding error can be larger
        # than the eigenvalue's.
        step = scale / most * (1 - 4 * eps)
        high = jnp.where(definite, trial + scale / least * (1 + 4 * eps), trial)
        high = jnp.where(active, jnp.minimum(search.high, high), search.high)
        low = jnp.where(active & definite, jnp.minimum(trial + step, high), search.low)
        bold = definite & (high - low > step / 8) & (search.steps >= _PLAIN_STEPS)
        return _Interval(
            low,
            high,
            jnp.where(bold, high - search.caution * (high - low), low),
            jnp.where(bold, jnp.maximum(search.caution**2, 2.0**-16), 0.5),
            state,
            search.steps + 1,
        )

    search = lax.while_loop(
        lambda search: is_open(search).any() & (search.steps < _MOST_STEPS),
        advance,
        _Interval(low, high, trial, jnp.full_like(low, 0.5), state, 0),
    )
    middle = search.low + (search.high - search.low) / 2
    # An upper bound that no step could lower is the eigenvalue itself, as in a diagonal block.
    middle = jnp.where(search.high == high, high, middle)
    return jnp.where(jnp.abs(middle) < tiny / eps, 0, middle), search.state
