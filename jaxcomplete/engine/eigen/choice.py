"""The block of one family, chosen anew for each matrix.

As a program, the choice and its derivative stay inside the chunk, where a gather and a scatter over
the whole batch would not.
"""

from functools import lru_cache

import jax.numpy as jnp
from jax import Array

from jaxcomplete.engine.blocks import outer_families
from jaxcomplete.engine.lanes import map_lanes
from jaxcomplete.engine.plan import GRAPHS_CACHED, Plan, SymbolicMatrix
from jaxcomplete.engine.program import ONE, Builder, Function, Program

_EQUAL = Function("equal", lambda a, b: (a == b).astype(a.dtype))


def chosen_block(plan: Plan, recursion: Program, diagonal: Array, edges: Array, at: Array) -> Array:
    """`(..., w, w)`, padded with an infinite diagonal, for positions `at` in `outer_families`."""
    flat, size = map_lanes(_program(plan, recursion), diagonal, edges, at[..., None])
    width = 1 + max(map(len, plan.parents))
    blocks = flat.reshape(*flat.shape[:-1], width, width)
    row = jnp.broadcast_to(jnp.arange(width, dtype=flat.dtype), blocks.shape)
    return jnp.where((row == row.mT) & (row >= size[..., None]), jnp.inf, blocks)


@lru_cache(GRAPHS_CACHED)
def _program(plan: Plan, recursion: Program) -> Program:
    builder = Builder(plan.size, len(plan.edges), 1)
    diagonal, edges, (position,) = builder.inputs
    sigma = SymbolicMatrix(plan, diagonal, edges)
    sigma.slots.update(zip(plan.co_parents, builder.inline(recursion)[2], strict=True))
    families = {
        builder.apply(_EQUAL, position, builder.sum([(n, ONE, ONE)])): plan.family(node)
        for n, node in enumerate(outer_families(plan))
    }
    width = max(map(len, families.values()))
    reaching = [[pair for pair in families.items() if len(pair[1]) > n] for n in range(width)]
    lower = {
        (a, b): builder.dot((chosen, sigma.get(f[a], f[b])) for chosen, f in reaching[a])
        for a in range(width)
        for b in range(a + 1)
    }
    block = (lower[max(a, b), min(a, b)] for a in range(width) for b in range(width))
    size = builder.sum((len(family), chosen, ONE) for chosen, family in families.items())
    return builder.program(block, [size], zero_absorbs=True)
