"""The family blocks Σ[fa, fa] as dense arrays, gathered from the entries that define them."""

from collections.abc import Sequence
from functools import lru_cache

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomplete.compiler import batch_shape
from jaxcomplete.engine.plan import Plan, pair
from jaxcomplete.inputs import GRAPHS_CACHED, block_slots, slot_values
from jaxcomplete.numerics import finite_or, padded


def block_entries(diagonal: Array, edges: Array, fill: Array, padding: float = jnp.inf) -> Array:
    """`(..., n)`: what `block_table` points at."""
    parts = [diagonal, edges, finite_or(fill, jnp.nan)]
    batch = batch_shape(parts)
    return slot_values(
        *(jnp.broadcast_to(x, (*batch, x.shape[-1])) for x in parts), padding=padding
    )


def block_table(plan: Plan, nodes: Sequence[int]) -> np.ndarray:
    """`(len(nodes), w, w)`: the slots of the nodes' blocks, with any padding last."""
    families = padded([plan.family(node)[::-1] for node in nodes], -1)[:, ::-1]
    return block_slots(plan.dag, families, plan.co_parents)


@lru_cache(GRAPHS_CACHED)
def outer_families(plan: Plan) -> list[int]:
    """The nodes whose blocks can hold the least eigenvalue.

    By interlacing, a block inside a larger block can be left out, unless a zero pivot could leave
    the larger block undefined.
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
