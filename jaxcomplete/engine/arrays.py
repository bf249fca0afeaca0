"""What the kernels on whole arrays share: padding, mapping over a batch, and safe derivatives."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomplete.engine.chunks import batch_shape
from jaxcomplete.engine.explicit import on_each_device

_CHUNK_VALUES = 1 << 22
matmul = partial(jnp.matmul, precision=lax.Precision.HIGHEST)


def padded(rows: Sequence[Sequence[int]], filler: int) -> np.ndarray:
    """Rows of unequal length as a table, with the filler in front."""
    table = np.full((len(rows), max(1, *map(len, rows))), filler, np.int32)
    for target, row in zip(table, rows, strict=True):
        target[len(target) - len(row) :] = row
    return table


def appended(values: Array, last: float) -> Array:
    """One more entry on the last axis, for padding to point at."""
    return jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, 1)], constant_values=last)


def finite_or(values: Array, substitute: float) -> Array:
    return jnp.where(jnp.isfinite(values), values, substitute)


class GrowingMatrix(NamedTuple):
    """A symmetric matrix in a loop's state, with rows that the next step has yet to write to it.

    If one step both computed and wrote them, XLA would fuse the two and copy the whole matrix.
    """

    matrix: Array
    index: Any
    rows: Array

    def written(self) -> Array:
        return self.matrix.at[self.index].set(self.rows).at[:, self.index].set(self.rows.T)


def map_matrices(function: Callable[..., Any], values_each: int, *arrays: Array) -> Any:
    """Map a function of one matrix's vectors over a batch, in chunks of bounded memory."""
    return on_each_device(partial(_map_matrices, function, values_each), *arrays)


def _map_matrices(function: Callable[..., Any], values_each: int, *arrays: Array) -> Any:
    batch = batch_shape(arrays)
    count = math.prod(batch)
    flat = [
        jnp.broadcast_to(array, (*batch, array.shape[-1])).reshape(count, array.shape[-1])
        for array in arrays
    ]
    most = max(_CHUNK_VALUES // values_each, 1)
    if not isinstance(count, int) or count <= most:
        results = jax.vmap(function)(*flat)
        return jax.tree.map(lambda result: result.reshape(batch + result.shape[1:]), results)
    chunks = -(-count // most)
    size = -(-count // chunks)
    filled = (jnp.pad(array, [(0, chunks * size - count), (0, 0)]) for array in flat)
    cut = [array.reshape(chunks, size, array.shape[1]) for array in filled]

    def joined(result: Array) -> Array:
        rest = result.shape[2:]
        return result.reshape(chunks * size, *rest)[:count].reshape(batch + rest)

    return jax.tree.map(joined, lax.map(jax.checkpoint(lambda x: jax.vmap(function)(*x)), cut))


def with_finite_derivatives(function: Callable[..., Any]) -> Callable[..., Any]:
    """Differentiate `function(undefined, *arrays)` with 0, not NaN, for what is undefined.

    Zero times NaN is NaN, so a matrix that a loss masks would still spoil the gradient.
    """
    guarded = jax.custom_jvp(partial(function, jnp.nan))

    def finite(*arrays: Array) -> Any:
        return function(0.0, *(finite_or(array, 0) for array in arrays))

    guarded.defjvp(lambda at, along: (guarded(*at), jax.jvp(finite, at, along)[1]))
    return guarded


def quotient(a: Array, b: Array, undefined: float) -> Array:
    return jnp.where(b == 0, undefined, a / jnp.where(b == 0, 1, b))
