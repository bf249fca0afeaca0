"""Partial matrices as the kernels want them: in units near 1, dense, one to a lane."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomplete.completion.inputs import Entries
from jaxcomplete.graphs.dag import DAG
from jaxcomplete.graphs.pattern import Pattern
from jaxcomplete.graphs.undirected import Graph

# Numbers in use by one chunk: a CPU's cache, or a modest share of an accelerator's memory.
_CPU_NUMBERS, _CPU_LANES, _ACCELERATOR_NUMBERS = 1 << 18, 128, 1 << 27


def as_graph(graph: Any) -> Graph:
    """An undirected pattern. A DAG stands for its skeleton."""
    if not isinstance(graph, Graph | DAG):
        raise TypeError(
            f"expected a jaxcomplete.Graph, got {type(graph).__name__}; "
            "Graph.from_matrix(gamma) gives the pattern of a matrix's known entries"
        )
    return _canonical(graph)


@lru_cache(maxsize=64)
def _canonical(graph: Graph | DAG) -> Graph:
    # Equal graphs share one object, and so one analysis.
    return graph.skeleton() if isinstance(graph, DAG) else graph


@lru_cache(maxsize=64)
def perfect_dag(graph: Graph) -> DAG:
    return graph.perfect_dag()


def units(variances: Array) -> Array:
    """The power of two just below each standard deviation. Dividing by it rounds nothing."""
    spread = jnp.sqrt(jnp.abs(lax.stop_gradient(variances)))
    bits = np.dtype(f"int{8 * spread.dtype.itemsize}")
    exponent = np.array(np.inf, spread.dtype).view(bits)
    power = lax.bitcast_convert_type(
        lax.bitcast_convert_type(spread, bits) & exponent, spread.dtype
    )
    return jnp.where((power > 0) & jnp.isfinite(power), power, 1)


def rescaled(graph: Pattern, entries: Entries) -> Entries:
    """The entries in `units`, so that positive variances lie between 1 and 4."""
    unit = units(entries.diagonal)
    tails, heads = graph.edge_index.T
    edges = entries.edges / (unit[..., tails] * unit[..., heads])
    return Entries(entries.diagonal / (unit * unit), edges)


def outer(vector: Array) -> Array:
    return vector[..., :, None] * vector[..., None, :]


def slots(graph: Pattern, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Where entries stand in the diagonal followed by the edges; just past them, if unknown."""
    p = len(graph.nodes)
    ends = np.sort(graph.edge_index.astype(np.int64), axis=1)
    keys = np.concatenate([np.arange(p) * (p + 1), ends[:, 0] * p + ends[:, 1]])
    order = np.argsort(keys)
    wanted = np.minimum(rows, columns).astype(np.int64) * p + np.maximum(rows, columns)
    found = order[np.searchsorted(keys, wanted, sorter=order)]
    return np.where(keys[found] == wanted, found, len(keys)).astype(np.int32)


def slot_values(entries: Entries) -> Array:
    """What `slots` point into, from `(size, lanes)`: the diagonal, the edges, then 0 and 1."""
    zero = jnp.zeros_like(entries.diagonal[:1])
    return jnp.concatenate([entries.diagonal, entries.edges, zero, zero + 1])


def filled(graph: Pattern, entries: Entries, unknown: Array) -> Array:
    """`unknown`, of shape `(..., p, p)`, with the known entries written over it."""
    tails, heads = graph.edge_index.T
    nodes = np.arange(len(graph.nodes))
    matrix = unknown.at[..., nodes, nodes].set(entries.diagonal)
    return matrix.at[..., tails, heads].set(entries.edges).at[..., heads, tails].set(entries.edges)


def dense_lanes(graph: Pattern, entries: Entries, usable: Array | None = None) -> Array:
    """`(p, p, lanes)` from `(size, lanes)`: zero at unknowns, and the identity if not `usable`."""
    if usable is not None:
        diagonal, edges = entries
        entries = Entries(jnp.where(usable[None], diagonal, 1), jnp.where(usable[None], edges, 0))
    nodes = np.arange(len(graph.nodes))
    return slot_values(entries)[slots(graph, nodes[:, None], nodes[None])]


def on_each_device(function: Callable[..., Any], like: Array, *inputs: Any) -> Any:
    """Call a function of batches, on each device's share if `like` has an explicit sharding."""
    sharding = jax.typeof(like).sharding
    if not any(sharding.spec):
        return function(*inputs)
    specs = {"in_specs": sharding.spec, "out_specs": sharding.spec}
    return jax.shard_map(function, mesh=sharding.mesh, **specs)(*jax.reshard(inputs, sharding))


def map_chunks(kernel: Callable[..., Any], inputs: Any, batch: tuple[int, ...], size: int) -> Any:
    """Run a kernel, whose arrays end in a lane axis, over arrays that begin with `batch`.

    `size` is roughly the count of numbers that a lane keeps in use. An iteration lasts as long as
    its slowest lane, so a hard matrix delays its own chunk and no other. Unlike the engine's
    `map_lanes`, this can be differentiated through.
    """
    count = math.prod(batch)
    if jax.default_backend() == "cpu":
        most = min(_CPU_LANES, _CPU_NUMBERS // size)
    else:
        most = _ACCELERATOR_NUMBERS // size
    lanes = max(min(count, most), 1)
    if count > lanes > 16:
        lanes -= lanes % 16  # whole vector registers
    chunks = -(-count // lanes)

    def cut(array: Array) -> Array:
        rest = array.shape[len(batch) :]
        array = array.reshape(count, *rest)
        if chunks * lanes > count:
            array = jnp.pad(array, [(0, chunks * lanes - count)] + [(0, 0)] * len(rest), "edge")
        return jnp.moveaxis(array.reshape(chunks, lanes, *rest), 1, -1)

    def join(array: Array) -> Array:
        rest = array.shape[1:-1]
        array = jnp.moveaxis(array, -1, 1).reshape(chunks * lanes, *rest)
        return array[:count].reshape((*batch, *rest))

    return jax.tree.map(join, lax.map(lambda chunk: kernel(*chunk), jax.tree.map(cut, inputs)))
