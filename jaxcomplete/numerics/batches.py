"""Maps ordinary JAX code over a batch, in chunks of bounded memory.

The compiler chunks programs by itself. This is for the rest, which JAX must differentiate.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomplete.compiler import batch_shape, check_batch_size
from jaxcomplete.numerics import stacks
from jaxcomplete.runtime import as_varying, by_platform, is_on_host, on_each_device, varying_axes

#: An iteration lasts as long as its chunk's slowest member, so a CPU does best with small chunks.
_CPU_MEMBERS, _CPU_VALUES, _ACCELERATOR_VALUES = 128, 1 << 19, 1 << 26
_VECTOR_LANES = 16


def map_members(
    function: Callable[..., Any],
    values_each: int,
    *arrays: Array,
    recompute: bool = False,
    whole: bool = False,
    takes_chunks: bool = False,
) -> Any:
    """Map a function of one member's vectors over arrays `(..., size)` that broadcast.

    `values_each` is about how many numbers one member's work holds. With `recompute`, reverse mode
    keeps the intermediate values of one chunk at a time. `whole` says that those
    numbers are the result itself, so that an accelerator would save little by chunks. A
    function that `takes_chunks` needs no `vmap`, under which an update of a slice is a scatter.
    """
    if all(array.ndim == 1 for array in arrays):
        return function(*arrays)
    if is_on_host():
        batch = batch_shape(arrays)
        spread = [np.broadcast_to(array, (*batch, array.shape[-1])) for array in arrays]
        members = [function(*(array[index] for array in spread)) for index in np.ndindex(batch)]
        return jax.tree.map(lambda *each: np.reshape(each, (*batch, *each[0].shape)), *members)
    # Under jit, the function is traced once for all sizes of chunk.
    traced = jax.jit(function)

    def of_chunk(*chunk: Array) -> Any:
        if takes_chunks:
            return traced(*chunk)
        if chunk[0].shape[0] == 1:  # Under vmap, each turn of a loop would select its whole state.
            return jax.tree.map(lambda result: result[None], traced(*(x[0] for x in chunk)))
        return jax.vmap(traced)(*chunk)

    def of_share(*arrays: Array) -> Any:
        batch = batch_shape(arrays)
        spread = [jnp.broadcast_to(array, (*batch, array.shape[-1])) for array in arrays]
        return _map_chunks(of_chunk, values_each, len(batch), recompute, *spread, whole=whole)

    return on_each_device(of_share, *arrays)


def map_stacks(
    function: Callable[..., Any], values_each: int, *inputs: Any, rank: int, recompute: bool = False
) -> Any:
    """Map over a batch a function whose arrays end in an axis of lanes, one member to a lane.

    The inputs are pytrees whose arrays all begin with one batch shape, of `rank` axes.
    """

    def of_chunk(*chunk: Any) -> Any:
        return jax.tree.map(stacks.lanes_first, function(*jax.tree.map(stacks.lanes_last, chunk)))

    of_share = partial(_map_chunks, of_chunk, values_each, rank, recompute)
    return on_each_device(of_share, *inputs, rank=rank)


def _map_chunks(
    function: Callable[..., Any],
    values_each: int,
    rank: int,
    recompute: bool,
    *inputs: Any,
    whole: bool = False,
) -> Any:
    batch = jax.tree.leaves(inputs)[0].shape[:rank]
    check_batch_size(batch)
    count, values_each = math.prod(batch), max(values_each, 1)
    flat = jax.tree.map(lambda array: array.reshape(count, *array.shape[rank:]), inputs)
    on_cpu = min(_CPU_VALUES // values_each, _CPU_MEMBERS)
    if not isinstance(count, int) or count <= max(on_cpu, 1):  # a symbolic size cannot be cut
        results = function(*flat)
    else:
        run = partial(_in_chunks, function, recompute)
        on_accelerator = _ACCELERATOR_VALUES * (16 if whole else 1) // values_each
        results = by_platform(flat, cpu=partial(run, on_cpu), default=partial(run, on_accelerator))
    return jax.tree.map(lambda result: result.reshape(*batch, *result.shape[1:]), results)


def _in_chunks(function: Callable[..., Any], recompute: bool, most: int, inputs: Any) -> Any:
    count = len(jax.tree.leaves(inputs)[0])
    if count <= most:
        return function(*inputs)
    step = _VECTOR_LANES if most >= _VECTOR_LANES else 1
    chunks = -(-count // max(most - most % step, 1))
    size = -(-count // (chunks * step)) * step
    # The last chunk overlaps the one before it, so that no result is padded and then copied.
    firsts = np.minimum(np.arange(chunks, dtype=np.int32) * size, count - size)
    cut = jax.tree.map(
        lambda array: array[firsts[:, None] + jnp.arange(size, dtype=jnp.int32)[None]], inputs
    )
    each = jax.jit(jax.checkpoint(function) if recompute else function)  # to be traced once

    def add_chunk(results: Any, chunk: Any) -> tuple[Any, None]:
        first, arrays = chunk
        put = partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
        return jax.tree.map(put, results, each(*arrays)), None

    def blank(like: Any) -> Array:
        return as_varying(jnp.zeros((count, *like.shape[1:]), like.dtype), varying_axes([like]))

    traced, tree = jax.make_jaxpr(each, return_shape=True)(*jax.tree.map(lambda x: x[0], cut))
    results = jax.tree.unflatten(jax.tree.structure(tree), map(blank, traced.out_avals))
    return lax.scan(add_chunk, results, (firsts, cut))[0]
