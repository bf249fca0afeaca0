"""All the low eigenvalues of dense blocks `(..., w, w)`.

An infinite diagonal entry marks a row that is only padding.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomplete.compiler import Kernel, Run, map_lanes
from jaxcomplete.margins.jacobi import diagonalise, sweep_program
from jaxcomplete.numerics import finite_or, linalg, matmul

#: Wider blocks are worth a library call each.
WIDEST_FOR_JACOBI = 16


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
    return jnp.where(diagonal_mask(blocks), blocks - shift + lift, blocks)


def definite_inverse(blocks: Array) -> Array:
    """Zero on padding, and NaN where a block is not positive definite."""
    identity = diagonal_mask(blocks)
    padding = identity & (blocks == jnp.inf)
    factor = linalg.cholesky(jnp.where(padding, 1, (blocks + blocks.mT) / 2))
    half = linalg.solve_lower(factor, (identity & ~padding).astype(blocks.dtype))
    return matmul(half.mT, half)


def spectrum(blocks: Array, least: Array, unit: Array) -> tuple[Array, Array]:
    """(λ − least) / unit and the eigenvectors, without derivatives. Small values are accurate."""
    blocks, least, unit = lax.stop_gradient((blocks, least, unit))
    width, tiny = blocks.shape[-1], float(jnp.finfo(blocks.dtype).tiny)
    if width > WIDEST_FOR_JACOBI:
        inverse = definite_inverse(shifted(blocks, least - unit)) * unit[..., None, None]
        values, vectors = linalg.eigh(finite_or(inverse, 0))
        return 1 / jnp.maximum(values, 1024 * tiny) - 1, vectors
    kernel = Kernel(_eigenpairs, (width,), 0, (width, width**2), (sweep_program((width,), True),))
    upper = blocks[(..., *np.triu_indices(width, 1))]
    identity = jnp.broadcast_to(
        np.eye(width, dtype=blocks.dtype).ravel(), (*upper.shape[:-1], width**2)
    )
    state = jnp.concatenate([diagonal_of(blocks) - least[..., None], upper, identity], -1)
    excess, vectors = map_lanes(kernel, state, unit[..., None])
    return in_units(excess, unit[..., None]), vectors.reshape(*excess.shape, width).mT


def _eigenpairs(width: int, run: Run, state: Array, floor: Array) -> list[Array]:
    state = diagonalise(run, sweep_program((width,), True), state, floor, with_vectors=True)
    return [state[:width], state[-(width**2) :]]


def in_units(excess: Array, unit: Array) -> Array:
    """excess / unit, capped so that differences stay finite. NaN gets the cap, as padding does."""
    return jnp.fmin(excess / unit, 1 / (1024 * float(jnp.finfo(excess.dtype).tiny)))


def diagonal_mask(blocks: Array) -> Array:
    return jnp.broadcast_to(jnp.eye(blocks.shape[-1], dtype=bool), blocks.shape)
