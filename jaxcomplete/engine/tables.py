"""What a `Plan` holds for one fixed DAG, found inside compiled code for DAGs that are data."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomplete.compiler import TableCall, map_lanes
from jaxcomplete.graphs import DAGBatch
from jaxcomplete.inputs import join_triangles

_BITS = 32


class Tables(NamedTuple):
    """One DAG with p nodes, and room for K parents of each. A spare place holds the node itself."""

    #: `(p, K)`: each node's parents.
    parents: Array
    #: `(p,)`: the nodes, parents first, and each node's place in that order.
    order: Array
    rank: Array
    #: `(words, p)`: each node's ancestors, as bits.
    ancestors: Array
    is_acyclic: Array
    #: Whether there was room for all the parents.
    fits: Array
    #: None unless this DAG is worked by itself, on many lanes, where a branch on it saves work.
    alone: tuple[()] | None

    @property
    def valid(self) -> Array:
        return self.is_acyclic & self.fits

    @property
    def nodes(self) -> Array:
        return jnp.arange(len(self.parents), dtype=jnp.int32)

    @property
    def live(self) -> Array:
        """`(p, K, 1)`: the places that hold a parent."""
        return (self.parents != self.nodes[:, None])[..., None]

    @property
    def ancestry(self) -> Array:
        """`(p, p)`: true at `[i, j]` if i is an ancestor of j."""
        nodes = np.arange(len(self.parents), dtype=np.uint32)
        return (self.ancestors[nodes // _BITS] >> (nodes % _BITS)[:, None]) & 1 > 0

    def on_edges(self, matrix: Array, transposed: bool = False) -> Array:
        """`(p, K, lanes)` from a flat matrix: `[parent, child]`, or 0 in a spare place."""
        rows, columns = (self.parents, self.nodes[:, None])[:: -1 if transposed else 1]
        return jnp.where(self.live, take(matrix, rows * len(self.parents) + columns), 0)

    def as_matrix(self, on_edges: Array) -> Array:
        """`(p, p, lanes)`, with those values at `[parent, child]`, and 0 elsewhere."""
        blank = jnp.zeros((len(on_edges), len(on_edges), on_edges.shape[-1]), on_edges.dtype)
        values = jnp.where(self.live, on_edges, 0)
        return blank.at[self.parents, self.nodes[:, None]].add(values, mode="promise_in_bounds")

    def known(self, gamma: Array) -> tuple[Array, Array]:
        """The diagonal and the edges of a flat matrix. Triangles that disagree give NaN."""
        diagonal = gamma[:: len(self.parents) + 1]
        spreads = jnp.sqrt(jnp.abs(lax.stop_gradient(diagonal)))
        units = take(spreads, self.parents) * spreads[:, None]
        edges, disagree = join_triangles(self.on_edges(gamma), self.on_edges(gamma, True), units)
        return diagonal, jnp.where(disagree, jnp.nan, edges)


def take(array: Array, index: Array) -> Array:
    """Along the first axis, for an index that is neither negative nor too large."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def over_graphs(
    function: Callable[..., Sequence[Array]],
    settings: tuple[Hashable, ...],
    dags: DAGBatch,
    arrays: Sequence[Array],
    output_sizes: Sequence[int],
) -> list[Array]:
    """`function(undefined, *settings, *arrays, tables)` for each member of the broadcast batch.

    The arrays are `(..., size)` here, and `(size, lanes)` there. `undefined` is the result of a
    division by zero: NaN, but 0 in a derivative, so that a member that a loss masks adds nothing.
    """
    p, room = len(dags.nodes), dags.max_parents
    operands = [*arrays, dags.adjacency.reshape(*dags.shape, p * p).astype(bool)]
    sizes = tuple(each.shape[-1] for each in operands), tuple(output_sizes)
    work = _Tabulate(p, room), p * p + (room + 1) * (p + 2 * room)
    call = TableCall(function, (np.nan, *settings), *sizes, *work, (0.0, *settings))
    return map_lanes(call, *operands)


def flat(matrices: Array) -> Array:
    return matrices.reshape(*matrices.shape[:-2], matrices.shape[-1] ** 2)


@dataclass(frozen=True)
class _Tabulate:
    p: int
    room: int

    def __call__(self, adjacency: Array, alone: bool) -> Tables:
        """It works on sets of nodes as bits, with the graphs along the last axis."""
        p, words = self.p, -(-self.p // _BITS)
        edges = adjacency.reshape(-1, p, p)
        bits = (np.uint32(1) << np.arange(p, dtype=np.uint32) % _BITS)[None, :, None]
        parts = jnp.split(jnp.where(edges, bits, 0), list(range(_BITS, p, _BITS)), 1)
        sets = jnp.stack([part.sum(1, jnp.uint32).T for part in parts])
        nodes = np.arange(p, dtype=np.int32)

        def through(node: Array, ancestors: Array) -> Array:  # a step of Warshall's algorithm
            word, bit = jnp.divmod(node.astype(jnp.uint32), _BITS)
            has_it = (take(ancestors, word) >> bit) & 1 > 0
            return jnp.where(has_it[None], ancestors | ancestors[:, node, None], ancestors)

        ancestors = lax.fori_loop(0, p, through, sets)
        is_own = ancestors[nodes // _BITS, nodes] & bits[0] > 0
        # A node has more ancestors than each of its parents.
        keys = lax.population_count(ancestors).sum(0, jnp.int32) * p + nodes[:, None]
        rank = (keys[:, None] < keys[None]).sum(0, jnp.int32)
        order = jnp.where(rank[:, None] == nodes[None, :, None], nodes[:, None, None], 0).max(0)

        def lowest(sets: Array, _: None) -> tuple[Array, Array]:
            bit = lax.population_count(~sets & (sets - 1)).astype(jnp.int32)
            starts = _BITS * np.arange(words, dtype=np.int32)[:, None, None]
            numbers = jnp.where(sets > 0, bit + starts, p)
            least = numbers.min(0)
            rest = jnp.where(numbers == least[None], sets & (sets - 1), sets)
            return rest, jnp.where(least < p, least, nodes[:, None])

        rest, parents = lax.scan(lowest, sets, None, max(self.room, 1))
        fits = ~(rest if self.room else sets).any((0, 1))
        tables = Tables(
            parents.swapaxes(0, 1),
            order,
            rank,
            ancestors,
            ~is_own.any(0),
            fits,
            () if alone else None,
        )
        return jax.tree.map(lambda table: jnp.moveaxis(table, -1, 0), tables)
