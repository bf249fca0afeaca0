"""Runs a search, written for one member, over a batch."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomplete.engine.chunks import batch_shape
from jaxcomplete.engine.explicit import on_each_device

#: A chunk steps until its slowest member is done, so a CPU does best with small ones.
_CPU_MEMBERS, _CPU_VALUES, _ACCELERATOR_VALUES = 128, 1 << 19, 1 << 25


def map_members(function: Callable[..., Any], values_each: int, *arrays: Array) -> Any:
    """Map a function of vectors over arrays `(..., size)` whose batch shapes broadcast.

    `values_each` is about how many numbers one member's work holds. The function is traced once.
    """
    return on_each_device(partial(_map_chunks, function, values_each), *arrays)


def _map_chunks(function: Callable[..., Any], values_each: int, *arrays: Array) -> Any:
    batch = batch_shape(arrays)
    if not batch:
        return function(*arrays)
    count = math.prod(batch)
    flat = [
        jnp.broadcast_to(array, (*batch, array.shape[-1])).reshape(count, array.shape[-1])
        for array in arrays
    ]
    most = _chunk_size(values_each)
    if not isinstance(count, int) or count <= most:
        results = jax.vmap(function)(*flat)
        return jax.tree.map(lambda result: result.reshape(batch + result.shape[1:]), results)
    chunks = -(-count // most)
    size = -(-count // chunks)
    # The last chunk is filled up with copies of the last member.
    members = np.minimum(np.arange(chunks * size), count - 1).reshape(chunks, size)
    stacked = [array[members] for array in flat]

    def unstack(result: Array) -> Array:
        own = result.shape[2:]
        return result.reshape(chunks * size, *own)[:count].reshape(batch + own)

    return jax.tree.map(unstack, lax.map(lambda chunk: jax.vmap(function)(*chunk), stacked))


def _chunk_size(values_each: int) -> int:
    values_each = max(values_each, 1)
    if jax.default_backend() == "cpu":
        return max(min(_CPU_VALUES // values_each, _CPU_MEMBERS), 1)
    return max(_ACCELERATOR_VALUES // values_each, 1)
