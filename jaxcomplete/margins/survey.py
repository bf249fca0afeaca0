"""One pass over a partial matrix that gives the search for its margin all it needs to start."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from itertools import combinations, combinations_with_replacement, starmap
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcomplete.compiler import LEAST, ONE, Builder, Function, Program
from jaxcomplete.engine import Pair, Plan, SymbolicMatrix
from jaxcomplete.margins import bracket
from jaxcomplete.numerics import finite_or


def _least_of_pair(a: Array, b: Array, c: Array) -> Array:
    """The lesser eigenvalue of the block with a and c on its diagonal, and b off it."""
    info = jnp.finfo(a.dtype)
    # A power of two, which guards against overflow and rounds nothing.
    unit = 1 / lax.reduce_precision(jnp.abs(a) + jnp.abs(c) + jnp.abs(b) + info.tiny, info.nexp, 0)
    a, b, c = a * unit, b * unit, c * unit
    total, gap = a + c, jnp.sqrt((a - c) ** 2 + 4 * b * b)
    # The determinant over the greater eigenvalue does not cancel when the units differ.
    return jnp.where(total > 0, 4 * (a * c - b * b) / (total + gap), total - gap) / (2 * unit)


def _greatest_of(name: str, prepare: Callable[[Array], Array]) -> Function:
    return Function(name, lambda *values: reduce(jnp.maximum, map(prepare, values)))


def _bound_by_traces(trace: Array, squares: Array, size: Array) -> Array:
    """Wolkowicz and Styan's bound on the least eigenvalue, from the traces of A and A²."""
    info = jnp.finfo(trace.dtype)
    in_range = (squares > info.tiny / info.eps) & (squares < info.max * info.eps)
    return jnp.where(in_range, -bracket.upper_bound(-trace, squares, size), -jnp.inf)


_BY_TRACES = Function("by traces", _bound_by_traces)
_PAIR = Function("pair", _least_of_pair)
_MAGNITUDE = _greatest_of("magnitude", jnp.abs)
_FINITE_MAGNITUDE = _greatest_of("finite magnitude", lambda x: finite_or(jnp.abs(x), 0))


class Survey(NamedTuple):
    """Extreme values over one matrix. NaN spreads to all but `largest_fill` and `first_shift`."""

    least_pivot: Array
    least_diagonal: Array
    #: Over the families of one or two nodes; with no such family, the least diagonal entry.
    least_eigenvalue: Array
    largest_diagonal: Array
    largest_edge: Array
    largest_fill: Array
    #: Over the wider families, a bound on the least eigenvalue from below; −∞ if none is known.
    first_shift: Array


def survey_program(
    plan: Plan, recursion: Program, small: Sequence[int], wide: Sequence[int]
) -> Program:
    """From the diagonal and the edges, three outputs.

    The first is the entries at `pairs_of` the wide families, and then each one's size, which is NaN
    if an earlier zero pivot has left its block undefined. The second is the fields of a `Survey`.
    The third is the least eigenvalue of each small family.
    """
    builder = Builder(*recursion.input_sizes)
    (diagonal, edges), (pivots, _, fill) = builder.inputs, builder.inline(recursion)
    sigma = SymbolicMatrix(plan, diagonal, edges)
    sigma.slots.update(zip(plan.co_parents, fill, strict=True))
    eigenvalues = [
        builder.apply(_PAIR, diagonal[parents[0]], sigma.get(parents[0], node), diagonal[node])
        if (parents := plan.parents[node])
        else diagonal[node]
        for node in small
    ]
    sizes, bounds = [], []
    for family in map(plan.family, wide):
        own, others = [diagonal[a] for a in family], [*starmap(sigma.get, combinations(family, 2))]
        filled = sorted(set(others).intersection(fill))
        sizes.append(builder.sum([(len(family), ONE, ONE), *((0, slot, ONE) for slot in filled)]))
        trace = builder.sum((1, slot, ONE) for slot in own)
        squares = builder.sum([*((1, a, a) for a in own), *((2, b, b) for b in others)])
        bounds.append(builder.apply(_BY_TRACES, trace, squares, sizes[-1]))
    least = [builder.fold(LEAST, each) for each in (pivots, diagonal, eigenvalues or diagonal)]
    largest = [builder.fold(_MAGNITUDE, slots) for slots in (diagonal, edges)]
    last = [builder.fold(_FINITE_MAGNITUDE, fill), builder.fold(LEAST, bounds)]
    blocks = [*starmap(sigma.get, pairs_of(plan, wide)), *sizes]
    program = builder.program(blocks, [*least, *largest, *last], eigenvalues)
    # The pivots must round as the recursion's do, so that the margin's sign agrees with `feasible`.
    return replace(program, runs_as=recursion)


def pairs_of(plan: Plan, nodes: Sequence[int]) -> list[Pair]:
    """The entries of these nodes' blocks that the graph does not make zero."""
    inside = (combinations_with_replacement(sorted(plan.family(node)), 2) for node in nodes)
    return sorted({(a, b) for pairs in inside for a, b in pairs if plan.related(a, b)})
