"""The least eigenvalue over all families at once, and the family that has it.

One shift serves all the families of a matrix, so they share the rows of their factors as the pivots
do, and the search ends as soon as the least one is known.
"""

from functools import lru_cache, partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcomplete.engine import machine
from jaxcomplete.engine.blocks import outer_families
from jaxcomplete.engine.chunks import Kernel
from jaxcomplete.engine.eigen import bracket
from jaxcomplete.engine.elimination import Elimination, Row
from jaxcomplete.engine.plan import GRAPHS_CACHED, Plan, SymbolicMatrix
from jaxcomplete.engine.program import ONE, ZERO, Builder, Function, Program, ProgramTooLarge, Slot
from jaxcomplete.engine.schedule import schedule

_ROOT = Function(
    "root", lambda scale, pivot: jnp.sqrt(scale / jnp.where(pivot > 0, pivot, jnp.nan))
)


class _Moments(NamedTuple):
    """For the block that ends at some row: h (A − σI)⁻¹ is the sum of u uᵀ over its rows."""

    u: dict[int, Slot]
    first: Slot
    second: Slot


@lru_cache(GRAPHS_CACHED)
def weakest_family(plan: Plan) -> Kernel | None:
    """From the diagonal, edges, fill and verdict, the margin and a position in `outer_families`.

    None where the graph is too wide for a program.
    """
    try:
        program = _moments_program(plan)
    except ProgramTooLarge:
        return None
    sizes = tuple(len(plan.family(node)) for node in outer_families(plan))
    return Kernel(_search, (program, sizes), schedule(program).workspace_rows, (1, 1))


def _moments_program(plan: Plan) -> Program:
    builder = Builder(plan.size, len(plan.edges), len(plan.co_parents), 2, budget=plan.budget)
    diagonal, edges, fill, (shift, scale) = builder.inputs
    lowered = [builder.subtract(slot, [(shift, ONE)]) for slot in diagonal]
    matrix = SymbolicMatrix(plan, lowered, edges)
    matrix.slots.update(zip(plan.co_parents, fill, strict=True))
    elimination = Elimination(builder, matrix.get)
    known: dict[Row, _Moments] = {}
    whole, probes = [], []
    for node in outer_families(plan):
        rows = elimination.factor(plan.family(node))
        for n, row in enumerate(rows):
            if row not in known:
                root = builder.apply(_ROOT, scale, row.pivot)
                beta = elimination.coefficients(rows[: n + 1])
                u = {n: root, **{c: builder.sum([(-1, beta[c], root)]) for c in beta}}
                known[row] = _extended(builder, [known[before] for before in rows[:n]], u)
        whole.append(known[rows[-1]])
        entries = {matrix.get(a, b) for a in plan.parents[node] for b in plan.parents[node]}
        probes.append(builder.sum((1, slot, ONE) for slot in sorted(entries) if slot in fill))
    return builder.program((each.first for each in whole), (each.second for each in whole), probes)


def _extended(builder: Builder, before: list[_Moments], u: dict[int, Slot]) -> _Moments:
    _, first, second = before[-1] if before else ({}, ZERO, ZERO)
    own = builder.dot((slot, slot) for slot in u.values())
    mixed = [builder.dot((u[c], slot) for c, slot in row.u.items() if c in u) for row in before]
    return _Moments(
        u,
        builder.sum([(1, first, ONE), (1, own, ONE)]),
        builder.sum([(1, second, ONE), (1, own, own), *((2, slot, slot) for slot in mixed)]),
    )


def _search(
    program: Program, sizes: tuple[int, ...], diagonal: Array, edges: Array, fill: Array, ok: Array
) -> list[Array]:
    size = jnp.array(sizes, diagonal.dtype)[:, None]
    run = partial(machine.run, program, diagonal, edges, fill)

    def bounds(shift: Array, scale: Array) -> tuple[Array, Array, Array]:
        first, second, probe = run(jnp.stack([shift, scale]))
        # A block that an earlier zero pivot left undefined takes no part.
        first, second = (jnp.where(jnp.isnan(probe), 0, moment) for moment in (first, second))
        upper = bracket.upper_bound(first, second, size)
        return bracket.lower_bound(first, second).max(0), upper.max(0), upper

    high = diagonal.min(0)
    largest = jnp.abs(jnp.where(jnp.isnan(fill), 0, fill)).max(0, initial=0)
    largest = jnp.maximum(largest, jnp.abs(edges).max(0, initial=0))
    low = bracket.below_spectrum(high, largest, max(sizes))
    feasible = ok[0] > 0
    value, upper = bracket.least_eigenvalue(
        bounds,
        low,
        jnp.where(feasible, high, jnp.minimum(high, 0)),
        jnp.where(feasible, 0, low),
        jnp.zeros((len(sizes), len(high)), high.dtype),
    )
    return [value[None], upper.argmax(0)[None]]
