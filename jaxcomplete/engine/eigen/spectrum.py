"""All the low eigenvalues of dense blocks `(..., w, w)`, and their soft minimum.

An infinite diagonal entry marks a row that is only padding.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcomplete.compiler import with_rule
from jaxcomplete.engine.arrays import finite_or, matmul


def diagonal_of(blocks: Array) -> Array:
    return jnp.diagonal(blocks, axis1=-2, axis2=-1)


def rounding(width: int, dtype: Any) -> float:
    """The relative change of the diagonal that outweighs the rounding of a factorisation."""
    return 2 * (width + 16) * float(jnp.finfo(dtype).eps)


def shifted(blocks: Array, shift: Array) -> Array:
    """A − σI for σ no greater than the least eigenvalue, raised just enough to factor."""
    info, shift = jnp.finfo(blocks.dtype), shift[..., None, None]
    scale = lax.stop_gradient(jnp.abs(blocks) + jnp.abs(shift))
    lift = rounding(blocks.shape[-1], blocks.dtype) * scale + float(info.tiny / info.eps)
    return jnp.where(_identity(blocks), blocks - shift + lift, blocks)


def definite_inverse(blocks: Array) -> Array:
    """Zero on padding, and NaN where a block is not positive definite."""
    identity = _identity(blocks)
    padding = identity & (blocks == jnp.inf)
    factor = jnp.linalg.cholesky(jnp.where(padding, 1, blocks))
    right = (identity & ~padding).astype(blocks.dtype)
    half = lax.linalg.triangular_solve(factor, right, left_side=True, lower=True)
    return matmul(half.mT, half)


def spectrum(blocks: Array, least: Array, unit: Array) -> tuple[Array, Array]:
    """(λ − least) / unit and the eigenvectors, without derivatives. Small values are accurate."""
    blocks, least, unit = lax.stop_gradient((blocks, least, unit))
    inverse = definite_inverse(shifted(blocks, least - unit)) * unit[..., None, None]
    values, vectors = jnp.linalg.eigh(finite_or(inverse, 0))
    return 1 / jnp.maximum(values, 1024 * jnp.finfo(blocks.dtype).tiny) - 1, vectors


def soft_minimum(groups: Sequence[Array], least: Array, temperature: Array) -> Array:
    """−τ log Σ exp(−λ/τ) over groups of blocks `(..., count, w, w)`, given the least λ.

    Blocks that hold NaN are left out.
    """
    least = lax.stop_gradient(least)
    shift = finite_or(least, 0)[..., None]
    unit = jnp.broadcast_to(temperature, shift.shape)
    spectra = []
    for blocks in groups:
        nothing = jnp.where(_identity(blocks), jnp.inf, 0).astype(blocks.dtype)
        usable = ~jnp.isnan(blocks).any((-2, -1)) & jnp.isfinite(least)[..., None]
        blocks = jnp.where(usable[..., None, None], blocks, nothing)
        # `spectrum` reads the values, and the derivatives flow through this.
        excess = jnp.where(_identity(blocks), blocks - shift[..., None, None], blocks)
        scaled = finite_or(excess, 0) / unit[..., None, None]
        spectra.append((scaled, *spectrum(blocks, shift, unit)))
    # Counting from the least computed value keeps the sum at 1 or more, whatever the rounding.
    base = jnp.stack([values.min((-2, -1)) for _, values, _ in spectra]).min(0)[..., None, None]
    total = sum(_trace(x, values - base, vectors).sum(-1) for x, values, vectors in spectra)
    return least - temperature * jnp.log(total)


def _identity(blocks: Array) -> Array:
    return jnp.broadcast_to(jnp.eye(blocks.shape[-1], dtype=bool), blocks.shape)


def _trace(scaled: Array, values: Array, vectors: Array) -> Array:
    """The trace of exp(−X), for X with the given spectrum."""
    return with_rule(_trace_tangent, jnp.exp(-values).sum(-1), scaled, values, vectors)


def _trace_tangent(change: Array, _: Array, scaled: Array, values: Array, vectors: Array) -> Array:
    decay = matmul(vectors * jnp.exp(-values)[..., None, :], vectors.mT)
    return -(with_rule(_decay_tangent, decay, scaled, values, vectors) * change).sum((-2, -1))


def _decay_tangent(change: Array, _: Array, scaled: Array, values: Array, vectors: Array) -> Array:
    """The derivative of exp(−X) by divided differences, which are finite at repeated values."""
    a, b = values[..., :, None], values[..., None, :]
    gap = jnp.maximum(jnp.abs(a - b), jnp.finfo(values.dtype).tiny ** 0.5)
    slopes = with_rule(_refuse, jnp.exp(-jnp.minimum(a, b)) * jnp.expm1(-gap) / gap, scaled)
    rotated = matmul(vectors.mT, matmul(change, vectors))
    return matmul(vectors, matmul(slopes * rotated, vectors.mT))


def _refuse(*_: Array) -> Array:
    raise NotImplementedError("the smooth covariance margin has first and second derivatives only")
