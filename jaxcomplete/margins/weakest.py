"""The least eigenvalue over all families at once, and the family that has it.

One shift σ serves all the families of a matrix, so they share the rows of their factors as the
pivots do, and the search ends as soon as the least one is known. A program bounds the greatest
eigenvalue of M = h (A − σI)⁻¹ for each block A, from the traces of M and M². Families of one or
two nodes need no search.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcomplete.compiler import (
    GREATEST,
    ONE,
    Builder,
    Function,
    Kernel,
    Program,
    ProgramTooLarge,
    Run,
    Slot,
    map_lanes,
)
from jaxcomplete.engine import (
    Elimination,
    FactorRow,
    Plan,
    SymbolicMatrix,
    outer_families,
    recursion,
)
from jaxcomplete.inputs import GRAPHS_CACHED
from jaxcomplete.margins import bracket
from jaxcomplete.margins.choice import choice_program, chosen_block
from jaxcomplete.margins.survey import Survey, pairs_of, survey_program

# A size of NaN marks a block that an earlier zero pivot left undefined; it takes no part.
_ABOVE = Function("above", lambda t, s, n: jnp.where(n > 0, bracket.upper_bound(t, s, n), 0))
_BELOW = Function("below", lambda t, s, n: jnp.where(n > 0, bracket.lower_bound(t, s), 0))
_WEIGHT = Function("positive quotient", lambda h, pivot: h / jnp.where(pivot > 0, pivot, jnp.nan))


class _Term(NamedTuple):
    """One row's term of M, which is weight · m mᵀ, where m is the row of −L⁻¹."""

    #: The entries of m before its last, which is −1, by column.
    beta: dict[int, Slot]
    weight: Slot
    trace: Slot
    #: The inner product of m mᵀ with the terms of the rows before it.
    overlap: Slot


class _Programs(NamedTuple):
    search: Kernel
    choice: Program


def weakest_family(plan: Plan, diagonal: Array, edges: Array) -> list[Array] | None:
    """The margin, the block that has it, and whether all pivots hold. The block has derivatives.

    The margin is NaN for invalid input. None where the graph is too wide for a program.
    """
    programs = _programs(plan)
    if programs is None:
        return None
    found = map_lanes(programs.search, *lax.stop_gradient((diagonal, edges)))
    least, position, feasible = (each[..., 0] for each in found)
    return [least, chosen_block(programs.choice, diagonal, edges, position), feasible > 0]


@lru_cache(GRAPHS_CACHED)
def _programs(plan: Plan) -> _Programs | None:
    pivots = recursion(plan, "covariance")
    if pivots is None:
        return None
    small = [node for node in outer_families(plan) if len(plan.parents[node]) < 2]
    wide = [node for node in outer_families(plan) if len(plan.parents[node]) >= 2]
    try:
        bounds = (_bounds_program(plan, wide),) if wide else ()
    except ProgramTooLarge:
        return None
    programs = (survey_program(plan, pivots, small, wide), *bounds)
    search = Kernel(_search, (1 + max(map(len, plan.parents)), programs), 0, (1, 1, 1), programs)
    return _Programs(search, choice_program(plan, pivots, small + wide))


def _bounds_program(plan: Plan, nodes: list[int]) -> Program:
    """The bounds from below and above over all blocks, and those from above for each."""
    pairs = pairs_of(plan, nodes)
    # Past this budget, dense blocks are as fast, and tables would swell an accelerator's
    # executable.
    builder = Builder(len(pairs) + len(nodes), 2, budget=plan.budget // 2)
    blocks, (shift, scale) = builder.inputs
    matrix = SymbolicMatrix(plan)
    for (a, b), slot in zip(pairs, blocks, strict=False):
        matrix.set(a, b, builder.subtract(slot, [(shift, ONE)]) if a == b else slot)
    elimination = Elimination(builder, matrix.get)
    known: dict[FactorRow, _Term] = {}
    below, above = [], []
    for family, size in zip(map(plan.family, nodes), blocks[len(pairs) :], strict=True):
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
        below.append(builder.apply(_BELOW, trace, square, size))
        above.append(builder.apply(_ABOVE, trace, square, size))
    overall = [builder.fold(GREATEST, bounds) for bounds in (below, above)]
    return builder.program(overall, above)


def _term(builder: Builder, before: list[_Term], beta: dict[int, Slot], weight: Slot) -> _Term:
    length = builder.dot([(ONE, ONE), *((slot, slot) for slot in beta.values())])
    products = []
    for column, other in enumerate(before):
        shared = [(beta[c], slot) for c, slot in other.beta.items() if c in beta]
        inner = builder.subtract(beta.get(column, 0), shared)
        products.append((builder.multiply(other.weight, inner), inner))
    return _Term(beta, weight, builder.multiply(weight, length), builder.dot(products))


def _search(width: int, programs: tuple[Program, ...], run: Run, *entries: Array) -> list[Array]:
    """The least eigenvalue, its family's position among the small and the wide, and the verdict."""
    blocks, extremes, small = run(programs[0], *entries)
    survey = Survey(*extremes)
    valid = jnp.isfinite(survey.largest_diagonal) & jnp.isfinite(survey.largest_edge)
    feasible, least = valid & (survey.least_pivot > 0), survey.least_eigenvalue
    position = _first_where(small == least[None])
    if programs[1:]:
        largest = jnp.where(valid, jnp.maximum(survey.largest_edge, survey.largest_fill), jnp.nan)
        low = bracket.below_spectrum(survey.least_diagonal, largest, width)
        high = jnp.where(feasible, least, jnp.minimum(least, 0))
        trial = jnp.minimum(jnp.fmax(survey.first_shift, jnp.where(feasible, 0, low)), high)
        value, wide = _search_wide(run, programs[1], blocks, low, high, trial)
        position = jnp.where((value >= least) & bool(len(small)), position, len(small) + wide)
        least = value
    return [each[None] for each in (jnp.where(valid, least, jnp.nan), position, feasible)]


def _search_wide(run: Run, program: Program, blocks: Array, *start: Array) -> tuple[Array, Array]:
    def bounds(_: Any, shift: Array, scale: Array) -> tuple[Any, Array, Array]:
        (below, above), of_each = run(program, blocks, jnp.stack([shift, scale]))
        return (above, of_each), below, above

    low, high, trial = start
    unknown = jnp.zeros((program.output_sizes[1], low.shape[0]), low.dtype)
    value, (greatest, of_each) = bracket.least_eigenvalue(bounds, low, high, trial, (low, unknown))
    # If rounding put the last shift above the least eigenvalue, the weakest family's bound is NaN.
    return value, _first_where((of_each == greatest[None]) | jnp.isnan(of_each))


def _first_where(marks: Array) -> Array:
    """The first row that is true in each lane, or 0."""
    rows = lax.broadcasted_iota(jnp.int32, marks.shape, 0)
    first = jnp.where(marks, rows, len(marks)).min(0, initial=len(marks))
    return jnp.where(first == len(marks), 0, first)
