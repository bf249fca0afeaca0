"""The block of one family, chosen anew for each matrix.

As a program, the choice and its derivative stay inside the chunk, where a gather and a scatter over
the whole batch would not.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxcomplete.compiler import ONE, Builder, Function, Program, map_lanes
from jaxcomplete.engine import Plan, SymbolicMatrix

_EQUAL = Function("equal", lambda a, b: (a == b).astype(a.dtype))


def chosen_block(program: Program, diagonal: Array, edges: Array, position: Array) -> Array:
    """`(..., w, w)`, padded with an infinite diagonal, by a program from `choice_program`."""
    flat, size = map_lanes(program, diagonal, edges, position[..., None])
    width = math.isqrt(flat.shape[-1])
    blocks = flat.reshape(*flat.shape[:-1], width, width)
    row = jnp.broadcast_to(jnp.arange(width, dtype=flat.dtype), blocks.shape)
    return jnp.where((row == row.mT) & (row >= size[..., None]), jnp.inf, blocks)


def choice_program(plan: Plan, recursion: Program, nodes: Sequence[int]) -> Program:
    """From the diagonal, the edges and a position in `nodes`, that block and its size."""
    builder = Builder(plan.size, len(plan.edges), 1)
    diagonal, edges, (position,) = builder.inputs
    sigma = SymbolicMatrix(plan, diagonal, edges)
    sigma.slots.update(zip(plan.co_parents, builder.inline(recursion)[2], strict=True))
    families = {
        builder.apply(_EQUAL, position, builder.sum([(n, ONE, ONE)])): plan.family(node)
        for n, node in enumerate(nodes)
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
    # The weight discourages unrolling: this program is a small part of a margin's work, but
    # unrolled it would take most of the time to compile.
    return replace(builder.program(block, [size], zero_absorbs=True), weight=4)
