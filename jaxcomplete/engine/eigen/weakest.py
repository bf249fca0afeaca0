"""The least eigenvalue over all families at once, and the family that has it.

One shift σ serves all the families of a matrix, so they share the rows of their factors as the
pivots do, and the search ends as soon as the least one is known. A program bounds the greatest
eigenvalue of M = h (A − σI)⁻¹ for each block A, from the traces of M and M².
"""

from functools import lru_cache
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcomplete.engine import machine
from jaxcomplete.engine.blocks import outer_families
from jaxcomplete.engine.chunks import Kernel
from jaxcomplete.engine.eigen import bracket
from jaxcomplete.engine.eigen.choice import chosen_block
from jaxcomplete.engine.eigen.survey import Survey, fold, folded, survey_program
from jaxcomplete.engine.elimination import Elimination, Row
from jaxcomplete.engine.lanes import map_lanes
from jaxcomplete.engine.plan import GRAPHS_CACHED, Plan, SymbolicMatrix
from jaxcomplete.engine.program import ONE, Builder, Function, Program, ProgramTooLarge, Slot
from jaxcomplete.engine.recursions import recursion
from jaxcomplete.engine.schedule import schedule


def _positive(values: Array) -> Array:
    return jnp.where(values > 0, values, jnp.nan)


def _of_pair(a: Array, b: Array, c: Array, scale: Array) -> Array:
    """The greatest eigenvalue of M, where A − σI has the diagonal a, c and b off it."""
    unit = 1 / _positive(a + c)
    squared = (b * unit) ** 2
    greatest = 0.5 + jnp.sqrt(((a - c) * unit) ** 2 / 4 + squared)
    return scale * unit * greatest / _positive((a * unit) * (c * unit) - squared)


# A size of NaN marks a block that an earlier zero pivot left undefined; it takes no part.
_ABOVE = Function("above", lambda t, s, n: jnp.where(n > 0, bracket.upper_bound(t, s, n), 0))
_BELOW = Function("below", lambda t, s, n: jnp.where(n > 0, bracket.lower_bound(t, s), 0))
_GREATEST = fold("greatest", jnp.maximum, jnp.positive)
_PAIR = Function("pair", _of_pair)
_WEIGHT = Function("positive quotient", lambda scale, pivot: scale / _positive(pivot))


class _Term(NamedTuple):
    """One row's term of M, which is weight · m mᵀ, where m is the row of −L⁻¹."""

    #: The entries of m before its last, which is −1, by column.
    beta: dict[int, Slot]
    weight: Slot
    trace: Slot
    #: The inner product of m mᵀ with the terms of the rows before it.
    overlap: Slot


def weakest_family(plan: Plan, diagonal: Array, edges: Array) -> list[Array] | None:
    """The margin, the block that has it, and whether all pivots hold. The block has derivatives.

    The margin is NaN for invalid input. None where the graph is too wide for a program.
    """
    programs = _programs(plan)
    if programs is None:
        return None
    (pivots, first, bounds), known = programs, lax.stop_gradient((diagonal, edges))
    fill, extremes = map_lanes(first, *known)
    survey = Survey(*jnp.unstack(extremes, axis=-1))
    valid = jnp.isfinite(survey.largest_diagonal) & jnp.isfinite(survey.largest_edge)
    feasible, high = valid & (survey.least_pivot > 0), survey.least_diagonal
    largest = jnp.where(valid, jnp.maximum(survey.largest_edge, survey.largest_fill), jnp.nan)
    low = bracket.below_spectrum(high, largest, 1 + max(map(len, plan.parents)))
    start = [low, jnp.where(feasible, high, jnp.minimum(high, 0)), jnp.where(feasible, 0, low)]
    kernel = Kernel(_search, (bounds,), schedule(bounds).workspace_rows, (1, 1), bounds)
    unset = jnp.zeros(2, low.dtype)
    least, family = map_lanes(kernel, *known, fill, jnp.stack(start, -1), unset)
    return [least[..., 0], chosen_block(plan, pivots, diagonal, edges, family[..., 0]), feasible]


@lru_cache(GRAPHS_CACHED)
def _programs(plan: Plan) -> tuple[Program, Program, Program] | None:
    pivots = recursion(plan, "covariance")
    try:
        return None if pivots is None else (pivots, survey_program(pivots), _bounds_program(plan))
    except ProgramTooLarge:
        return None


def _bounds_program(plan: Plan) -> Program:
    """The bounds from below and above over all blocks, those from above for each, and the start."""
    builder = Builder(plan.size, len(plan.edges), len(plan.co_parents), 3, 2, budget=plan.budget)
    diagonal, edges, fill, start, (shift, scale) = builder.inputs
    lowered = [builder.subtract(slot, [(shift, ONE)]) for slot in diagonal]
    matrix = SymbolicMatrix(plan, lowered, edges)
    matrix.slots.update(zip(plan.co_parents, fill, strict=True))
    elimination = Elimination(builder, matrix.get)
    known: dict[Row, _Term] = {}
    exact, below, above, each = [], [], [], []
    for node in outer_families(plan):
        family = plan.family(node)
        if len(family) <= 2:
            edge = matrix.get(family[0], node) if len(family) == 2 else 0
            exact.append(builder.apply(_PAIR, lowered[family[0]], edge, lowered[node], scale))
            each.append(exact[-1])
            continue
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
        each.append(above[-1])
    pairs = [folded(builder, _GREATEST, exact)] if exact else []
    overall = [folded(builder, _GREATEST, bounds + pairs) for bounds in (below, above)]
    return builder.program(overall, each, start)


def _term(builder: Builder, before: list[_Term], beta: dict[int, Slot], weight: Slot) -> _Term:
    length = builder.dot([(ONE, ONE), *((slot, slot) for slot in beta.values())])
    products = []
    for column, other in enumerate(before):
        shared = [(beta[c], slot) for c, slot in other.beta.items() if c in beta]
        inner = builder.subtract(beta.get(column, 0), shared)
        products.append((builder.multiply(other.weight, inner), inner))
    return _Term(beta, weight, builder.multiply(weight, length), builder.dot(products))


def _search(program: Program, workspace: Array) -> tuple[Array, list[Array]]:
    def bounds(workspace: Array, shift: Array, scale: Array) -> tuple[Array, Array, Array]:
        workspace = machine.load(program, workspace, 4, jnp.stack([shift, scale]))
        workspace = machine.execute(program, workspace)
        below, above = machine.outputs(program, workspace)[0]
        return workspace, below, above

    low, high, trial = machine.outputs(program, workspace)[2]
    value, workspace = bracket.least_eigenvalue(bounds, low, high, trial, workspace)
    # If the last shift was too high by rounding, NaN marks the family, and argmax finds that too.
    return workspace, [value[None], machine.outputs(program, workspace)[1].argmax(0)[None]]
