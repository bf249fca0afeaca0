"""The soft minimum −τ log Σ exp(−λ/τ) over all eigenvalues of all family blocks."""

from functools import lru_cache, reduce

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomplete.compiler import Kernel, map_lanes, with_rule
from jaxcomplete.engine.arrays import finite_or, matmul
from jaxcomplete.engine.eigen.jacobi import diagonalise
from jaxcomplete.engine.eigen.spectrum import WIDEST_FOR_JACOBI, diagonal_mask, in_units, spectrum
from jaxcomplete.engine.family_blocks import block_table
from jaxcomplete.engine.plan import GRAPHS_CACHED, Plan


def soft_minimum(plan: Plan, values: Array, least: Array, temperature: Array) -> Array:
    """From the `block_entries` and the least λ. Blocks that hold NaN are left out."""
    least = lax.stop_gradient(least)
    shift = finite_or(least, 0)[..., None]
    unit = jnp.broadcast_to(temperature, shift.shape)
    narrow, wide = _tables(plan)
    fixed = lax.stop_gradient((values, shift, unit))
    rows = values.shape[-1] + max(table.size for table in narrow)
    sizes = tuple(len(table) * table.shape[1] for table in narrow)
    found = map_lanes(Kernel(_narrow_spectra, (plan,), rows, sizes), *fixed)
    groups = [_usable_blocks(values, table, least) for table in (*narrow, *wide)]
    found += [spectrum(blocks, shift, unit)[0] for blocks in groups[len(narrow) :]]
    spectra = [each.reshape(blocks.shape[:-1]) for each, blocks in zip(found, groups, strict=True)]
    # Counting from the least computed value keeps the sum at 1 or more, whatever the rounding.
    base = reduce(jnp.minimum, (each.min((-2, -1)) for each in spectra))[..., None]

    def trace(eigenvalues: Array, blocks: Array) -> Array:
        """Of exp(−X) for each block, where X = (A − least) / τ − base carries the derivatives."""
        excess = jnp.where(diagonal_mask(blocks), blocks - shift[..., None, None], blocks)
        scaled = finite_or(excess, 0) / unit[..., None, None]
        total = jnp.exp(base[..., None] - eigenvalues).sum(-1)
        constants = (jnp.broadcast_to(each, total.shape) for each in (shift, unit, base))
        return with_rule(_trace_tangent, total, scaled, blocks, *constants)

    total = sum(trace(*pair).sum(-1) for pair in zip(spectra, groups, strict=True))
    return least - temperature * jnp.log(total)


@lru_cache(GRAPHS_CACHED)
def _tables(plan: Plan) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The slots of the blocks in groups of like size: those for Jacobi's method, and the others."""
    tables = [block_table(plan, nodes) for nodes in plan.size_classes(plan.order)]
    narrow = [table for table in tables if table.shape[1] <= WIDEST_FOR_JACOBI]
    return narrow, tables[len(narrow) :]


def _usable_blocks(values: Array, table: np.ndarray, least: Array) -> Array:
    """`(..., count, w, w)`, with nothing but padding in the place of a block that is undefined."""
    blocks = values[..., table]
    nothing = jnp.where(diagonal_mask(blocks), jnp.inf, 0).astype(blocks.dtype)
    usable = ~jnp.isnan(blocks).any((-2, -1)) & jnp.isfinite(least)[..., None]
    return jnp.where(usable[..., None, None], blocks, nothing)


def _narrow_spectra(plan: Plan, values: Array, shift: Array, unit: Array) -> list[Array]:
    """(λ − shift) / unit. The blocks are gathered inside the chunk, and all of a size are lanes."""
    spectra, lanes = [], values.shape[1]
    for table in _tables(plan)[0]:
        count, width, _ = table.shape
        own, (i, j) = np.arange(width), np.triu_indices(width, 1)
        diagonal = (values[table[:, own, own].T] - shift[None]).reshape(width, count * lanes)
        upper = values[table[:, i, j].T].reshape(len(i), count * lanes)
        diagonal = jnp.where(jnp.isnan(upper).any(0)[None], jnp.nan, diagonal)
        excess, _ = diagonalise(diagonal, upper, jnp.tile(unit[0], count), with_vectors=False)
        excess = excess.reshape(width, count, lanes).swapaxes(0, 1).reshape(count * width, lanes)
        spectra.append(in_units(excess, unit))
    return spectra


def _trace_tangent(change: Array, _: Array, scaled: Array, *constants: Array) -> Array:
    blocks, shift, unit, base = lax.stop_gradient(constants)
    values, vectors = spectrum(blocks, shift, unit)
    values = jnp.maximum(values - base[..., None], 0)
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
