"""The rays along many single edges, walked together.

Moving one edge changes only a small part of the recursion. One program holds that part once for
each edge, beside the rest, which they share.
"""

from functools import lru_cache
from itertools import chain, zip_longest
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomplete.compiler import (
    ONE,
    Builder,
    Kernel,
    Program,
    ProgramTooLarge,
    Runner,
    dependencies,
    linearize,
    map_lanes,
    setting,
    take_rows,
)
from jaxcomplete.engine import Plan, recursion
from jaxcomplete.explore.rays.walk import LONGEST_STEP, MOST_STEPS, Bracket, narrowed
from jaxcomplete.inputs import GRAPHS_CACHED, Entries
from jaxcomplete.numerics import Equation, as_root


class EdgeRays(NamedTuple):
    edges: np.ndarray
    #: From the diagonal, all edges and a change for each of `edges`: the pivots that each change
    #: moves when it is made alone, `(width, edges)` laid flat.
    pivots: Program
    #: From the diagonal, all edges and a sign for each ray: the change at which it fails, and a
    #: mask of the pivot that fails there.
    search: Kernel


@lru_cache(GRAPHS_CACHED)
def edge_rays(plan: Plan, space: str, edges: tuple[int, ...]) -> EdgeRays | None:
    """The programs that walk the rays of these edges together; None if they would be too long."""
    whole = recursion(plan, space) if setting("edge_rays_together", True) else None
    try:
        return None if whole is None else _recorded(plan, whole, edges)
    except ProgramTooLarge:
        return None


def _recorded(plan: Plan, whole: Program, edges: tuple[int, ...]) -> EdgeRays:
    sizes = (plan.size, len(plan.edges), len(edges))
    builder, bits = Builder(*sizes, budget=plan.budget // 8), dependencies(whole, 1)
    shared, operations = list(range(whole.first_result)), list(whole.operations)
    for operation in operations:
        shared.append(builder.replay(operation, shared))
    moved = []
    for edge, change in zip(edges, builder.inputs[2], strict=True):
        slots, own = shared.copy(), builder.inputs[1][edge]
        slots[own] = builder.sum([(1, own, ONE), (1, change, ONE)])
        for slot, operation in enumerate(operations, whole.first_result):
            if bits[slot] >> edge & 1:
                slots[slot] = builder.replay(operation, slots)
        moved.append([slots[slot] for slot in whole.outputs[0] if bits[slot] >> edge & 1])
    pivots = builder.program(chain.from_iterable(zip_longest(*moved, fillvalue=ONE)))

    both = Builder(*sizes, len(edges), budget=plan.budget // 2)
    values, slopes = both.inline(pivots), both.inline(linearize(pivots, (False, False, True)))
    outputs = (len(edges), *pivots.output_sizes)
    search = Kernel(
        _search, (plan, edges), 4 * outputs[1], outputs, (both.program(*values, *slopes),)
    )
    return EdgeRays(np.array(edges), pivots, search)


def _search(
    plan: Plan, edges: tuple[int, ...], runners: list[Runner], workspaces: list[Array]
) -> Any:
    (runner,), (workspace,) = runners, workspaces
    signs, roots = runner.input(workspace, 2), jnp.sqrt(runner.input(workspace, 0))
    tails, heads = plan.edge_index[list(edges)].T
    longest = LONGEST_STEP * take_rows(roots, tails) * take_rows(roots, heads)

    def step(state: tuple[Array, Bracket]) -> tuple[Array, Bracket]:
        workspace = runner.execute(runner.load(state[0], 2, signs * state[1].trial))
        pivots, slopes = (rows.reshape(-1, *signs.shape) for rows in runner.outputs(workspace))
        return workspace, narrowed(state[1], pivots, slopes, lambda _: longest, jnp.inf)

    like = runner.outputs(workspace)[0].reshape(-1, *signs.shape)
    start = runner.load(workspace, 3, signs), Bracket.at_start(like)
    workspace, end = lax.while_loop(lambda state: state[1].running.any(), step, start)
    t = jnp.where(end.steps < MOST_STEPS, end.outside, jnp.nan)
    return [workspace], [signs * t, end.crossing().reshape(-1, signs.shape[1])]


def edge_ray_ends(rays: EdgeRays, entries: Entries) -> Array:
    """`(2, edges)`: the least and greatest changes, for a feasible matrix of size about 1."""
    signs = np.repeat(np.array([[-1], [1]], entries.edges.dtype), len(rays.edges), 1)
    changes, crosses = map_lanes(rays.search, *lax.stop_gradient(entries), jnp.asarray(signs))
    equation = Equation(_crossing_pivots, (rays.pivots,))
    return as_root(equation, changes, jnp.concatenate(entries)[None], crosses > 0)


def _crossing_pivots(program: Program, changes: Array, entries: Array, crosses: Array) -> Array:
    """For each edge, the pivot that fails; where none does, the change itself, to hold it still."""
    crosses = crosses.reshape(-1, len(changes))
    found, parts = crosses.any(0), jnp.split(entries, program.input_sizes[:1])
    (pivots,) = map_lanes(program, *parts, jnp.where(found, changes, 0))
    return jnp.where(found, jnp.where(crosses, pivots.reshape(crosses.shape), 0).sum(0), changes)
