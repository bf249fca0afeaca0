"""The family blocks Σ[fa, fa] as dense arrays, gathered from the entries that define them."""

from collections.abc import Sequence
from functools import lru_cache

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomplete.engine.arrays import finite_or
from jaxcomplete.engine.chunks import batch_shape
from jaxcomplete.engine.plan import GRAPHS_CACHED, Plan, pair


def block_entries(diagonal: Array, edges: Array, fill: Array) -> Array:
    """`(..., n)`: what `block_table` points at. After the entries come zero and infinity."""
    parts = [diagonal, edges, finite_or(fill, jnp.nan), jnp.array([0, jnp.inf], fill.dtype)]
    batch = batch_shape(parts)
    return jnp.concatenate([jnp.broadcast_to(x, (*batch, x.shape[-1])) for x in parts], -1)


def block_table(plan: Plan, nodes: Sequence[int]) -> np.ndarray:
    """`(len(nodes), w, w)`: the nodes' blocks. Padding is infinite on the diagonal, zero off it."""
    pairs = np.array([*zip(*[range(plan.size)] * 2, strict=True), *plan.edge_of, *plan.co_parents])
    keys = pairs[:, 0] * plan.size + pairs[:, 1]
    order, zero = np.argsort(keys), len(keys)
    width = max(len(plan.family(node)) for node in nodes)
    table = np.full((len(nodes), width, width), zero, np.int32) + np.eye(width, dtype=np.int32)
    for block, node in zip(table, nodes, strict=True):
        family = np.array(plan.family(node))
        wanted = np.minimum.outer(family, family) * plan.size + np.maximum.outer(family, family)
        found = order[np.searchsorted(keys, wanted, sorter=order)]
        block[: len(family), : len(family)] = np.where(keys[found] == wanted, found, zero)
    return table


@lru_cache(GRAPHS_CACHED)
def outer_families(plan: Plan) -> list[int]:
    """The nodes whose blocks can hold the least eigenvalue.

    By interlacing, a block inside another cannot, unless a zero pivot leaves that one undefined.
    """
    filled, inner = set(plan.co_parents), set()
    for node in plan.order:
        parents = plan.parents[node]
        if plan.extends(node) is not None:
            inner.add(parents[-1])
        elif filled.isdisjoint(pair(a, b) for a in parents for b in parents):
            members = set(parents)
            inner.update(a for a in parents if members.issuperset(plan.parents[a]))
    return [node for node in plan.order if node not in inner]
