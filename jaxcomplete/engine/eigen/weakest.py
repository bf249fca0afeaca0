"""The least eigenvalue over all families at once, and the family that has it.

One shift σ serves all the families of a matrix, so they share the rows of their factors as the
pivots do, and the search ends as soon as the least one is known. A program bounds the greatest
eigenvalue of M = h (A − σI)⁻¹ for each block A, from the traces of M and M². Families of one or
two nodes need no search.
"""

from functools import lru_cache
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcomplete.compiler import (
    ONE,
    Builder,
    Function,
    Kernel,
    Program,
    ProgramTooLarge,
    Runner,
    Slot,
    map_lanes,
)
from jaxcomplete.engine.eigen import bracket
from jaxcomplete.engine.eigen.choice import choice_program, chosen_block
from jaxcomplete.engine.eigen.survey import Survey, fold, folded, survey_program
from jaxcomplete.engine.elimination import Elimination, Row
from jaxcomplete.engine.family_blocks import outer_families
from jaxcomplete.engine.plan import GRAPHS_CACHED, Plan, SymbolicMatrix
from jaxcomplete.engine.recursions import recursion

# A size of NaN marks a block that an earlier zero pivot left undefined; it takes no part.
_ABOVE = Function("above", lambda t, s, n: jnp.where(n > 0, bracket.upper_bound(t, s, n), 0))
_BELOW = Function("below", lambda t, s, n: jnp.where(n > 0, bracket.lower_bound(t, s), 0))
_GREATEST = fold("greatest", jnp.maximum, jnp.positive)
_WEIGHT = Function("positive quotient", lambda h, pivot: h / jnp.where(pivot > 0, pivot, jnp.nan))
#: The input of `_bounds_program` that changes with each step of the search.
_SHIFT_AND_SCALE = 4


class _Term(NamedTuple):
    """One row's term of M, which is weight · m mᵀ, where m is the row of −L⁻¹."""

    #: The entries of m before its last, which is −1, by column.
    beta: dict[int, Slot]
    weight: Slot
    trace: Slot
    #: The inner product of m mᵀ with the terms of the rows before it.
    overlap: Slot


class _Programs(NamedTuple):
    survey: Program
    search: Kernel | None
    choice: Program


def weakest_family(plan: Plan, diagonal: Array, edges: Array) -> list[Array] | None:
    """The margin, the block that has it, and whether all pivots hold. The block has derivatives.

    The margin is NaN for invalid input. None where the graph is too wide for a program.
    """
    programs = _programs(plan)
    if programs is None:
        return None
    known = lax.stop_gradient((diagonal, edges))
    fill, extremes, small = map_lanes(programs.survey, *known)
    survey = Survey(*jnp.unstack(extremes, axis=-1))
    valid = jnp.isfinite(survey.largest_diagonal) & jnp.isfinite(survey.largest_edge)
    feasible, least = valid & (survey.least_pivot > 0), survey.least_eigenvalue
    position = small.argmin(-1).astype(least.dtype) if small.shape[-1] else jnp.zeros_like(least)
    if programs.search is not None:
        largest = jnp.where(valid, jnp.maximum(survey.largest_edge, survey.largest_fill), jnp.nan)
        low = bracket.below_spectrum(
            survey.least_diagonal, largest, 1 + max(map(len, plan.parents))
        )
        start = [
            low,
            jnp.where(feasible, least, jnp.minimum(least, 0)),
            jnp.where(feasible, 0, low),
        ]
        unset = jnp.zeros(2, low.dtype)
        value, wide = map_lanes(programs.search, *known, fill, jnp.stack(start, -1), unset)
        is_small = (value[..., 0] >= least) & bool(small.shape[-1])
        least = value[..., 0]
        position = jnp.where(is_small, position, small.shape[-1] + wide[..., 0])
    block = chosen_block(programs.choice, diagonal, edges, position)
    return [jnp.where(valid, least, jnp.nan), block, feasible]


@lru_cache(GRAPHS_CACHED)
def _programs(plan: Plan) -> _Programs | None:
    pivots, search = recursion(plan, "covariance"), None
    if pivots is None:
        return None
    small = [node for node in outer_families(plan) if len(plan.parents[node]) < 2]
    wide = [node for node in outer_families(plan) if len(plan.parents[node]) >= 2]
    if wide:
        try:
            bounds = _bounds_program(plan, wide)
        except ProgramTooLarge:
            return None
        search = Kernel(_search, (), 0, (1, 1), bounds)
    choice = choice_program(plan, pivots, small + wide)
    return _Programs(survey_program(plan, pivots, small), search, choice)


def _bounds_program(plan: Plan, nodes: list[int]) -> Program:
    """The bounds from below and above over all blocks, those from above for each, and the start."""
    builder = Builder(plan.size, len(plan.edges), len(plan.co_parents), 3, 2, budget=plan.budget)
    diagonal, edges, fill, start, (shift, scale) = builder.inputs
    lowered = [builder.subtract(slot, [(shift, ONE)]) for slot in diagonal]
    matrix = SymbolicMatrix(plan, lowered, edges)
    matrix.slots.update(zip(plan.co_parents, fill, strict=True))
    elimination = Elimination(builder, matrix.get)
    known: dict[Row, _Term] = {}
    below, above = [], []
    for family in map(plan.family, nodes):
        rows = elimination.factor(family)
        terms: list[_Term] = []
        for n, row in enumerate(rows):
            if row not in known:
                weight = builder.apply(_WEIGHT, scale, row.pivot)
                known[row] = _term(builder, terms, elimination.coefficients(rows[: n + 1]), weight)
            terms.append(known[row])
        trace = builder.sum((1, term.trace, ONE) for term in terms)
        square = builder.sum(
            product
            for term in terms
            for product in ((1, term.trace, term.trace), (2, term.weight, term.overlap))
        )
        filled = sorted({matrix.get(a, b) for a in family for b in family}.intersection(fill))
        size = builder.sum([(len(family), ONE, ONE), *((0, slot, ONE) for slot in filled)])
        below.append(builder.apply(_BELOW, trace, square, size))
        above.append(builder.apply(_ABOVE, trace, square, size))
    overall = [folded(builder, _GREATEST, bounds) for bounds in (below, above)]
    return builder.program(overall, above, start)


def _term(builder: Builder, before: list[_Term], beta: dict[int, Slot], weight: Slot) -> _Term:
    length = builder.dot([(ONE, ONE), *((slot, slot) for slot in beta.values())])
    products = []
    for column, other in enumerate(before):
        shared = [(beta[c], slot) for c, slot in other.beta.items() if c in beta]
        inner = builder.subtract(beta.get(column, 0), shared)
        products.append((builder.multiply(other.weight, inner), inner))
    return _Term(beta, weight, builder.multiply(weight, length), builder.dot(products))


def _search(runner: Runner, workspace: Array) -> tuple[Array, list[Array]]:
    def bounds(workspace: Array, shift: Array, scale: Array) -> tuple[Array, Array, Array]:
        workspace = runner.load(workspace, _SHIFT_AND_SCALE, jnp.stack([shift, scale]))
        workspace = runner.execute(workspace)
        (below, above), _, _ = runner.outputs(workspace)
        return workspace, below, above

    _, _, (low, high, trial) = runner.outputs(workspace)
    value, workspace = bracket.least_eigenvalue(bounds, low, high, trial, workspace)
    # If the last shift was too high by rounding, NaN marks the family, and argmax finds that too.
    _, of_each_family, _ = runner.outputs(workspace)
    return workspace, [value[None], of_each_family.argmax(0)[None]]
