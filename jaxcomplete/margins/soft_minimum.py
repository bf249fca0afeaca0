"""The soft minimum −τ log Σ exp(−λ/τ) over all eigenvalues of all family blocks."""

from functools import lru_cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomplete.compiler import ONE, Builder, Kernel, Program, Run, map_lanes, with_rule
from jaxcomplete.engine import Plan, block_table
from jaxcomplete.inputs import GRAPHS_CACHED
from jaxcomplete.margins.jacobi import diagonalise, sweep_program
from jaxcomplete.margins.spectrum import WIDEST_FOR_JACOBI, diagonal_mask, in_units, spectrum
from jaxcomplete.numerics import finite_or, matmul


class _SoftPlan(NamedTuple):
    #: From the block entries, the shift and τ: (λ − shift) / τ for all the narrow blocks.
    kernel: Kernel
    #: The slots of the blocks, in groups of like size.
    narrow: list[np.ndarray]
    wide: list[np.ndarray]


def soft_minimum(plan: Plan, values: Array, least: Array, temperature: Array) -> Array:
    """The soft minimum, from `block_entries` and the least λ. Blocks with NaN are left out."""
    least, layout = lax.stop_gradient(least), _layout(plan)
    shift = finite_or(least, 0)[..., None]
    unit = jnp.broadcast_to(temperature, shift.shape)
    spectra = map_lanes(layout.kernel, *lax.stop_gradient((values, shift, unit)))
    groups = [_usable_blocks(values[..., table], least) for table in (*layout.narrow, *layout.wide)]
    return _from_spectra(spectra, groups, len(layout.narrow), least, temperature)


def soft_least_of_blocks(blocks: Array, least: Array, temperature: Array) -> Array:
    """The same for blocks `(..., count, w, w)`, with a temperature for each member."""
    least = lax.stop_gradient(least)
    return _from_spectra([], [_usable_blocks(blocks, least)], 0, least, temperature)


def _from_spectra(
    spectra: list[Array], groups: list[Array], done: int, least: Array, temperature: Array
) -> Array:
    """`spectra` has the eigenvalues of the first `done` groups of blocks."""
    shift = finite_or(least, 0)[..., None]
    unit = jnp.broadcast_to(temperature, least.shape)[..., None]
    spectra = spectra + [lax.collapse(spectrum(each, shift, unit)[0], -2) for each in groups[done:]]
    eigenvalues = jnp.concatenate(spectra, -1)
    # Counting from the least computed value keeps the sum at 1 or more, whatever the rounding.
    base = eigenvalues.min(-1, keepdims=True)
    total = jnp.exp(base - eigenvalues).sum(-1)
    for blocks in groups:
        total += _change_of_trace(blocks, shift, unit, base).sum(-1)
    return least - temperature * jnp.log(total)


def soft_least_pivot(pivots: Array, least: Array, temperature: Array) -> Array:
    least = lax.stop_gradient(least)
    unit = jnp.broadcast_to(temperature, least.shape)[..., None]
    excess = pivots - least[..., None]
    weights = jnp.where(jnp.isfinite(excess), jnp.exp(-finite_or(excess, 0) / unit), 0)
    total = weights.sum(-1)
    return least - temperature * jnp.log(jnp.where(total > 0, total, 1))


def _change_of_trace(blocks: Array, shift: Array, unit: Array, base: Array) -> Array:
    """Zero, with the derivatives of the trace of exp(−X), for X = (A − shift) / unit − base."""
    excess = jnp.where(diagonal_mask(blocks), blocks - shift[..., None, None], blocks)
    scaled = finite_or(excess, 0) / unit[..., None, None]
    constants = [jnp.broadcast_to(each, blocks.shape[:-2]) for each in (shift, unit, base)]
    return with_rule(_trace_tangent, jnp.zeros_like(constants[0]), scaled, blocks, *constants)


@lru_cache(GRAPHS_CACHED)
def _layout(plan: Plan) -> _SoftPlan:
    classes = plan.size_classes(plan.order)
    tables = [block_table(plan, nodes) for nodes in classes]
    count = sum(table.shape[1] <= WIDEST_FOR_JACOBI for table in tables)
    blocks = [
        block[:width, :width]
        for nodes, table in zip(classes[:count], tables, strict=False)
        for block, width in zip(table, (len(plan.family(node)) for node in nodes), strict=True)
    ]
    programs = _first_state(plan, blocks), sweep_program(tuple(map(len, blocks)), False)
    size = sum(map(len, blocks))
    return _SoftPlan(
        Kernel(_eigenvalues, (size, *programs), 0, (size,), programs),
        tables[:count],
        tables[count:],
    )


def _first_state(plan: Plan, blocks: list[np.ndarray]) -> Program:
    """The blocks less the shift, as `sweep_program` takes them. NaN fills an undefined diagonal."""
    first_fill = plan.size + len(plan.edges)
    zero = first_fill + len(plan.co_parents)
    builder = Builder(zero + 2, 1, 1)
    values, (shift,), _ = builder.inputs
    diagonals, uppers = [], []
    for block in blocks:
        upper = block[np.triu_indices(len(block), 1)].tolist()
        spoilers = [(0, values[slot], ONE) for slot in upper if first_fill <= slot < zero]
        lowered = builder.sum([(1, shift, ONE), *spoilers])
        diagonals += [builder.subtract(values[slot], [(lowered, ONE)]) for slot in block.diagonal()]
        uppers += [values[slot] for slot in upper]
    return builder.program([*diagonals, *uppers])


def _eigenvalues(
    size: int, prepare: Program, sweep: Program, run: Run, *inputs: Array
) -> list[Array]:
    (state,), unit = run(prepare, *inputs), inputs[2]
    return [in_units(diagonalise(run, sweep, state, unit, with_vectors=False)[:size], unit)]


def _usable_blocks(blocks: Array, least: Array) -> Array:
    """`(..., count, w, w)`, with nothing but padding in the place of a block that is undefined."""
    nothing = jnp.where(diagonal_mask(blocks), jnp.inf, 0).astype(blocks.dtype)
    usable = ~jnp.isnan(blocks).any((-2, -1)) & jnp.isfinite(least)[..., None]
    return jnp.where(usable[..., None, None], blocks, nothing)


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
