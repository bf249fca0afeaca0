"""One pass over a partial matrix that gives the search for its margin all it needs to start."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcomplete.compiler import ZERO, Builder, Function, Program, Slot
from jaxcomplete.engine.arrays import finite_or
from jaxcomplete.engine.plan import Plan, SymbolicMatrix

_FAN_IN = 6


def _least_of_pair(a: Array, b: Array, c: Array) -> Array:
    """The lesser eigenvalue of the block with a and c on its diagonal, and b off it."""
    info = jnp.finfo(a.dtype)
    # A power of two, which guards against overflow and rounds nothing.
    unit = 1 / lax.reduce_precision(jnp.abs(a) + jnp.abs(c) + jnp.abs(b) + info.tiny, info.nexp, 0)
    a, b, c = a * unit, b * unit, c * unit
    total, gap = a + c, jnp.sqrt((a - c) ** 2 + 4 * b * b)
    # The determinant over the greater eigenvalue does not cancel when the units differ.
    return jnp.where(total > 0, 4 * (a * c - b * b) / (total + gap), total - gap) / (2 * unit)


def fold(name: str, combine: Callable[..., Array], prepare: Callable[..., Array]) -> Function:
    return Function(name, lambda *values: reduce(combine, map(prepare, values)))


def folded(builder: Builder, function: Function, slots: Sequence[Slot]) -> Slot:
    """A tree of folds over the slots. A short group repeats its slots, as min and max allow."""
    level = list(slots) or [ZERO]
    while True:
        groups = (level[n : n + _FAN_IN] for n in range(0, len(level), _FAN_IN))
        level = [builder.apply(function, *(group * _FAN_IN)[:_FAN_IN]) for group in groups]
        if len(level) == 1:
            return level[0]


_PAIR = Function("pair", _least_of_pair)
_LEAST = fold("least", jnp.minimum, jnp.positive)
_MAGNITUDE = fold("magnitude", jnp.maximum, jnp.abs)
_FINITE_MAGNITUDE = fold("finite magnitude", jnp.maximum, lambda x: finite_or(jnp.abs(x), 0))


class Survey(NamedTuple):
    """Extreme values over one matrix. All but the last are NaN if any of their terms is."""

    least_pivot: Array
    least_diagonal: Array
    #: Over the families of one or two nodes, or else the least diagonal entry.
    least_eigenvalue: Array
    largest_diagonal: Array
    largest_edge: Array
    largest_fill: Array


def survey_program(plan: Plan, recursion: Program, small: Sequence[int]) -> Program:
    """The fill, the fields of a `Survey`, and the least eigenvalue of each small family."""
    builder = Builder(*recursion.input_sizes)
    (diagonal, edges), (pivots, _, fill) = builder.inputs, builder.inline(recursion)
    known = SymbolicMatrix(plan, diagonal, edges)
    eigenvalues = [
        builder.apply(_PAIR, diagonal[parents[0]], known.get(parents[0], node), diagonal[node])
        if (parents := plan.parents[node])
        else diagonal[node]
        for node in small
    ]
    least = [
        folded(builder, _LEAST, slots) for slots in (pivots, diagonal, eigenvalues or diagonal)
    ]
    largest = [folded(builder, _MAGNITUDE, slots) for slots in (diagonal, edges)]
    survey = [*least, *largest, folded(builder, _FINITE_MAGNITUDE, fill)]
    return builder.program(fill, survey, eigenvalues)
