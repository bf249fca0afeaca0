"""The least eigenvalue of dense blocks `(..., w, w)`, and its derivatives.

An infinite diagonal entry marks a row that is only padding.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcomplete.compiler import Kernel, map_lanes, with_rule
from jaxcomplete.margins import bracket
from jaxcomplete.margins.spectrum import definite_inverse, diagonal_of, rounding, shifted, spectrum
from jaxcomplete.numerics import finite_or, matmul

#: Wider blocks are worth a library call each.
_WIDEST_ACROSS_LANES = 24


def least_eigenvalues(blocks: Array) -> Array:
    """`(...)`, without a derivative; NaN where a block holds NaN."""
    return _across_lanes(_search, 1, lax.stop_gradient(blocks))[..., 0]


def as_least_eigenvalue(value: Array, blocks: Array) -> Array:
    """`value`, which is known to be the blocks' least eigenvalue, differentiated as that."""
    return with_rule(_value_tangent, value, blocks)


def signed(least: Array, positive: Array, not_positive: Array) -> Array:
    """Within rounding of the boundary, the pivots have the last word on the sign."""
    least = jnp.where(positive, jnp.maximum(least, jnp.finfo(least.dtype).tiny), least)
    return jnp.where(not_positive, jnp.minimum(least, 0), least)


def _value_tangent(change: Array, value: Array, blocks: Array) -> Array:
    known = jnp.isfinite(value)
    value, blocks = jnp.where(known, value, 0), jnp.where(known[..., None, None], blocks, 0)
    fixed = lax.stop_gradient((blocks, value[..., None]))
    vector = _across_lanes(_inverse_iteration, blocks.shape[-1], *fixed)
    vector = with_rule(_vector_tangent, vector, blocks, value)
    return (vector[..., :, None] * vector[..., None, :] * change).sum((-2, -1))


def _vector_tangent(change: Array, vector: Array, blocks: Array, value: Array) -> Array:
    """δv = −(A − λI)⁺ δA v, where the pseudo-inverse leaves out the directions tied with v."""
    own = vector[..., :, None] * vector[..., None, :]
    # Ties are judged in the units of the variables that v involves.
    units = (vector**2 * jnp.abs(finite_or(diagonal_of(blocks), 0))).sum(-1) + jnp.abs(value)
    units = lax.stop_gradient(jnp.where(units > 0, units, 1))
    gaps, vectors = spectrum(blocks, value, units)
    is_tied = gaps <= 8 * rounding(blocks.shape[-1], blocks.dtype)
    tied = matmul(jnp.where(is_tied[..., None, :], vectors, 0), vectors.mT)
    tied += own - lax.stop_gradient(own)
    lifted = blocks + units[..., None, None] * tied
    inverse = definite_inverse(shifted(lifted, value))

    def untied(column: Array) -> Array:
        return column - matmul(tied, column)

    return -untied(matmul(inverse, untied(matmul(change, vector[..., None]))))[..., 0]


def _across_lanes(function: Any, size: int, blocks: Array, *others: Array) -> Array:
    entries = blocks.shape[-1] ** 2
    kernel = Kernel(function, (), 4 * entries, (size,))
    return map_lanes(kernel, blocks.reshape(*blocks.shape[:-2], entries), *others)[0]


def _square(flat: Array) -> tuple[Array, Array, Array]:
    """Blocks `(w, w, lanes)`, their diagonals, and the identity."""
    width = math.isqrt(len(flat))
    return flat.reshape(width, width, -1), flat[:: width + 1], jnp.eye(width, dtype=bool)[..., None]


def _inverse(blocks: Array) -> Array:
    """The inverses of blocks `(w, w, lanes)`, with NaN where a block is not positive definite."""
    width = len(blocks)
    if width > _WIDEST_ACROSS_LANES:
        return jnp.moveaxis(definite_inverse(jnp.moveaxis(blocks, -1, 0)), 0, -1)

    def sweep(k: Array, work: Array) -> Array:
        on = jnp.arange(width)[:, None] == k
        row, pivot = jnp.where(on, -1, work[k]), work[k, k][None]
        factors = row / jnp.where(pivot > 0, pivot, jnp.nan)
        return jnp.where(on[:, None] | on[None], 0, work) - factors[:, None] * row[None]

    return -lax.fori_loop(0, width, sweep, blocks)


def _search(flat: Array) -> list[Array]:
    blocks, diagonal, identity = _square(flat)
    size = (diagonal < jnp.inf).sum(0).astype(flat.dtype)

    def bounds(_: None, shift: Array, scale: Array) -> tuple[None, Array, Array]:
        inverse = _inverse(jnp.where(identity, blocks - shift[None, None], blocks))
        inverse *= scale[None, None]
        first, second = jnp.where(identity, inverse, 0).sum((0, 1)), (inverse**2).sum((0, 1))
        return None, bracket.lower_bound(first, second), bracket.upper_bound(first, second, size)

    high = diagonal.min(0)
    largest = jnp.where(identity, 0, jnp.abs(blocks)).max((0, 1))
    # XLA's `max` drops NaN from large arrays.
    low = jnp.where(
        jnp.isnan(flat).any(0), jnp.nan, bracket.below_spectrum(high, largest, len(blocks))
    )
    value, _ = bracket.least_eigenvalue(bounds, low, high, jnp.where(high > 0, 0, low))
    return [jnp.where(jnp.isnan(low), jnp.nan, value)[None]]


def _inverse_iteration(flat: Array, value: Array) -> list[Array]:
    """Two steps, from the axis that the eigenvector leans on most."""
    blocks, _, identity = _square(flat)
    inverse = _inverse(jnp.moveaxis(shifted(jnp.moveaxis(blocks, -1, 0), value[0]), 0, -1))
    leaning = jnp.where(identity, inverse, 0).sum(0)
    inverse /= leaning.max(0)[None, None]
    start = jnp.arange(len(blocks))[:, None] == leaning.argmax(0)[None]
    vector = jnp.where(start[:, None], inverse, 0).sum(0)
    vector = (inverse * vector[:, None]).sum(0)
    return [finite_or(vector / jnp.sqrt((vector**2).sum(0, keepdims=True)), 0)]
